//! Verifies a token, and what it claims.
//!
//! The cache spares only the signature and the claims. Times, the key set's generation, revocation
//! and the account are checked on every request.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Map, Value};

use super::config::{JwtConfig, Required};
use super::key_source::KeySource;
use crate::auth::account::Account;
use crate::auth::credential::{VerifiedCache, verified_cache};
use crate::auth::identity::{Identity, ensure_current};
use crate::auth::key_set::KeySet;
use crate::auth::mapping::IdentityMapping;
use crate::auth::method::Proof;
use crate::auth::revocation::Revocation;
use crate::auth::setup::Setup;
use crate::auth::single_use::SingleUse;
use crate::base::clock::{self, Now, roughly};
use crate::config::{ConfigError, join, members};
use crate::envelope::{Reason, Refusal, quote};
use crate::jose::{JwtAlgorithm, Key};
use crate::request::{RequestContext, StepResult};

pub struct Jwt {
    config: JwtConfig,
    mapping: IdentityMapping,
    issuers: Vec<String>,
    keys: KeySource,
    revocation: Option<Revocation>,
    account: Option<Account>,
    single_use: Option<Arc<SingleUse>>,
    cache: VerifiedCache<Checked>,
}

#[derive(Clone)]
struct Checked {
    identity: Arc<Identity>,
    not_before: f64,
    generation: u64,
}

struct Token<'t> {
    algorithm: JwtAlgorithm,
    key_id: Option<String>,
    signed: &'t str,
    signature: Vec<u8>,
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
        let issuers: Vec<_> = config
            .issuer
            .iter()
            .map(|issuer| setup.loader.setting(&at.key("issuer"), issuer))
            .collect::<Result<_, _>>()?;
        for issuer in &issuers {
            setup.trusts("issuer", issuer);
        }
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
        Ok(Self {
            keys: KeySource::compile(setup, config, &issuers)?,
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
            single_use,
            cache: verified_cache(),
        })
    }

    fn key_set(&self) -> Option<&Arc<KeySet>> {
        match &self.keys {
            KeySource::Published(set) => Some(set),
            _ => None,
        }
    }

    pub async fn verify(&self, request: &RequestContext<'_>, text: &str) -> Result<Proof, Refusal> {
        let generation = self.key_set().map_or(Some(0), |set| {
            set.current(request.now.monotonic).map(|set| set.generation)
        });
        let checked = match self
            .cache
            .get(text)
            .filter(|checked| Some(checked.generation) == generation)
        {
            Some(checked) => checked,
            None => Box::pin(self.check(request, text)).await?,
        };
        ensure_within(checked.not_before, checked.identity.expires, request.now)?;
        if self.revocation.is_some() || self.account.is_some() {
            Box::pin(self.ensure_standing(request, &checked.identity)).await?;
        }
        // By what is signed, since an ECDSA signature can be respelt without the key.
        let signed = || {
            text.rsplit_once('.')
                .map_or(text, |(signed, _)| signed)
                .as_bytes()
        };
        let replay_guard = self.single_use.as_ref().map(|table| {
            table.replay_guard(signed(), checked.identity.expires.unwrap_or(f64::MAX))
        });
        Ok(Proof {
            identity: checked.identity,
            replay_guard,
        })
    }

    pub async fn mock_identity(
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

    async fn check(&self, request: &RequestContext<'_>, text: &str) -> Result<Checked, Refusal> {
        let (token, claims) = Token::parse(text, &self.config.algorithms)?;
        // Before the signature, so that another issuer's token causes no fetch and no 503 here.
        let issuer = claims["iss"].as_str();
        if !self.issuers.is_empty()
            && !self
                .issuers
                .iter()
                .any(|known| Some(known.as_str()) == issuer)
        {
            return Err(Reason::WrongIssuer.because(format!(
                "the issuer is {}, expected {}",
                issuer.map_or("missing".into(), quote),
                join(&self.issuers, " or ")
            )));
        }
        let mut identity = Identity {
            claims,
            ..self.mapping.blank()
        };
        let generation = self.check_signature(request, &token, &identity).await?;

        let (claims, config, leeway) = (
            &identity.claims,
            &self.config,
            self.config.leeway.0.as_secs_f64(),
        );
        let time = |value: Option<&Value>, name: &str| {
            match value {
                None => Ok(None),
                Some(Value::String(text)) if !matches!(name, "exp" | "nbf") => {
                    clock::parse_time(text).map(Some).map_err(drop)
                }
                // Milliseconds since 2001. Below that lie the "never" times in seconds, such as the year 9999.
                Some(value) if !matches!(name, "exp" | "nbf") && value.as_f64() >= Some(1e12) => {
                    Ok(value.as_f64().map(clock::in_seconds))
                }
                Some(value) => value.as_f64().map(Some).ok_or(()),
            }
            .map_err(|()| {
                Reason::MalformedCredential.because(format!("the claim {name} is not a time"))
            })
        };
        let own_expiry = config
            .expires
            .as_ref()
            .map(|path| time(path.find(claims), &path.0))
            .transpose()?;
        let expiry = time(claims.get("exp"), "exp")?;
        Reason::MissingClaim.unless(
            config.allow_no_expiry || own_expiry.unwrap_or(expiry).is_some(),
            "the token has no expiry",
        )?;
        let expires = own_expiry
            .flatten()
            .into_iter()
            .chain(expiry)
            .reduce(f64::min)
            .map(|time| time + leeway);
        let not_before = time(claims.get("nbf"), "nbf")?.unwrap_or(f64::MIN) - leeway;
        ensure_within(not_before, expires, request.now)?;
        let audiences = members(&claims["aud"]);
        if !config.audience.is_empty()
            && !audiences
                .iter()
                .any(|audience| config.audience.iter().any(|ours| audience == ours))
        {
            return Err(Reason::WrongAudience.because(format!(
                "the audience is {}, expected {}",
                claims["aud"],
                join(config.audience.iter(), " or ")
            )));
        }
        identity.expires = expires;
        let checked = Checked {
            identity: self.identify(identity)?,
            not_before,
            generation,
        };
        if self.single_use.is_none() && request.dry_run.is_none() {
            self.cache.insert(text.into(), checked.clone());
        }
        Ok(checked)
    }

    /// Returns the generation of the keys that verified it.
    async fn check_signature(
        &self,
        request: &RequestContext<'_>,
        token: &Token<'_>,
        unverified: &Identity,
    ) -> Result<u64, Refusal> {
        match &self.keys {
            KeySource::Fixed(keys) if keys.is_empty() => Err(Reason::KeysUnavailable
                .because("the key or secret is not at hand; use a stand-in identity")),
            KeySource::Fixed(keys) => token.verify(keys).map(|()| 0),
            KeySource::ByTenant(all) => {
                let keys = self
                    .mapping
                    .tenant_of(unverified)
                    .and_then(|tenant| all.get(&tenant));
                token
                    .verify(keys.ok_or_else(|| {
                        Reason::UnknownKey.because("there is no key for the token's tenant")
                    })?)
                    .map(|()| 0)
            }
            KeySource::Published(set) => {
                let attempt = || {
                    let current = set.current(request.now.monotonic).ok_or_else(|| {
                        Reason::KeysUnavailable.because("the key set cannot be fetched")
                    })?;
                    token.verify(&current.keys).map(|()| current.generation)
                };
                match attempt() {
                    Err(refusal)
                        if refusal.reason == Reason::UnknownKey
                            || (refusal.reason == Reason::BadSignature
                                && token.key_id.is_none()) =>
                    {
                        set.refetch().await;
                        attempt()
                    }
                    outcome => outcome,
                }
            }
            KeySource::NotFetched => {
                request.trace("auth", StepResult::LeftOut, || {
                    (
                        format!(
                            "{}: the signature was not checked, as its key set needs the network",
                            unverified.auth
                        ),
                        None,
                    )
                });
                Reason::KeysUnavailable
                    .unless(request.dry_run.is_some(), "the key set was not fetched")
                    .map(|()| 0)
            }
        }
    }

    fn identify(&self, identity: Identity) -> Result<Arc<Identity>, Refusal> {
        require(&self.config.require, &identity.claims, Reason::WrongClaim)?;
        let is_empty = |value: &Value| {
            value == ""
                || value.as_array().is_some_and(Vec::is_empty)
                || value.as_object().is_some_and(Map::is_empty)
        };
        if let Some(path) = self
            .config
            .require_present
            .iter()
            .find(|path| path.find(&identity.claims).is_none_or(is_empty))
        {
            return Err(
                Reason::MissingClaim.because(format!("the claim {path} is missing or empty"))
            );
        }
        let identity = self.mapping.complete(identity)?;
        if let Some(required) = identity
            .tenant
            .as_ref()
            .and_then(|tenant| self.config.require_by_tenant.get(tenant))
        {
            require(required, &identity.claims, Reason::WrongTenantClaim)?;
        }
        Ok(identity)
    }
}

/// A claim that is a list passes if it holds a required value.
fn require(required: &Required, claims: &Value, reason: Reason) -> Result<(), Refusal> {
    for (path, wanted) in required {
        let found = path.find(claims).unwrap_or(&Value::Null);
        if !members(found)
            .iter()
            .any(|value| members(wanted).contains(value))
        {
            return Err(reason.because(format!("the claim {path} is {found}, expected {wanted}")));
        }
    }
    Ok(())
}

fn ensure_within(not_before: f64, expires: Option<f64>, now: Now) -> Result<(), Refusal> {
    if now.seconds() < not_before {
        return Err(Reason::NotYetValid.because(format!(
            "the token is not valid for another {}",
            roughly(not_before - now.seconds())
        )));
    }
    ensure_current(expires, now)
}

impl<'t> Token<'t> {
    fn parse(text: &'t str, pinned: &[JwtAlgorithm]) -> Result<(Self, Value), Refusal> {
        let parts = || {
            let (signed, signature) = text.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            let object = |part| {
                serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?)
                    .ok()
                    .filter(Value::is_object)
            };
            Some((
                object(header)?,
                object(claims)?,
                signed,
                URL_SAFE_NO_PAD.decode(signature).ok()?,
            ))
        };
        let (header, claims, signed, signature) =
            parts().ok_or_else(|| Reason::MalformedCredential.because("this is not a JWT"))?;
        Reason::MalformedCredential.unless(
            header.get("crit").is_none(),
            "the token has critical extensions",
        )?;
        let algorithm = header["alg"]
            .as_str()
            .and_then(|_| serde::Deserialize::deserialize(&header["alg"]).ok())
            .filter(|algorithm| pinned.contains(algorithm));
        let wrong = || {
            Reason::WrongAlgorithm.because(format!(
                "the algorithm is {}, expected {}",
                quote(header["alg"].as_str().unwrap_or_default()),
                join(pinned, " or ")
            ))
        };
        Ok((
            Self {
                algorithm: algorithm.ok_or_else(wrong)?,
                key_id: header["kid"].as_str().map(Into::into),
                signed,
                signature,
            },
            claims,
        ))
    }

    /// A token with no `kid` is tried against each key.
    fn verify(&self, keys: &[Key]) -> Result<(), Refusal> {
        let mut fitting = keys
            .iter()
            .filter(|key| {
                key.algorithm == self.algorithm
                    && (key.id.is_none() || self.key_id.is_none() || key.id == self.key_id)
            })
            .peekable();
        Reason::UnknownKey.unless(
            fitting.peek().is_some(),
            "no key has the token's id and algorithm",
        )?;
        Reason::BadSignature.unless(
            fitting.any(|key| key.verifies(self.signed.as_bytes(), &self.signature)),
            "the signature does not verify",
        )
    }
}
