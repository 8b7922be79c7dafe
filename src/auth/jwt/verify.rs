//! Verifies a token, and what it claims.
//!
//! The cache spares only the signature and the claims. Times, the key set's generation, revocation
//! and the account are checked on every request.

use std::sync::Arc;

use serde_json::Value;

use super::config::JwtConfig;
use super::issuer::IssuerMatch;
use super::key_source::KeySource;
use super::validity::read_validity;
use crate::auth::access_token::TokenVerifier;
use crate::auth::account::Account;
use crate::auth::claims::{ensure_audience, ensure_present, ensure_values};
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::method::Proof;
use crate::auth::revocation::Revocation;
use crate::auth::setup::Setup;
use crate::auth::single_use::SingleUse;
use crate::auth::validity::Validity;
use crate::auth::verified::VerifiedCache;
use crate::base::clock;
use crate::base::heap::HeapSize;
use crate::config::{ConfigError, join};
use crate::envelope::{Reason, Refusal, quote};
use crate::jose::{Key, Token, TokenError};
use crate::request::{RequestContext, StepResult};

/// One authenticator's keys and rules, and the tokens that have passed them.
pub struct Jwt {
    config: JwtConfig,
    mapping: IdentityMapping,
    issuers: Vec<String>,
    audiences: Vec<String>,
    keys: KeySource,
    revocation: Option<Revocation>,
    account: Option<Account>,
    single_use: Option<Arc<SingleUse>>,
    cache: VerifiedCache<Checked>,
}

/// A token whose signature and claims have passed.
#[derive(Clone)]
struct Checked {
    identity: Arc<Identity>,
    validity: Validity,
    /// Of the keys that verified it.
    generation: u64,
}

impl HeapSize for Checked {
    fn heap_size(&self) -> usize {
        self.identity.heap_size()
    }
}

impl Jwt {
    pub fn compile(
        setup: &mut Setup,
        config: &JwtConfig,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let at = setup.at;
        setup.loader.ensure(
            !config.algorithms.is_empty(),
            &at.key("algorithms"),
            "`algorithms` must pin what is accepted, such as [\"RS256\"]",
        )?;

        let mut issuers = Vec::new();
        for issuer in config.issuer.iter() {
            let issuer = setup.loader.setting(&at.key("issuer"), issuer)?;
            setup.trusts("issuer", &issuer);
            issuers.push(issuer);
        }

        let audiences = config.resource_keys().compile(setup, &issuers)?;

        let single_use = SingleUse::compile(setup, config.single_use.as_ref())?;
        setup.loader.ensure(
            single_use.is_none() || !config.allow_no_expiry,
            &at.key("single_use"),
            "a token that never expires would have to be remembered for ever",
        )?;

        let by_tenant = !config.tenant_keys.is_empty() || !config.require_by_tenant.is_empty();
        setup.loader.ensure(
            !by_tenant || config.tenant.is_some(),
            at,
            "`tenant_keys` and `require_by_tenant` need `tenant`",
        )?;

        let keys = KeySource::compile(setup, config, &issuers)?;
        // After the keys. Before the revocations, which no cached token is spared.
        let cache = VerifiedCache::keep(setup);

        Ok(Self {
            keys,
            revocation: config
                .revocation
                .as_ref()
                .map(|revocation| Revocation::compile(setup, revocation))
                .transpose()?,
            account: config
                .account
                .as_ref()
                .map(|account| Account::compile(setup, account))
                .transpose()?,
            config: config.clone(),
            mapping,
            issuers,
            audiences,
            single_use,
            cache,
        })
    }

    pub fn issuers(&self) -> &[String] {
        &self.issuers
    }

    /// The identity of a token that has been verified before, and kept where nobody could change it.
    pub fn recall(&self, text: &str, expires: f64) -> Result<Arc<Identity>, Refusal> {
        let parsed = Token::parse(text, &self.config.algorithms);
        let (_, claims) = parsed.map_err(|error| self.refusal(error))?;
        self.identify(Identity {
            claims,
            expires: Some(expires),
            ..self.mapping.blank()
        })
    }

    async fn ensure_standing(
        &self,
        request: &RequestContext<'_>,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        if let Some(revocation) = &self.revocation {
            revocation.check(request, identity).await?;
        }
        match &self.account {
            Some(account) => account.check(request, identity).await,
            None => Ok(()),
        }
    }

    /// The token is parsed again after a fetch. Anyone can send claims that take megabytes once
    /// parsed, so they are not held while it lasts.
    async fn check_or_refetch(
        &self,
        request: &RequestContext<'_>,
        text: &str,
    ) -> Result<Checked, Refusal> {
        let generation = self.keys.generation(request.now);
        let refusal = match self.check(request, text) {
            Ok(checked) => return Ok(checked),
            Err(refusal) => refusal,
        };

        // The provider may have a new key (OpenID Connect Core §10.1.1), even under an old `kid`.
        if let KeySource::Published(set) = &self.keys
            && matches!(refusal.reason, Reason::UnknownKey | Reason::BadSignature)
        {
            set.refetch().await;
            if self.keys.generation(request.now) != generation {
                return self.check(request, text);
            }
        }
        Err(refusal)
    }

    /// All that depends on the token and the keys alone (RFC 7519 §7.2).
    fn check(&self, request: &RequestContext<'_>, text: &str) -> Result<Checked, Refusal> {
        let (token, claims) =
            Token::parse(text, &self.config.algorithms).map_err(|error| self.refusal(error))?;
        let identity = Identity {
            claims,
            ..self.mapping.blank()
        };

        // Before the signature, so that another issuer's token causes no fetch and no 503 here.
        let issuer = IssuerMatch::find(&self.issuers, &identity.claims)?;
        let generation = self.check_signature(request, &token, issuer, &identity)?;

        let holder = self.mapping.holder_of(&identity);
        let checked = self.check_claims(request, identity, generation);
        let checked = checked.map_err(|refusal| refusal.of(holder))?;

        if self.single_use.is_none() && request.dry_run.is_none() {
            self.cache.insert(text, checked.clone());
        }
        Ok(checked)
    }

    fn check_claims(
        &self,
        request: &RequestContext<'_>,
        mut identity: Identity,
        generation: u64,
    ) -> Result<Checked, Refusal> {
        let validity = read_validity(&identity.claims, &self.config)?;
        validity.ensure_covers(request.now)?;
        identity.expires = validity.expires;
        identity.leeway = self.config.leeway.0.as_secs_f64();
        ensure_audience(&self.audiences, &identity.claims)?;

        Ok(Checked {
            identity: self.identify(identity)?,
            validity,
            generation,
        })
    }

    /// Returns the generation of the keys that verified it.
    fn check_signature(
        &self,
        request: &RequestContext<'_>,
        token: &Token<'_>,
        issuer: IssuerMatch<'_>,
        unverified: &Identity,
    ) -> Result<u64, Refusal> {
        let keys = match &self.keys {
            KeySource::Published(set) => {
                let Some(current) = set.current(request.now.monotonic) else {
                    return Err(Reason::KeysUnavailable.because("the key set cannot be fetched"));
                };
                self.check_against(&current.keys.usable, token, issuer)?;
                return Ok(current.generation);
            }
            KeySource::NotFetched => return leave_unchecked(request, &unverified.auth),
            KeySource::Fixed(keys) if keys.is_empty() => {
                let detail = "the key or secret is not at hand; use a stand-in identity";
                return Err(Reason::KeysUnavailable.because(detail));
            }
            KeySource::Fixed(keys) => keys,
            KeySource::ByTenant(all) => {
                let tenant = self.mapping.tenant_of(unverified);
                tenant.and_then(|tenant| all.get(&tenant)).ok_or_else(|| {
                    Reason::UnknownKey.because("there is no key for the token's tenant")
                })?
            }
        };

        self.check_against(keys, token, issuer)?;
        Ok(KeySource::ONLY_GENERATION)
    }

    fn check_against(
        &self,
        keys: &[Key],
        token: &Token,
        issuer: IssuerMatch,
    ) -> Result<(), Refusal> {
        let allowed = keys.iter().filter(|key| issuer.allows(key));
        token.verify(allowed).map_err(|error| self.refusal(error))
    }

    /// Applies the required claims, and reads the caller from them.
    fn identify(&self, identity: Identity) -> Result<Arc<Identity>, Refusal> {
        ensure_values(&self.config.require, &identity.claims, Reason::WrongClaim)?;
        ensure_present(&self.config.require_present, &identity.claims)?;

        let identity = self.mapping.complete(identity)?;
        if let Some(tenant) = &identity.tenant
            && let Some(required) = self.config.require_by_tenant.get(tenant)
        {
            ensure_values(required, &identity.claims, Reason::WrongTenantClaim)?;
        }
        Ok(identity)
    }

    fn refusal(&self, error: TokenError) -> Refusal {
        let reason = match &error {
            TokenError::Malformed | TokenError::CriticalExtensions => Reason::MalformedCredential,
            TokenError::UnknownKey => Reason::UnknownKey,
            TokenError::BadSignature => Reason::BadSignature,
            TokenError::WrongAlgorithm(name) => {
                let (name, pinned) = (quote(name), join(self.config.algorithms.iter(), " or "));
                let detail = format!("the algorithm is {name}, expected {pinned}");
                return Reason::WrongAlgorithm.because(detail);
            }
        };
        reason.because(error.to_string())
    }
}

impl TokenVerifier for Jwt {
    async fn verify(&self, request: &RequestContext<'_>, text: &str) -> Result<Proof, Refusal> {
        // The rarer steps are boxed, which keeps the future of a cached token small.
        let generation = self.keys.generation(request.now);
        let checked = match self.cache.get(text) {
            Some(checked) if Some(checked.generation) == generation => checked,
            _ => Box::pin(self.check_or_refetch(request, text)).await?,
        };

        let identity = &checked.identity;
        checked
            .validity
            .ensure_covers(request.now)
            .map_err(identity.naming())?;
        if self.revocation.is_some() || self.account.is_some() {
            let standing = Box::pin(self.ensure_standing(request, identity)).await;
            standing.map_err(identity.naming())?;
        }

        let replay_guard = self.single_use.as_ref().map(|table| {
            let expires = checked.validity.expires.unwrap_or(f64::MAX);
            let issued = checked.identity.claims["iat"].as_f64();
            table
                .replay_guard(Token::signed_part(text).as_bytes(), expires)
                .issued(issued.map(clock::in_seconds), self.config.leeway.0)
                .with_grace(Some(self.config.leeway.0.as_secs_f64()))
        });
        Ok(Proof {
            identity: checked.identity,
            replay_guard,
        })
    }

    async fn mock_identity(
        &self,
        request: &RequestContext<'_>,
        claims: &Value,
    ) -> Result<Arc<Identity>, Refusal> {
        let identity = self.identify(Identity {
            claims: claims.clone(),
            ..self.mapping.blank()
        })?;
        self.ensure_standing(request, &identity).await?;
        Ok(identity)
    }
}

/// A dry run has no key set, and says so. Nothing else may pass without one.
fn leave_unchecked(request: &RequestContext<'_>, auth: &str) -> Result<u64, Refusal> {
    Reason::KeysUnavailable.unless(request.dry_run.is_some(), "the key set was not fetched")?;
    request.trace("auth", StepResult::LeftOut, || {
        let text =
            format!("{auth}: the signature was not checked, as its key set needs the network");
        (text, None)
    });
    Ok(KeySource::ONLY_GENERATION)
}
