//! Asks about a token, and holds the answer to the config.
//!
//! What depends on the answer and the config alone is cached with it, so a change of the config
//! empties the cache. Times are checked on every request.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use serde_json::Value;

use super::answer::{self, Active, ProviderError, other_kind};
use super::config::IntrospectionConfig;
use super::provider::Provider;
use crate::auth::access_token::TokenVerifier;
use crate::auth::claims::{ensure_audience, ensure_present, ensure_values};
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::method::Proof;
use crate::auth::remote::Service;
use crate::auth::setup::{Setup, TokenFacts};
use crate::auth::validity::Validity;
use crate::base::clock::Now;
use crate::base::heap::{HeapSize, allocation_size};
use crate::config::{ConfigError, join};
use crate::envelope::{Cause, Reason, Refusal, quote};
use crate::outbound::{FetchError, Lookup, LookupBounds, LookupSettings};
use crate::request::{Extracted, RequestContext, StepResult};

const MAX_AT_ONCE: usize = 128;
/// Short, since a new token may not have reached all of a provider's nodes.
const KEEP_INACTIVE: Duration = Duration::from_secs(5);
/// Few servers take a longer header, so few providers issue a longer token.
const LONG_TOKEN: usize = 8 << 10;
/// A token of the client credentials grant has no user, and stands for its client.
const PRINCIPAL_MEMBERS: [&str; 3] = ["sub", "username", "client_id"];

/// One authenticator's provider and rules, and the answers so far.
pub struct Introspection {
    rules: Arc<Rules>,
    /// `None` offline.
    provider: Option<Arc<Provider>>,
    lookup: Arc<Lookup<Checked>>,
    name: Arc<str>,
}

struct Rules {
    config: IntrospectionConfig,
    mapping: IdentityMapping,
    issuers: Vec<String>,
    audiences: Vec<String>,
}

/// An active token.
struct Checked {
    identity: Result<Arc<Identity>, Refusal>,
    validity: Validity,
    /// From when it was asked about until its expiry.
    lifetime: Option<Duration>,
}

impl HeapSize for Checked {
    fn heap_size(&self) -> usize {
        match &self.identity {
            Ok(identity) => identity.heap_size(),
            // A string that was built by formatting may have twice the room that it needs.
            Err(refusal) => size_of::<Cause>() + allocation_size(2 * refusal.detail.len()),
        }
    }
}

impl Introspection {
    pub fn compile(
        setup: &mut Setup,
        config: &IntrospectionConfig,
        service: Service,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let mut issuers = Vec::new();
        for issuer in config.issuer.iter() {
            issuers.push(setup.loader.setting(&setup.at.key("issuer"), issuer)?);
        }
        let audiences = config.resource_keys().compile(setup, &issuers)?;
        setup.facts.tokens = Some(TokenFacts {
            asks_provider: true,
            issuers: issuers.clone(),
            require: config.require.clone(),
            require_present: config.require_present.to_vec(),
            own_check: None,
        });

        let settings = LookupSettings {
            service: "introspection",
            timeout: service.timeout,
            keep_hits: config.cache_time(),
            keep_misses: config.cache_time().min(KEEP_INACTIVE),
            at_once: MAX_AT_ONCE,
        };
        let bounds = LookupBounds {
            lifetime: |checked: &Checked| checked.lifetime,
            failures: Some(config.failure_rate()),
        };
        let provider = Provider::compile(setup, config, service)?;

        // Last, when every secret has been read.
        let source = setup.settings();
        let lookup = Lookup::keep_bounded(setup.loader, &setup.name, settings, bounds, source);
        setup.facts.lookups.push(lookup.health());

        Ok(Self {
            rules: Arc::new(Rules {
                config: config.clone(),
                mapping,
                issuers,
                audiences,
            }),
            provider: provider.map(Arc::new),
            lookup,
            name: setup.name.clone(),
        })
    }

    fn leave_out(&self, request: &RequestContext<'_>) -> Refusal {
        request.trace("auth", StepResult::LeftOut, || {
            let why = "the provider was not asked, as that needs the network";
            (format!("{}: {why}", self.name), None)
        });
        Reason::ProviderUnavailable.because("the token was not looked up; use a stand-in identity")
    }
}

impl TokenVerifier for Introspection {
    async fn verify(&self, request: &RequestContext<'_>, token: &str) -> Result<Proof, Refusal> {
        let Some(provider) = &self.provider else {
            return Err(self.leave_out(request));
        };
        // RFC 6749 §A.12. A provider might answer anything else with an error of its own.
        Reason::MalformedCredential.unless(
            token.bytes().all(|byte| matches!(byte, b' '..=b'~')),
            "the token is not printable ASCII",
        )?;

        let (address, now) = (Some(request.client.ip), request.now);
        let ask = || {
            let rules = self.rules.clone();
            rules.introspect(provider.clone(), token.into(), request.now)
        };
        let asking = self
            .lookup
            .get_for(address, token.as_bytes(), now.monotonic, ask);
        let checked = asking.await?.ok_or_else(inactive)?;

        checked.validity.ensure_covers(now).map_err(|refusal| {
            refusal.of(checked.identity.as_deref().ok().map(Identity::holder))
        })?;
        checked.identity.clone().map(Proof::from)
    }

    async fn mock_identity(
        &self,
        _request: &RequestContext<'_>,
        claims: &Value,
    ) -> Result<Arc<Identity>, Refusal> {
        if claims.get("active").is_some_and(|active| active != true) {
            return Err(inactive());
        }
        self.rules.identify(claims.clone(), None)
    }
}

fn inactive() -> Refusal {
    Reason::InactiveToken.because("the provider says that the token is not active")
}

impl Rules {
    async fn introspect(
        self: Arc<Self>,
        provider: Arc<Provider>,
        token: String,
        now: Now,
    ) -> Result<Option<Checked>, ProviderError> {
        let sent = provider.ask(&token).await?;
        // `oidc-provider` refuses a form that is too large as it does a misconfigured client.
        if token.len() > LONG_TOKEN && sent.status() == StatusCode::BAD_REQUEST {
            return Ok(None);
        }

        let body = sent.body().as_deref().ok_or(FetchError::TOO_LARGE)?;
        let active = answer::read(sent.status(), body, self.config.leeway.0)?;
        Ok(active.map(|active| self.check(active, now)))
    }

    fn check(&self, Active { claims, validity }: Active, now: Now) -> Checked {
        // If the provider calls an expired token active, asking again at once would change nothing.
        let lifetime = match validity.expires.map(|expires| expires - now.seconds()) {
            Some(..=0.0) => Some(KEEP_INACTIVE),
            left => left.and_then(|left| Duration::try_from_secs_f64(left).ok()),
        };

        let identity = self
            .ensure_issuer(&claims)
            .and_then(|()| ensure_audience(&self.audiences, &claims))
            .and_then(|()| self.identify(claims, validity.expires));
        Checked {
            identity,
            validity,
            lifetime,
        }
    }

    fn ensure_issuer(&self, claims: &Value) -> Result<(), Refusal> {
        let issuer = &claims["iss"];
        if self.issuers.is_empty() || self.issuers.iter().any(|ours| issuer == ours) {
            return Ok(());
        }

        let expected = join(&self.issuers, " or ");
        Err(Reason::WrongIssuer.because(format!("the issuer is {issuer}, expected {expected}")))
    }

    /// Applies the required claims, and reads the caller from them.
    fn identify(&self, claims: Value, expires: Option<f64>) -> Result<Arc<Identity>, Refusal> {
        if let Some(kind) = other_kind(&claims) {
            let detail = format!(
                "the token is of the kind {}, not an access token",
                quote(kind)
            );
            return Err(Reason::WrongKind.because(detail));
        }
        ensure_values(&self.config.require, &claims, Reason::WrongClaim)?;
        ensure_present(&self.config.require_present, &claims)?;

        let principal = Extracted::first_of(&claims, &PRINCIPAL_MEMBERS).one();
        let principal = principal.unwrap_or_default().into_owned();
        self.mapping.complete(Identity {
            principal,
            claims,
            expires,
            leeway: self.config.leeway.0.as_secs_f64(),
            ..self.mapping.blank()
        })
    }
}
