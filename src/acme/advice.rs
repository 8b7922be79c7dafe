//! When the CA would have a certificate renewed: ACME Renewal Information (RFC 9773).

use std::time::Duration;

use instant_acme::CertificateIdentifier;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::timeout;
use url::Url;

use super::backoff::Backoff;
use super::error::AcmeError;
use super::transport::{Directory, Transport};
use crate::base::clock::{Now, parse_time};
use crate::tls::Issued;

/// In seconds: between two questions, and the bounds on what the CA may ask for (§4.3.2).
const USUAL_INTERVAL: f64 = 6.0 * 3600.0;
const SHORTEST_INTERVAL: f64 = 60.0;
const LONGEST_INTERVAL: f64 = 86_400.0;

/// §4.3.3. Once the retries are used up, the usual interval passes and they start afresh.
const AFTER_TEMPORARY_ERROR: Backoff = Backoff {
    first: 2.0 * SHORTEST_INTERVAL,
    longest: USUAL_INTERVAL,
};
const RETRIES: u32 = 5;

/// Less than the HTTP client's own, whose errors do not tell a timeout from a refused connection.
const TIMEOUT: Duration = Duration::from_secs(25);

/// In bytes.
const MAX_EXPLANATION: usize = 1000;

/// How a question ended (§4.3.3).
#[derive(Clone, Copy, Debug)]
enum Outcome {
    Answered,
    /// A timeout or a 5xx.
    TemporaryError,
    /// Any other, or the CA has no ARI.
    LongTermError,
}

/// Times are Unix seconds.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Advice {
    /// The certificate's, in hex.
    serial: String,
    /// A moment in the CA's window. `None` if it has named none.
    pub renew_at: Option<f64>,
    /// The URL of the CA's reasons for that window.
    pub explanation: Option<String>,
    pub ask_at: f64,
    /// Temporary errors in a row.
    #[serde(default)]
    failures: u32,
}

impl Advice {
    pub(super) fn none_yet(certificate: &Issued, now: f64) -> Self {
        Self {
            serial: hex::encode(&certificate.serial),
            ask_at: now + USUAL_INTERVAL,
            ..Self::default()
        }
    }

    pub(super) fn is_about(&self, certificate: &Issued) -> bool {
        self.serial == hex::encode(&certificate.serial)
    }

    /// A CA that has no ARI, or does not answer, leaves the earlier moment standing.
    pub(super) async fn refresh(
        &mut self,
        transport: &Transport,
        directory: &Url,
        certificate: &Issued,
    ) {
        let outcome = match timeout(TIMEOUT, fetch_window(transport, directory, certificate)).await
        {
            Ok(Ok(Some(window))) => {
                self.renew_at = Some(window.pick(self.renew_at));
                self.explanation = window.explanation;
                Outcome::Answered
            }
            Ok(_) if !transport.met_server_error() => Outcome::LongTermError,
            _ => Outcome::TemporaryError,
        };
        self.schedule(outcome, transport.retry_after(), Now::read().seconds());
    }

    /// Sets the time of the next question.
    fn schedule(&mut self, outcome: Outcome, retry_after: Option<Duration>, now: f64) {
        let asked = retry_after.map(|asked| asked.as_secs_f64());
        let failures = std::mem::take(&mut self.failures);

        let wait = match (outcome, asked) {
            (Outcome::Answered, Some(asked)) => asked.clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL),
            (Outcome::TemporaryError, _) if failures < RETRIES => {
                self.failures = failures + 1;
                let least = AFTER_TEMPORARY_ERROR.wait(self.failures);
                asked.unwrap_or_default().clamp(least, USUAL_INTERVAL)
            }
            _ => USUAL_INTERVAL,
        };
        self.ask_at = now + wait;
    }
}

/// §4.1.
pub(super) fn identifier(certificate: &Issued) -> Option<CertificateIdentifier<'static>> {
    let authority = certificate.authority_key_id.as_deref()?;
    let serial = certificate.serial.as_slice();
    Some(CertificateIdentifier::new(authority.into(), serial.into()).into_owned())
}

async fn fetch_window(
    transport: &Transport,
    directory: &Url,
    certificate: &Issued,
) -> Result<Option<Window>, AcmeError> {
    let directory = Directory::parse(&transport.get(directory.as_str()).await?)?;
    let (Some(base), Some(id)) = (directory.renewal_info, identifier(certificate)) else {
        return Ok(None);
    };

    let url = format!("{}/{id}", base.trim_end_matches('/'));
    Ok(Window::parse(&transport.get(&url).await?))
}

/// §4.2.
#[derive(Debug, PartialEq)]
pub struct Window {
    pub start: f64,
    pub end: f64,
    pub explanation: Option<String>,
}

impl Window {
    pub fn parse(body: &[u8]) -> Option<Self> {
        let info: Value = serde_json::from_slice(body).ok()?;
        let time = |name: &str| parse_time(info["suggestedWindow"][name].as_str()?).ok();
        let (start, end) = (time("start")?, time("end")?);

        // Parsing escapes whatever would not print.
        let url = info["explanationURL"]
            .as_str()
            .and_then(|url| Url::parse(url).ok());
        let explanation = url
            .map(String::from)
            .filter(|url| url.len() <= MAX_EXPLANATION);
        (start < end).then_some(Self {
            start,
            end,
            explanation,
        })
    }

    /// A random moment, unless the one picked `earlier` still fits.
    pub fn pick(&self, earlier: Option<f64>) -> f64 {
        earlier
            .filter(|earlier| (self.start..=self.end).contains(earlier))
            .unwrap_or_else(|| self.start + (self.end - self.start) * fastrand::f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_needs_a_start_before_its_end() {
        for (start, end, is_valid) in [
            ("1970-01-01T00:00:10Z", "1970-01-01T00:00:20Z", true),
            ("1970-01-01T00:00:20Z", "1970-01-01T00:00:20Z", false),
            ("1970-01-01T00:00:10Z", "later", false),
        ] {
            let body = serde_json::json!({ "suggestedWindow": { "start": start, "end": end } });
            let window = Window::parse(body.to_string().as_bytes());
            assert_eq!(window.is_some(), is_valid, "{body}");
        }
    }

    #[test]
    fn the_next_question_follows_how_the_last_one_ended() {
        use Outcome::{Answered, LongTermError, TemporaryError};

        // Each row follows on from the one before.
        let mut advice = Advice::default();
        for (outcome, asked, wait) in [
            (Answered, Some(1), 60.0..=60.0),
            (Answered, Some(7200), 7200.0..=7200.0),
            (Answered, Some(900_000), 86_400.0..=86_400.0),
            (Answered, None, 21_600.0..=21_600.0),
            (LongTermError, Some(1), 21_600.0..=21_600.0),
            (LongTermError, Some(86_400), 21_600.0..=21_600.0),
            (TemporaryError, None, 60.0..=120.0),
            (TemporaryError, Some(1), 120.0..=240.0),
            (TemporaryError, Some(3600), 3600.0..=3600.0),
            (TemporaryError, Some(86_400), 21_600.0..=21_600.0),
            (TemporaryError, None, 960.0..=1920.0),
            (TemporaryError, None, 21_600.0..=21_600.0),
            (TemporaryError, None, 60.0..=120.0),
            (Answered, None, 21_600.0..=21_600.0),
            (TemporaryError, None, 60.0..=120.0),
        ] {
            advice.schedule(outcome, asked.map(Duration::from_secs), 0.0);
            assert!(wait.contains(&advice.ask_at), "{outcome:?}, {asked:?}");
        }
    }

    #[test]
    fn a_moment_stays_until_the_window_leaves_it() {
        let (start, end) = (10.0, 20.0);
        let window = Window {
            start,
            end,
            explanation: None,
        };
        assert_eq!(window.pick(Some(12.0)), 12.0);
        assert!((start..=end).contains(&window.pick(Some(30.0))));
    }
}
