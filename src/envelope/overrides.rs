//! The operator's own codes, messages and statuses for refusals.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use http::{HeaderValue, StatusCode};
use serde_json::json;

use super::standard;
use super::{Envelope, Reason, Refusal};
use crate::config::route::{ErrorCodes, ErrorOverride};
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable, unknown};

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
        for (key, form) in codes {
            let at = at.key(key);
            let wording = match form {
                ShortOrTable::Short(code) => ErrorOverride {
                    code: Some(code.clone()),
                    ..ErrorOverride::default()
                },
                ShortOrTable::Table(wording) => wording.clone(),
            };
            loader.ensure(
                wording
                    .status
                    .is_none_or(|status| (400..600).contains(&status)),
                &at,
                "an error's status is from 400 to 599",
            )?;
            loader.ensure(
                wording.code.as_deref().is_none_or(is_code),
                &at,
                "a code is 1 to 128 printable ASCII characters",
            )?;
            let (table, failure) = match key.rsplit_once('.') {
                Some((name, failure)) if authenticators.contains_key(name) => (
                    all.by_authenticator.entry(name.into()).or_default(),
                    failure,
                ),
                Some((name, _)) => {
                    return Err(loader.error(
                        &at,
                        unknown(
                            "authenticator",
                            name,
                            authenticators.keys().map(String::as_str),
                        ),
                    ));
                }
                None => (&mut all.general, key.as_str()),
            };
            let known: Vec<Cow<str>> = Reason::ALL
                .iter()
                .flat_map(|reason| [reason.name().into(), standard(reason.status()).0])
                .collect();
            if !known.iter().any(|name| name == failure) {
                return Err(loader.error(
                    &at,
                    unknown("failure", failure, known.iter().map(AsRef::as_ref)),
                ));
            }
            table.insert(failure.into(), wording);
        }
        Ok(all)
    }

    /// Words a refusal. An authenticator's own wording is nearer than the route's general one, and
    /// a reason is nearer than a standard code.
    pub fn word<'a>(
        &'a self,
        refusal: &'a Refusal,
        own: Option<&'a Self>,
        status: StatusCode,
        reasons: bool,
    ) -> Envelope<'a> {
        let scoped = refusal
            .by
            .as_ref()
            .and_then(|name: &Arc<str>| self.by_authenticator.get(&**name));
        let kind = standard(refusal.reason.status()).0;
        let tables = [scoped, own.map(|own| &own.general), Some(&self.general)];
        let chosen = tables.into_iter().flatten().find_map(|table| {
            table
                .get(refusal.reason.name())
                .or_else(|| table.get(&*kind))
        });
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

/// Codes travel in headers too.
pub(super) fn is_code(text: &str) -> bool {
    (1..=128).contains(&text.len()) && text.is_ascii() && HeaderValue::from_str(text).is_ok()
}
