//! Who a verified credential says its holder is.

use std::fmt;
use std::sync::Arc;

use prometheus::IntCounter;
use serde_json::Value;

use crate::base::clock::{Now, roughly};
use crate::config::{CertField, Source};
use crate::envelope::{Reason, Refusal, quote};
use crate::request::Extracted;
use crate::tls::Certificate;

/// What one verified credential says of its holder. It is shared by the requests that send it.
pub struct Identity {
    /// The name of the authenticator that verified it.
    pub auth: Arc<str>,
    pub principal: String,
    pub tenant: Option<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    /// The holder has every scope, whatever `scopes` lists.
    pub all_scopes: bool,
    pub claims: Value,
    pub certificate: Option<Box<Certificate>>,
    /// In Unix seconds, leeway included.
    pub expires: Option<f64>,
    /// Its authenticator's series of `auth_total`.
    pub passed: IntCounter,
}

impl Identity {
    pub fn read(&self, source: &Source) -> Extracted<'_> {
        match source {
            Source::Principal => Extracted::text(&self.principal),
            Source::Claim(path) => Extracted::json(path.find(&self.claims)),
            Source::Cert(field) => {
                match self
                    .certificate
                    .as_ref()
                    .map_or(&[][..], |certificate| certificate.field(*field))
                {
                    [] => Extracted::Absent,
                    [one] => Extracted::text(one),
                    // Alternative names come in a list by design, and the first is the main one.
                    [first, ..] if *field == CertField::Dns => Extracted::text(first),
                    _ => Extracted::Unclear,
                }
            }
            _ => Extracted::Absent,
        }
    }

    pub(super) fn ensure_current(&self, now: Now) -> Result<(), Refusal> {
        ensure_current(self.expires, now)
    }

    /// Every string that these sources hold. A string of scopes is split at its spaces; a role is not.
    pub(super) fn list(&self, sources: &[Source], split: bool) -> Vec<String> {
        let mut all = Vec::new();
        for source in sources {
            match (source, &self.certificate) {
                (Source::Cert(field), Some(certificate)) => {
                    all.extend_from_slice(certificate.field(*field))
                }
                (Source::Claim(path), _) => match path.find(&self.claims) {
                    Some(Value::String(text)) if split => {
                        all.extend(text.split(' ').map(String::from))
                    }
                    Some(Value::String(text)) => all.push(text.clone()),
                    Some(Value::Array(list)) => {
                        all.extend(list.iter().filter_map(Value::as_str).map(String::from))
                    }
                    _ => {}
                },
                _ => {}
            }
        }
        all.retain(|member| !member.is_empty());
        all
    }
}

pub(super) fn ensure_current(expires: Option<f64>, now: Now) -> Result<(), Refusal> {
    match expires.map(|expires| now.seconds() - expires) {
        Some(late) if late >= 0.0 => {
            Err(Reason::Expired.because(format!("the credential expired {} ago", roughly(late))))
        }
        _ => Ok(()),
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "principal {}", quote(&self.principal))?;
        self.tenant
            .iter()
            .try_for_each(|tenant| write!(f, ", tenant {}", quote(tenant)))?;
        let lists = [("roles", &self.roles), ("scopes", &self.scopes)];
        lists
            .iter()
            .filter(|(_, list)| !list.is_empty())
            .try_for_each(|(name, list)| write!(f, ", {name} {list:?}"))
    }
}
