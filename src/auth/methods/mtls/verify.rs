//! Client certificates, checked against the route's CAs on each request.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use crate::auth::forwarded_certificate::{ForwardedConfig, with_client_chain};
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::setup::Setup;
use crate::auth::verified::VerifiedCache;
use crate::base::clock::Now;
use crate::base::heap::HeapSize;
use crate::config::members;
use crate::envelope::{Reason, Refusal};
use crate::request::RequestContext;
use crate::tls::{Certificate, ClientChain, PathError, Problem, TrustStore};

/// New CAs and CRLs come by a reload, which empties the cache. This bounds what else could change.
const RECHECK: Duration = Duration::from_secs(60);

/// One `type = "mtls"` authenticator.
pub struct Mtls {
    mapping: IdentityMapping,
    trust: TrustStore,
    forwarded: Option<ForwardedConfig>,
    /// By the digest of the chain.
    cache: VerifiedCache<Cached>,
}

#[derive(Clone)]
struct Cached {
    verdict: Verdict,
    /// On the monotonic clock.
    until: Duration,
}

#[derive(Clone)]
enum Verdict {
    Good(Arc<Identity>),
    /// With the refusal's detail. Anyone can make a chain that takes milliseconds to refuse, and
    /// then send it with every request of a connection.
    Untrusted(String),
}

impl HeapSize for Cached {
    fn heap_size(&self) -> usize {
        match &self.verdict {
            Verdict::Good(identity) => identity.heap_size(),
            Verdict::Untrusted(detail) => detail.heap_size(),
        }
    }
}

impl Mtls {
    pub fn new(
        setup: &mut Setup,
        mapping: IdentityMapping,
        trust: TrustStore,
        forwarded: Option<ForwardedConfig>,
    ) -> Self {
        Self {
            mapping,
            trust,
            forwarded,
            cache: VerifiedCache::keep(setup),
        }
    }

    /// Whom the request's certificate names, if it has one.
    pub fn identify(&self, request: &RequestContext) -> Result<Option<Arc<Identity>>, Refusal> {
        let verify = |chain: &ClientChain| self.verify(chain, request.now);
        with_client_chain(request, self.forwarded.as_ref(), verify)?.transpose()
    }

    fn verify(&self, chain: &ClientChain, now: Now) -> Result<Arc<Identity>, Refusal> {
        if let Some(cached) = self.cache.get(chain.digest)
            && now.monotonic < cached.until
        {
            match cached.verdict {
                Verdict::Good(identity) if identity.ensure_current(now).is_ok() => {
                    return Ok(identity);
                }
                Verdict::Good(_) => {}
                Verdict::Untrusted(detail) => {
                    return Err(Reason::UntrustedCertificate.because(detail));
                }
            }
        }

        let outcome = self.verify_afresh(chain, now);
        let verdict = match &outcome {
            Ok(identity) => Verdict::Good(identity.clone()),
            Err(refusal) if refusal.reason == Reason::UntrustedCertificate => {
                Verdict::Untrusted(refusal.detail.to_string())
            }
            // The others are cheap, or need a genuine certificate, whose dates may soon be good.
            Err(_) => return outcome,
        };
        let until = now.monotonic + RECHECK;
        self.cache.insert(chain.digest, Cached { verdict, until });
        outcome
    }

    fn verify_afresh(&self, chain: &ClientChain, now: Now) -> Result<Arc<Identity>, Refusal> {
        let verified = self
            .trust
            .verify(chain, now.unix.as_secs().cast_signed())
            .map_err(|error| self.name_holder(self.refusal(&error), chain, now))?;
        self.mapping.complete(Identity {
            certificate: Some(Box::new(verified.leaf.into())),
            expires: Some(verified.expires as f64),
            ..self.mapping.blank()
        })
    }

    fn refusal(&self, error: &PathError) -> Refusal {
        if self.trust.is_empty() && !matches!(error, PathError::Unreadable(_)) {
            return Reason::KeysUnavailable
                .because("the CA cannot be read, or is not at hand and needs a stand-in identity");
        }
        reason_for(error).because(error.to_string())
    }

    fn name_holder(&self, refusal: Refusal, chain: &ClientChain, now: Now) -> Refusal {
        if !matches!(
            refusal.reason,
            Reason::Expired | Reason::NotYetValid | Reason::Revoked
        ) {
            return refusal;
        }
        let Some(leaf) = self
            .trust
            .genuine_leaf(chain, now.unix.as_secs().cast_signed())
        else {
            return refusal;
        };
        refusal.of(self.mapping.holder_of(&Identity {
            certificate: Some(Box::new(leaf.into())),
            ..self.mapping.blank()
        }))
    }

    /// Whom a good certificate with these fields would name.
    pub fn identify_fields(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let certificate = Certificate::of_fields(|name| {
            let texts = members(&claims[name]).iter().filter_map(Value::as_str);
            texts.map(String::from).collect()
        });
        self.mapping.complete(Identity {
            certificate: Some(Box::new(certificate)),
            ..self.mapping.blank()
        })
    }
}

fn reason_for(error: &PathError) -> Reason {
    match error {
        PathError::Unreadable(_) => Reason::MalformedCredential,
        PathError::TooLong(_) | PathError::TooManySignatures(_) => Reason::UntrustedCertificate,
        PathError::Refused { problem, .. } => match problem {
            Problem::Expired(_) => Reason::Expired,
            Problem::NotYetValid(_) => Reason::NotYetValid,
            Problem::Revoked => Reason::Revoked,
            _ => Reason::UntrustedCertificate,
        },
    }
}
