//! Who a verified credential says its holder is.

use std::fmt;
use std::sync::{Arc, OnceLock};

use prometheus::IntCounter;
use serde_json::Value;

use super::answer_headers::CopiedHeader;
use crate::base::clock::{Now, roughly};
use crate::base::heap::{HeapSize, allocation_size};
use crate::config::{CertField, Source};
use crate::envelope::{CredentialHolder, Reason, Refusal, quote};
use crate::observe::METRICS;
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
    /// Set if the claims are the headers of a service's answer: those that the backend gets too.
    pub copied_headers: Option<Vec<CopiedHeader>>,
    /// In Unix seconds, leeway included.
    pub expires: Option<f64>,
    /// The seconds by which `expires` is later than the credential says.
    pub leeway: f64,
    /// Its authenticator's series of `auth_total`.
    pub passed: IntCounter,
    /// See [`Self::is_bound`].
    pub(super) has_confirmation: OnceLock<bool>,
}

impl Identity {
    pub fn read(&self, source: &Source) -> Extracted<'_> {
        match source {
            Source::Principal => Extracted::text(&self.principal),
            Source::Claim(path) => Extracted::json(path.find(&self.claims)),
            Source::Cert(field) => match &self.certificate {
                Some(certificate) if !certificate.field(*field).is_empty() => certificate
                    .main_value(*field)
                    .map_or(Extracted::Unclear, Extracted::text),
                _ => Extracted::Absent,
            },
            _ => Extracted::Absent,
        }
    }

    /// Whether its token has a `cnf` claim (RFC 7800 §3.1). Every request asks, so the claims are
    /// searched only once.
    pub(super) fn is_bound(&self) -> bool {
        *self
            .has_confirmation
            .get_or_init(|| !self.claims["cnf"].is_null())
    }

    pub(super) fn ensure_current(&self, now: Now) -> Result<(), Refusal> {
        ensure_current(self.expires, now).map_err(self.naming())
    }

    pub(super) fn holder(&self) -> CredentialHolder {
        CredentialHolder {
            auth: self.auth.clone(),
            principal: self.principal.clone(),
            tenant: self.tenant.clone(),
        }
    }

    /// Makes a refusal say that it is of this verified credential.
    pub(super) fn naming(&self) -> impl Fn(Refusal) -> Refusal {
        |refusal| refusal.of(self.holder())
    }

    /// What [`Self::passed`] is for this authenticator.
    pub(super) fn counter_of(auth: &str) -> IntCounter {
        METRICS.auth.with_label_values(&[auth, "passed", "ok"])
    }

    /// Every name that these sources hold. `in_claim` says how a claim holds its names.
    pub(super) fn list(
        &self,
        sources: &[Source],
        in_claim: impl Fn(&Value) -> Vec<String>,
    ) -> Vec<String> {
        let mut names = Vec::new();
        for source in sources {
            match source {
                Source::Cert(field) => names.extend_from_slice(self.certificate_field(*field)),
                Source::Claim(path) => {
                    if let Some(claim) = path.find(&self.claims) {
                        names.extend(in_claim(claim));
                    }
                }
                _ => {}
            }
        }

        names.retain(|name| !name.is_empty());
        names
    }

    fn certificate_field(&self, field: CertField) -> &[String] {
        match &self.certificate {
            Some(certificate) => certificate.field(field),
            None => &[],
        }
    }
}

impl HeapSize for Arc<Identity> {
    fn heap_size(&self) -> usize {
        allocation_size(size_of::<Identity>() + 2 * size_of::<usize>())
            + self.principal.heap_size()
            + self.tenant.heap_size()
            + self.roles.heap_size()
            + self.scopes.heap_size()
            + self.claims.heap_size()
            + self.certificate.heap_size()
            + self.copied_headers.heap_size()
    }
}

/// RFC 7519 §4.1.4: at the time of expiry itself, a credential is already refused.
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
        if let Some(tenant) = &self.tenant {
            write!(f, ", tenant {}", quote(tenant))?;
        }
        for (name, list) in [("roles", &self.roles), ("scopes", &self.scopes)] {
            if !list.is_empty() {
                write!(f, ", {name} {list:?}")?;
            }
        }
        Ok(())
    }
}
