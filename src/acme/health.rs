//! How a certificate stands, for `check`, the metrics and the admin listener.

use std::fmt;

use serde::{Serialize, Serializer};

use super::holdings::Holdings;
use super::settings::Settings;
use crate::base::clock::format_time;

/// It holds no secret. Times are Unix seconds, and RFC 3339 in JSON.
#[derive(Serialize)]
pub struct Health {
    pub domains: Vec<String>,
    pub directory: String,
    /// Where the certificate is kept, or will be.
    pub file: String,
    pub state: State,
    /// Of whichever certificate serves.
    #[serde(serialize_with = "as_text")]
    pub expires: Option<f64>,
    /// When renewal is due. `None` while there is nothing to renew.
    #[serde(serialize_with = "as_text")]
    pub renews: Option<f64>,
    /// The URL of the CA's reasons for its advice (RFC 9773 §4.2).
    #[serde(skip)]
    explanation: Option<String>,
    /// Why the last attempt failed, or why the file cannot be used.
    pub problem: Option<String>,
    /// The end of the wait after a failure.
    #[serde(serialize_with = "as_text")]
    pub retries: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Missing,
    /// A certificate for earlier settings serves.
    Outdated,
    Valid,
    /// Valid, and due for renewal.
    Due,
    Expired,
}

impl Health {
    pub(super) fn read(settings: &Settings, holdings: &Holdings, now: f64) -> Self {
        let (own, record) = (holdings.certificate(), holdings.record());
        let expires = holdings.seat.slot.load_full().map(|it| it.not_after);
        let renews = own.as_ref().map(|own| record.renewal_time(own));
        let advice = own.as_ref().and_then(|own| record.advice_on(own));

        let state = match (expires, renews) {
            (None, _) => State::Missing,
            (Some(expires), _) if expires < now => State::Expired,
            (_, None) => State::Outdated,
            (_, Some(renews)) if renews <= now => State::Due,
            _ => State::Valid,
        };
        let next_attempt = record.next_attempt(own.as_deref());
        let is_waiting = record.problem.is_some() && next_attempt > now;
        let damage = holdings.damage();
        let damage = damage.map(|cause| format!("the file is damaged: {cause}"));

        Self {
            domains: settings.domains.clone(),
            directory: settings.directory.to_string(),
            file: holdings.folder.certificate.display().to_string(),
            state,
            expires,
            renews,
            explanation: advice.and_then(|advice| advice.explanation.clone()),
            problem: record.problem.or(damage),
            retries: is_waiting.then_some(next_attempt),
        }
    }

    /// Whether there is a valid certificate for all of the domains.
    pub fn is_usable(&self) -> bool {
        matches!(self.state, State::Valid | State::Due)
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [expires, renews] = [self.expires, self.renews]
            .map(|time| time.map(format_time))
            .map(Option::unwrap_or_default);

        write!(f, "ACME for {}: ", self.domains.join(", "))?;
        match self.state {
            State::Missing => write!(f, "no certificate yet from {}.", self.directory),
            State::Outdated => write!(f, "an earlier certificate serves, and expires {expires}."),
            State::Valid => write!(f, "the certificate expires {expires}, and renews {renews}."),
            State::Due => write!(f, "the certificate expires {expires}, and renewal is due."),
            State::Expired => write!(f, "the certificate expired {expires}."),
        }?;

        if let Some(url) = &self.explanation {
            write!(f, " The CA explains its advice at <{url}>.")?;
        }
        if let Some(problem) = &self.problem {
            write!(f, " Last problem: {problem}.")?;
        }
        if let Some(retries) = self.retries {
            write!(f, " Next attempt: {}.", format_time(retries))?;
        }
        Ok(())
    }
}

fn as_text<S: Serializer>(time: &Option<f64>, out: S) -> Result<S::Ok, S::Error> {
    time.map(format_time).serialize(out)
}
