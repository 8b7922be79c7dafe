//! Verifies an event, and that it is for this request.

use std::collections::HashSet;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD_INDIFFERENT};
use nostr::event::Event;
use nostr::key::PublicKey;
use quick_cache::sync::Cache;
use secp256k1::{Secp256k1, VerifyOnly, XOnlyPublicKey, schnorr};
use serde_json::Value;
use url::{Position, Url};

use super::config::{Nip98Config, Nip98Mode};
use crate::auth::credential::{VerifiedCache, verified_cache};
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::method::Proof;
use crate::auth::setup::Setup;
use crate::auth::single_use::SingleUse;
use crate::base::clock::roughly;
use crate::base::sha256;
use crate::config::{ConfigError, join};
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{BodySource, RequestContext, host_of};

const KIND: u16 = 27235;
/// Seconds either way, unless `max_age` says otherwise for the past.
const WINDOW: f64 = 60.0;
const MAX_POINTS: usize = 20_000;

pub struct Nip98 {
    mapping: IdentityMapping,
    origins: Vec<String>,
    strict: bool,
    max_age: Option<f64>,
    require_payload: bool,
    allow: Option<HashSet<String>>,
    deny: HashSet<String>,
    single_use: Option<Arc<SingleUse>>,
    /// Reusable events, with the time of their signing.
    cache: VerifiedCache<(Arc<Identity>, f64)>,
    curve: Secp256k1<VerifyOnly>,
    /// Recent signers' keys as points on the curve. Finding the point is a tenth of a verification.
    points: Cache<PublicKey, XOnlyPublicKey>,
}

/// A public key in lower-case hex, from hex or an npub. The error does not quote it, as an nsec may
/// have been pasted by mistake.
pub fn pubkey(text: &str) -> Result<String, String> {
    PublicKey::parse(text.trim())
        .map(|key| key.to_hex())
        .map_err(|_| "a public key is 64 hex digits or an npub".into())
}

impl Nip98 {
    pub fn compile(
        setup: &mut Setup,
        config: &Nip98Config,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let single_use = SingleUse::compile(setup, config.single_use.as_ref())?;
        let (loader, at, strict) = (
            &mut *setup.loader,
            setup.at,
            config.mode == Nip98Mode::Strict,
        );
        loader.ensure(
            !config.origins.is_empty(),
            &at.key("origins"),
            "`origins` must list the public origins that clients sign",
        )?;
        loader.ensure(
            strict || (single_use.is_none() && !config.require_payload),
            &at.key("mode"),
            "`single_use` and `require_payload` need strict mode",
        )?;
        let origins: Vec<_> = config
            .origins
            .iter()
            .map(|origin| loader.origin(&at.key("origins"), origin))
            .collect::<Result<_, _>>()?;
        for origin in &origins {
            setup.trusts("origin", origin);
        }
        let loader = &*setup.loader;
        let keys = |key, list: &[String]| {
            list.iter()
                .map(|text| pubkey(text).map_err(|cause| loader.error(&at.key(key), cause)))
                .collect::<Result<_, _>>()
        };
        Ok(Self {
            allow: config
                .allow
                .as_ref()
                .map(|list| keys("allow", list))
                .transpose()?,
            deny: keys("deny", &config.deny)?,
            max_age: config
                .max_age
                .map(|age| age.0.as_secs_f64())
                .or(strict.then_some(WINDOW)),
            require_payload: config.require_payload,
            mapping,
            origins,
            strict,
            single_use,
            cache: verified_cache(),
            curve: Secp256k1::verification_only(),
            points: Cache::new(MAX_POINTS),
        })
    }

    pub async fn verify(
        &self,
        request: &RequestContext<'_>,
        text: &str,
        body_source: &mut dyn BodySource,
    ) -> Result<Proof, Refusal> {
        match if self.strict {
            None
        } else {
            self.cache.get(text)
        } {
            Some((identity, signed_at)) => self
                .ensure_fresh(request, signed_at)
                .map(|()| identity.into()),
            None => Box::pin(self.check(request, text, body_source)).await,
        }
    }

    pub fn mock_identity(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let named = claims["pubkey"].as_str().unwrap_or_default();
        self.identify(pubkey(named).unwrap_or_else(|_| named.into()), None)
    }

    /// The cheap checks come before the signature, and the body is read only after it.
    async fn check(
        &self,
        request: &RequestContext<'_>,
        text: &str,
        body_source: &mut dyn BodySource,
    ) -> Result<Proof, Refusal> {
        let json = STANDARD_NO_PAD_INDIFFERENT
            .decode(text)
            .or_else(|_| URL_SAFE_NO_PAD_INDIFFERENT.decode(text))
            .ok();
        let event: Event = json
            .and_then(|json| serde_json::from_slice(&json).ok())
            .ok_or_else(|| {
                Reason::MalformedCredential.because("this is not a Nostr event in base64")
            })?;
        Reason::WrongKind.unless(event.kind.as_u16() == KIND, "the event's kind is not 27235")?;
        let signed_at = event.created_at.as_secs() as f64;
        self.ensure_fresh(request, signed_at)?;
        let tag = |name: &str| {
            let values: Vec<_> = event
                .tags
                .iter()
                .filter(|tag| tag.kind() == name)
                .map(|tag| tag.content().unwrap_or_default())
                .collect();
            Reason::MalformedCredential
                .unless(!self.strict || values.len() < 2, "the event repeats a tag")
                .map(|()| values.last().copied())
        };
        self.check_url(request, tag("u")?.unwrap_or_default())?;
        let (method, sent) = (tag("method")?.unwrap_or_default(), request.head.method);
        if self.strict && !method.eq_ignore_ascii_case(sent.as_str()) {
            return Err(Reason::WrongSignedMethod
                .because(format!("method tag is {}, expected {sent}", quote(method))));
        }
        Reason::WrongSignedMethod.unless(
            !self.strict
                || request
                    .head
                    .overridden_methods()
                    .all(|overridden| overridden.as_ref() == Some(sent)),
            "a method override header names a method that was not signed",
        )?;
        Reason::BadSignature.unless(
            self.is_genuine(&event),
            "the event's id or signature does not verify",
        )?;
        let expires = self.max_age.map(|age| signed_at + age + 1.0);
        // The window bounds a strict event's use, not the life of a connection that it opened.
        let identity = self.identify(event.pubkey.to_hex(), expires.filter(|_| !self.strict))?;
        if !self.strict {
            self.cache
                .insert(text.into(), (identity.clone(), signed_at));
            return Ok(identity.into());
        }
        match tag("payload")? {
            Some(hash) => {
                let matches = hash.eq_ignore_ascii_case(&hex::encode(sha256(
                    &request.body(body_source).await?.bytes,
                )));
                Reason::WrongPayload
                    .unless(matches, "the payload tag is not the SHA-256 of the body")?;
            }
            None => Reason::WrongPayload.unless(
                !self.require_payload || request.head.length == Some(0),
                "the event has no payload tag",
            )?,
        }
        // By signature: two signings of one request in one second have the same id.
        Ok(Proof {
            identity,
            replay_guard: self.single_use.as_ref().map(|table| {
                table.replay_guard(
                    event.sig.to_string().as_bytes(),
                    expires.unwrap_or(f64::MAX),
                )
            }),
        })
    }

    /// Whether the id is the event's, and the signer signed that id.
    fn is_genuine(&self, event: &Event) -> bool {
        let (known, signature) = (
            self.points.get(&event.pubkey),
            schnorr::Signature::from_byte_array(event.sig.to_bytes()),
        );
        let point = event
            .verify_id()
            .then(|| known.or_else(|| event.pubkey.xonly().ok()))
            .flatten();
        let proven = point.filter(|point| {
            self.curve
                .verify_schnorr(&signature, event.id.as_bytes(), point)
                .is_ok()
        });
        if let (None, Some(point)) = (known, proven) {
            self.points.insert(event.pubkey, point);
        }
        proven.is_some()
    }

    fn ensure_fresh(&self, request: &RequestContext, signed_at: f64) -> Result<(), Refusal> {
        match (self.max_age, request.now.seconds().floor() - signed_at) {
            (Some(most), age) if age > most => {
                Err(Reason::Expired.because(format!("the event was signed {} ago", roughly(age))))
            }
            (Some(_), age) if age < -WINDOW => {
                Err(Reason::NotYetValid
                    .because(format!("the event is dated {} ahead", roughly(age))))
            }
            _ => Ok(()),
        }
    }

    fn check_url(&self, request: &RequestContext, signed: &str) -> Result<(), Refusal> {
        let head = &request.head;
        let target = if self.strict {
            head.query
                .map_or(head.path.into(), |query| format!("{}?{query}", head.path))
        } else {
            "/".into()
        };
        // A strict event is for one host. Behind a proxy that renames the host, it may be any of ours.
        let asked = [Some(head.authority), request.client.host]
            .into_iter()
            .flatten()
            .filter_map(host_of);
        let is_of = |origin: &str, host: &str| {
            origin
                .split_once("://")
                .and_then(|(_, rest)| host_of(rest))
                .is_some_and(|own| own == host)
        };
        let is_asked = |origin: &str| asked.clone().any(|host| is_of(origin, &host));
        let bound = self.strict && self.origins.iter().any(|origin| is_asked(origin));
        let origins = || {
            self.origins
                .iter()
                .filter(|origin| !bound || is_asked(origin))
        };
        // As written, or as a client's URL parser would have sent it.
        let as_written = origins().any(|origin| signed.strip_prefix(origin) == Some(&target));
        let as_parsed = || {
            Url::parse(signed).is_ok_and(|url| {
                origins().any(|origin| *origin == url[..Position::AfterPort])
                    && url[Position::BeforePath..Position::AfterQuery] == target
            })
        };
        if as_written || as_parsed() {
            return Ok(());
        }
        // A log never holds a query's values.
        let shown = |url: &str| {
            quote(
                &url.split_once('?')
                    .filter(|_| request.dry_run.is_none())
                    .map_or(url.into(), |(start, _)| format!("{start}?…")),
            )
        };
        Err(Reason::WrongUrl.because(format!(
            "u tag is {}, expected {}",
            shown(signed),
            join(
                origins().map(|origin| shown(&format!("{origin}{target}"))),
                " or "
            )
        )))
    }

    fn identify(&self, principal: String, expires: Option<f64>) -> Result<Arc<Identity>, Refusal> {
        Reason::SignerDenied.unless(
            !self.deny.contains(&principal),
            "the signer is on the deny list",
        )?;
        Reason::SignerDenied.unless(
            self.allow
                .as_ref()
                .is_none_or(|allowed| allowed.contains(&principal)),
            "the signer is not on the allow list",
        )?;
        self.mapping.complete(Identity {
            principal,
            expires,
            ..self.mapping.blank()
        })
    }
}
