//! What is remembered of a certificate's orders, and when the next is due. Times are Unix seconds.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::advice::Advice;
use super::backoff::Backoff;
use super::challenges::Proof;
use super::error::AcmeError;
use super::transport::LONGEST_RETRY_AFTER;
use crate::config::acme::ChallengeKind;
use crate::tls::Issued;

const AFTER_OUTAGE: Backoff = Backoff {
    first: 2.0,
    longest: 900.0,
};

/// Longer, since CAs limit failed validations.
const AFTER_REFUSAL: Backoff = Backoff {
    first: 60.0,
    longest: 6.0 * 3600.0,
};

/// The least time between two certificates, even if a new one is already due.
const PAUSE_AFTER_ISSUE: f64 = 60.0;

/// How many outages an order is kept through. The fault may be with that order alone.
const OUTAGES_PER_ORDER: u32 = 8;

#[derive(Clone, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Record {
    /// The digest of the settings under which the failures were counted.
    settings: String,
    outages: u32,
    refusals: u32,
    retry_at: f64,
    /// By the CA's `Retry-After`.
    ca_retry_at: f64,
    /// The end of the pause after the last certificate.
    paused_until: f64,
    /// Why the last attempt failed.
    pub problem: Option<String>,
    /// The challenge that last succeeded.
    pub challenge: Option<ChallengeKind>,
    pub order: Option<OpenOrder>,
    pub advice: Option<Advice>,
}

/// All that another process needs to finish an order.
#[derive(Clone, Deserialize, Serialize)]
pub struct OpenOrder {
    pub url: String,
    /// The new certificate's private key, in PEM.
    pub key: String,
    pub challenge: ChallengeKind,
    pub proofs: Vec<Proof>,
    pub was_resumed: bool,
    #[serde(default)]
    pub outages: u32,
}

impl Record {
    /// Other settings may have mended the fault, so they are tried at once. A wait that is longer
    /// than any can be shows that the clock was put back, and is dropped.
    pub fn adapt(&mut self, settings: &str, now: f64) {
        if self.settings != settings {
            self.settings = settings.into();
            (self.outages, self.refusals, self.retry_at) = (0, 0, 0.0);
            self.paused_until = 0.0;
        }

        if self.retry_at > now + AFTER_REFUSAL.longest {
            self.retry_at = 0.0;
        }
        if self.ca_retry_at > now + LONGEST_RETRY_AFTER.as_secs_f64() {
            self.ca_retry_at = 0.0;
        }
    }

    /// The CA's advice, if it is about this certificate.
    pub fn advice_on(&self, certificate: &Issued) -> Option<&Advice> {
        self.advice.as_ref().filter(|it| it.is_about(certificate))
    }

    /// When a third of the lifetime is left, or sooner if the CA advises it.
    pub fn renewal_time(&self, certificate: &Issued) -> f64 {
        let usual = certificate.not_after - (certificate.not_after - certificate.not_before) / 3.0;
        let advised = self.advice_on(certificate).and_then(|it| it.renew_at);
        advised.map_or(usual, |advised| advised.min(usual))
    }

    pub fn next_attempt(&self, certificate: Option<&Issued>) -> f64 {
        let due = certificate.map_or(0.0, |certificate| {
            self.renewal_time(certificate).max(self.paused_until)
        });
        match &self.order {
            // Only once, or a crash loop would never wait.
            Some(order) if !order.was_resumed => due,
            _ => due.max(self.retry_at).max(self.ca_retry_at),
        }
    }

    /// When to ask for advice. RFC 9773 §4.3 forbids it once the certificate has expired.
    pub fn next_question(&self, certificate: &Issued, now: f64) -> f64 {
        let due = self.advice_on(certificate).map_or(0.0, |it| it.ask_at);
        if due.max(now) < certificate.not_after {
            due
        } else {
            f64::INFINITY
        }
    }

    /// Counts an attempt as an outage before it is made, in case the process dies in it.
    pub fn begin(&mut self, now: f64) {
        self.outages = self.outages.saturating_add(1);
        self.retry_at = now + AFTER_OUTAGE.wait(self.outages);
        if let Some(order) = &mut self.order {
            order.was_resumed = true;
        }
    }

    /// `expires` is that of the certificate which was to be renewed.
    pub fn fail(
        &mut self,
        error: &AcmeError,
        retry_after: Option<Duration>,
        expires: Option<f64>,
        now: f64,
    ) {
        let mut wait = if error.is_outage() {
            AFTER_OUTAGE.wait(self.outages)
        } else {
            self.outages = 0;
            self.refusals = self.refusals.saturating_add(1);
            AFTER_REFUSAL.wait(self.refusals)
        };
        // A certificate with a short life gets more tries before it ends.
        if let Some(expires) = expires.filter(|expires| *expires > now) {
            wait = wait.min(((expires - now) / 2.0).max(AFTER_OUTAGE.first));
        }

        self.retry_at = now + wait;
        self.ca_retry_at = retry_after.map_or(0.0, |asked| now + asked.as_secs_f64());
        self.problem = Some(error.to_line());

        // The CA may have issued already, and counts each certificate against its limits.
        match &mut self.order {
            Some(order) if error.is_outage() && order.outages < OUTAGES_PER_ORDER => {
                order.outages += 1;
                order.was_resumed = true;
            }
            _ => self.order = None,
        }
    }

    pub fn succeed(&mut self, certificate: &Issued, challenge: ChallengeKind, now: f64) {
        *self = Self {
            settings: std::mem::take(&mut self.settings),
            paused_until: now + PAUSE_AFTER_ISSUE.min((certificate.not_after - now) / 3.0),
            challenge: Some(challenge),
            advice: Some(Advice::none_yet(certificate, now)),
            ..Self::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: f64 = 1e9;

    fn wait_after(failures: usize, error: &AcmeError, expires: Option<f64>) -> f64 {
        let mut record = Record::default();
        for _ in 0..failures {
            record.begin(NOW);
            record.fail(error, None, expires, NOW);
        }
        record.next_attempt(None) - NOW
    }

    #[test]
    fn waits_double_up_to_a_bound() {
        let down = AcmeError::Unavailable(String::new());
        let invalid = AcmeError::Validation(String::new());
        for (error, failures, expires, range) in [
            (&down, 1, None, 1.0..=2.0),
            (&down, 4, None, 8.0..=16.0),
            (&down, 2000, None, 450.0..=900.0),
            (&invalid, 1, None, 30.0..=60.0),
            (&invalid, 20, None, 10_800.0..=21_600.0),
            (&invalid, 20, Some(NOW + 600.0), 300.0..=300.0),
            (&invalid, 20, Some(NOW - 1.0), 10_800.0..=21_600.0),
        ] {
            let wait = wait_after(failures, error, expires);
            assert!(range.contains(&wait), "{error:?} × {failures}: {wait}");
        }
    }

    #[test]
    fn attempts_that_never_end_are_counted() {
        let mut record = Record::default();
        for _ in 0..6 {
            record.begin(NOW);
        }
        assert!(record.next_attempt(None) >= NOW + 32.0);
    }

    #[test]
    fn an_order_outlasts_some_outages_and_no_refusal() {
        let down = AcmeError::Unavailable(String::new());
        let invalid = AcmeError::Validation(String::new());
        for (error, failures, is_kept) in
            [(&down, 8, true), (&down, 9, false), (&invalid, 1, false)]
        {
            let stored = r#"{ "order": {
                "url": "", "key": "", "challenge": "http-01", "proofs": [], "was_resumed": false
            } }"#;
            let mut record: Record = serde_json::from_str(stored).unwrap();
            for _ in 0..failures {
                record.fail(error, None, None, NOW);
            }
            assert_eq!(record.order.is_some(), is_kept, "{error:?} × {failures}");
            assert!(record.next_attempt(None) > NOW);
        }
    }

    #[test]
    fn no_advice_is_sought_on_an_expired_certificate() {
        let made = rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap();
        let pem = made.signing_key.serialize_pem() + &made.cert.pem();
        let certificate = Issued::from_pem(pem.as_bytes()).unwrap();

        let (record, end) = (Record::default(), certificate.not_after);
        assert_eq!(record.next_question(&certificate, end - 1.0), 0.0);
        assert_eq!(record.next_question(&certificate, end + 1.0), f64::INFINITY);
    }

    #[test]
    fn new_settings_end_our_wait_and_not_the_cas() {
        let mut record = Record::default();
        let error = AcmeError::Validation(String::new());
        record.fail(&error, Some(Duration::from_secs(5)), None, NOW);
        assert!(record.next_attempt(None) >= NOW + 30.0);

        record.adapt("other", NOW);
        assert_eq!(record.next_attempt(None), NOW + 5.0);
    }
}
