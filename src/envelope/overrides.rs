//! The operator's own codes, messages and statuses for refusals.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::standard;
use super::{Envelope, Reason, Refusal};
use crate::config::route::{ErrorCodes, ErrorOverride};
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable, unknown};

/// An `error_codes` table. Its keys are reasons or standard codes, each perhaps after the name of
/// an authenticator.
#[derive(Default)]
pub struct ErrorOverrides {
    general: HashMap<String, ErrorOverride>,
    by_authenticator: HashMap<String, HashMap<String, ErrorOverride>>,
}

impl ErrorOverrides {
    pub fn compile<T>(
        loader: &Loader,
        at: &KeyPath,
        codes: &ErrorCodes,
        authenticators: &BTreeMap<String, T>,
    ) -> Result<Self, ConfigError> {
        let mut all = Self::default();
        let known: Vec<Cow<str>> = Reason::ALL
            .iter()
            .flat_map(|reason| [reason.name().into(), standard(reason.status()).0])
            .collect();

        for (key, written) in codes {
            let at = at.key(key);
            let entry = compile_entry(loader, &at, written)?;

            let (table, failure) = match key.rsplit_once('.') {
                Some((name, failure)) => {
                    loader.find(&at, "authenticator", name, authenticators)?;
                    (
                        all.by_authenticator.entry(name.into()).or_default(),
                        failure,
                    )
                }
                None => (&mut all.general, key.as_str()),
            };
            if !known.iter().any(|name| name == failure) {
                let message = unknown("failure", failure, known.iter().map(AsRef::as_ref));
                return Err(loader.error(&at, message));
            }
            table.insert(failure.into(), entry);
        }
        Ok(all)
    }

    /// The override for a refusal. An authenticator's `own` is nearer than the route's general one,
    /// and a reason is nearer than a standard code.
    fn find<'a>(&'a self, refusal: &Refusal, own: Option<&'a Self>) -> Option<&'a ErrorOverride> {
        let scoped = refusal
            .by
            .as_deref()
            .and_then(|name| self.by_authenticator.get(name));
        let nearest_first = [scoped, own.map(|own| &own.general), Some(&self.general)];
        let (code, _) = standard(refusal.reason.status());

        nearest_first.into_iter().flatten().find_map(|table| {
            table
                .get(refusal.reason.name())
                .or_else(|| table.get(&*code))
        })
    }

    /// The envelope for a refusal. With `reasons`, it tells the client the precise cause.
    pub fn word<'a>(
        &'a self,
        refusal: &'a Refusal,
        own: Option<&'a Self>,
        status: StatusCode,
        reasons: bool,
    ) -> Envelope<'a> {
        let chosen = self.find(refusal, own);
        let status = chosen
            .and_then(|chosen| StatusCode::from_u16(chosen.status?).ok())
            .unwrap_or(status);

        // What went wrong behind the gateway is never the client's business.
        let reasons = reasons && refusal.reason.status().is_client_error();
        let message = match chosen.and_then(|chosen| chosen.message.as_deref()) {
            Some(message) => message,
            None if reasons || refusal.reason.speaks_for_itself() => &refusal.detail,
            None if refusal.reason == Reason::SchemaViolation => "Validation failed",
            None => standard(status).1,
        };

        let mut details = refusal.details.clone();
        if reasons {
            details.get_or_insert_with(|| json!({}))["reason"] = refusal.reason.name().into();
        }

        Envelope {
            status,
            code: chosen
                .and_then(|chosen| chosen.code.as_deref())
                .map(Cow::from),
            message: message.into(),
            details,
        }
    }

    /// Gives a backend's error that has no code of its own the operator's code for its status.
    pub fn fill<'a>(&'a self, envelope: &mut Envelope<'a>) {
        if envelope.code.is_none() {
            let chosen = self.general.get(&*standard(envelope.status).0);
            envelope.code = chosen
                .and_then(|chosen| chosen.code.as_deref())
                .map(Cow::from);
        }
    }
}

fn compile_entry(
    loader: &Loader,
    at: &KeyPath,
    written: &ShortOrTable<String, ErrorOverride>,
) -> Result<ErrorOverride, ConfigError> {
    let entry = match written {
        ShortOrTable::Short(code) => ErrorOverride {
            code: Some(code.clone()),
            ..ErrorOverride::default()
        },
        ShortOrTable::Table(entry) => entry.clone(),
    };

    if let Some(status) = entry.status
        && !(400..600).contains(&status)
    {
        return Err(loader.error(at, "an error's status is from 400 to 599"));
    }
    if let Some(code) = &entry.code
        && !is_code(code)
    {
        return Err(loader.error(at, "a code is 1 to 128 printable ASCII characters"));
    }
    Ok(entry)
}

/// Codes travel in headers too.
pub(super) fn is_code(text: &str) -> bool {
    (1..=128).contains(&text.len()) && text.is_ascii() && HeaderValue::from_str(text).is_ok()
}
