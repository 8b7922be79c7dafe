//! Verifies an event, and that it is for this request.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD_INDIFFERENT, URL_SAFE_NO_PAD_INDIFFERENT};
use nostr::event::Event;
use nostr::key::PublicKey;
use quick_cache::sync::Cache;
use secp256k1::{Secp256k1, VerifyOnly, XOnlyPublicKey, schnorr};
use serde_json::Value;

use super::binding::{Binding, HTTP_AUTH_KIND};
use super::config::Nip98Config;
use super::signed_url::ExpectedUrl;
use super::tag_rules;
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::method::Proof;
use crate::auth::setup::Setup;
use crate::auth::single_use::SingleUse;
use crate::auth::verified::VerifiedCache;
use crate::base::clock::roughly;
use crate::base::heap::HeapSize;
use crate::config::ConfigError;
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{BodySource, RequestContext};

/// Seconds either way, unless `max_age` says otherwise for the past.
const WINDOW: f64 = 60.0;
const MAX_POINTS: usize = 20_000;
/// In bytes of base64.
const USUAL_EVENT: usize = 1 << 10;
/// About what an event of the shortest tags takes, to each byte of it.
const PARSED_PER_BYTE: usize = 24;

/// The verifier of one `type = "nip98"` authenticator.
pub struct Nip98 {
    mapping: IdentityMapping,
    origins: Vec<String>,
    kind: u16,
    binding: Binding,
    max_age: Option<f64>,
    require_payload: bool,
    allow: Option<HashSet<String>>,
    deny: HashSet<String>,
    single_use: Option<Arc<SingleUse>>,
    cache: VerifiedCache<ReusableEvent>,
    curve: Secp256k1<VerifyOnly>,
    /// Recent signers' keys as points on the curve. Finding the point is a tenth of a verification.
    points: Arc<Cache<PublicKey, XOnlyPublicKey>>,
}

/// What is kept of a reusable event once it is verified.
#[derive(Clone)]
struct ReusableEvent {
    identity: Arc<Identity>,
    signed_at: f64,
}

impl HeapSize for ReusableEvent {
    fn heap_size(&self) -> usize {
        self.identity.heap_size()
    }
}

/// It does not quote the text, as an nsec may have been pasted by mistake.
#[derive(Debug, thiserror::Error)]
#[error("a public key is 64 hex digits or an npub")]
pub struct InvalidPublicKey;

/// A public key in lower-case hex, from hex or an npub (NIP-19).
pub fn pubkey(text: &str) -> Result<String, InvalidPublicKey> {
    let key = PublicKey::parse(text.trim()).map_err(|_| InvalidPublicKey)?;
    Ok(key.to_hex())
}

impl Nip98 {
    pub fn compile(
        setup: &mut Setup,
        config: &Nip98Config,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let single_use = SingleUse::compile(setup, config.single_use.as_ref())?;
        let binding = Binding::compile(setup, config, single_use.is_some())?;
        let loader = &mut *setup.loader;
        let at = setup.at;

        loader.ensure(
            !config.origins.is_empty(),
            &at.key("origins"),
            "`origins` must list the public origins that clients sign",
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
        let allow = match &config.allow {
            Some(list) => Some(keys("allow", list)?),
            None => None,
        };
        let deny = keys("deny", &config.deny)?;

        let max_age = match config.max_age {
            Some(age) => Some(age.0.as_secs_f64()),
            None if matches!(binding, Binding::Request) => Some(WINDOW),
            None => None,
        };

        Ok(Self {
            allow,
            deny,
            max_age,
            require_payload: config.require_payload,
            mapping,
            origins,
            kind: config.kind.unwrap_or(HTTP_AUTH_KIND),
            binding,
            single_use,
            cache: VerifiedCache::keep(setup),
            curve: Secp256k1::verification_only(),
            points: setup.loader.keep(&setup.name, || Cache::new(MAX_POINTS)),
        })
    }

    pub async fn verify(
        &self,
        request: &RequestContext<'_>,
        text: &str,
        body_source: &mut dyn BodySource,
    ) -> Result<Proof, Refusal> {
        if matches!(self.binding, Binding::Origin)
            && let Some(known) = self.cache.get(text)
        {
            self.ensure_fresh(request, known.signed_at)
                .map_err(known.identity.naming())?;
            return Ok(known.identity.into());
        }
        Box::pin(self.check(request, text, body_source)).await
    }

    pub fn mock_identity(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let named = claims["pubkey"].as_str().unwrap_or_default();
        self.identify(pubkey(named).unwrap_or_else(|_| named.into()), None)
    }

    /// An event that is refused for anything else still has its signature verified, to name its
    /// signer. That costs no more than a fresh forgery would.
    async fn check(
        &self,
        request: &RequestContext<'_>,
        text: &str,
        body_source: &mut dyn BodySource,
    ) -> Result<Proof, Refusal> {
        let event = decode_event(text)?;
        let outcome = self.check_event(request, text, &event, body_source).await;

        outcome.map_err(|refusal| {
            if refusal.reason == Reason::BadSignature || !self.is_genuine(&event) {
                return refusal;
            }
            refusal.of(self.mapping.holder_of(&Identity {
                principal: event.pubkey.to_hex(),
                ..self.mapping.blank()
            }))
        })
    }

    /// The body is read only after the signature.
    async fn check_event(
        &self,
        request: &RequestContext<'_>,
        text: &str,
        event: &Event,
        body_source: &mut dyn BodySource,
    ) -> Result<Proof, Refusal> {
        if event.kind.as_u16() != self.kind {
            let detail = format!("the event's kind is not {}", self.kind);
            return Err(Reason::WrongKind.because(detail));
        }

        let signed_at = event.created_at.as_secs() as f64;
        self.ensure_fresh(request, signed_at)?;
        self.ensure_names_request(request, event)?;
        Reason::BadSignature.unless(
            self.is_genuine(event),
            "the event's id or signature does not verify",
        )?;

        // Anyone can sign an event, and it is held for as long as the body is waited for.
        if text.len() > USUAL_EVENT && !matches!(self.binding, Binding::Origin) {
            body_source.hold(PARSED_PER_BYTE * text.len())?;
        }

        let signer = event.pubkey.to_hex();
        let too_old_at = self.max_age.map(|age| signed_at + age + 1.0);
        let identity = match &self.binding {
            Binding::Origin => {
                let identity = self.identify(signer, too_old_at)?;
                let known = ReusableEvent {
                    identity: identity.clone(),
                    signed_at,
                };
                self.cache.insert(text, known);
                identity
            }
            Binding::Request => {
                // The window bounds the event's use, not the life of a connection that it opened.
                let identity = self.identify(signer, None)?;
                self.check_payload(request, event, body_source).await?;
                identity
            }
            Binding::Tags(rules) => {
                let identity = self.identify(signer, self.expiration(event)?)?;
                identity.ensure_current(request.now)?;
                rules.check(request, event, body_source).await?;
                identity
            }
        };

        // By signature: two signings of one request in one second have the same id.
        let replay_guard = self.single_use.as_ref().map(|table| {
            let signature = event.sig.to_string();
            table
                .replay_guard(signature.as_bytes(), too_old_at.unwrap_or(f64::MAX))
                .issued(Some(signed_at), Duration::from_secs_f64(WINDOW))
                .with_grace(self.max_age)
        });
        Ok(Proof {
            identity,
            replay_guard,
        })
    }

    /// Checks the tags that say where the event may be used.
    fn ensure_names_request(&self, request: &RequestContext, event: &Event) -> Result<(), Refusal> {
        let tag = |name| self.tag(event, name).map(Option::unwrap_or_default);
        match self.binding {
            Binding::Origin => ExpectedUrl::root(&self.origins).check(request, tag("u")?),
            Binding::Request => {
                ExpectedUrl::of(request, &self.origins).check(request, tag("u")?)?;
                check_method(request, tag("method")?)
            }
            Binding::Tags(_) => tag_rules::check_servers(request, event, &self.origins),
        }
    }

    /// No event is good for ever: without `max_age`, it must say when it expires.
    fn expiration(&self, event: &Event) -> Result<Option<f64>, Refusal> {
        let expiration = tag_rules::expiration(event)?;
        Reason::MissingClaim.unless(
            expiration.is_some() || self.max_age.is_some(),
            "the event has no expiration tag",
        )?;
        Ok(expiration)
    }

    /// The `payload` tag is the SHA-256 of the body, in hex (NIP-98).
    async fn check_payload(
        &self,
        request: &RequestContext<'_>,
        event: &Event,
        body_source: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let Some(signed) = self.tag(event, "payload")? else {
            let may_lack_it = !self.require_payload || request.head.length == Some(0);
            return Reason::WrongPayload.unless(may_lack_it, "the event has no payload tag");
        };

        let digest = hex::encode(request.body_digest(body_source).await?);
        Reason::WrongPayload.unless(
            signed.eq_ignore_ascii_case(&digest),
            "the payload tag is not the SHA-256 of the body",
        )
    }

    /// A tag's value. Strict mode refuses a repeated tag; otherwise the last one counts.
    fn tag<'e>(&self, event: &'e Event, name: &str) -> Result<Option<&'e str>, Refusal> {
        let mut value = None;
        for tag in event.tags.iter().filter(|tag| tag.kind() == name) {
            if value.is_some() && matches!(self.binding, Binding::Request) {
                return Err(Reason::MalformedCredential.because("the event repeats a tag"));
            }
            value = Some(tag.content().unwrap_or_default());
        }
        Ok(value)
    }

    /// Whether the id is the event's (NIP-01), and the signer signed that id (BIP-340).
    fn is_genuine(&self, event: &Event) -> bool {
        let known = self.points.get(&event.pubkey);
        if !event.verify_id() {
            return false;
        }
        let Some(point) = known.or_else(|| event.pubkey.xonly().ok()) else {
            return false;
        };

        let signature = schnorr::Signature::from_byte_array(event.sig.to_bytes());
        let verified = self
            .curve
            .verify_schnorr(&signature, event.id.as_bytes(), &point);
        if verified.is_err() {
            return false;
        }

        if known.is_none() {
            self.points.insert(event.pubkey, point);
        }
        true
    }

    fn ensure_fresh(&self, request: &RequestContext, signed_at: f64) -> Result<(), Refusal> {
        if matches!(self.binding, Binding::Origin) && self.max_age.is_none() {
            return Ok(());
        }

        let age = request.now.seconds().floor() - signed_at;
        if self.max_age.is_some_and(|max_age| age > max_age) {
            let detail = format!("the event was signed {} ago", roughly(age));
            return Err(Reason::Expired.because(detail));
        }
        if age < -WINDOW {
            let detail = format!("the event is dated {} ahead", roughly(age));
            return Err(Reason::NotYetValid.because(detail));
        }
        Ok(())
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

/// Clients differ on the alphabet (RFC 4648 §4 and §5) and on padding, so any is taken.
fn decode_event(text: &str) -> Result<Event, Refusal> {
    let malformed = || Reason::MalformedCredential.because("this is not a Nostr event in base64");
    let json = STANDARD_NO_PAD_INDIFFERENT
        .decode(text)
        .or_else(|_| URL_SAFE_NO_PAD_INDIFFERENT.decode(text))
        .map_err(|_| malformed())?;
    serde_json::from_slice(&json).map_err(|_| malformed())
}

fn check_method(request: &RequestContext, signed: &str) -> Result<(), Refusal> {
    let sent = request.head.method;
    if !signed.eq_ignore_ascii_case(sent.as_str()) {
        let detail = format!("method tag is {}, expected {sent}", quote(signed));
        return Err(Reason::WrongSignedMethod.because(detail));
    }

    let mut overrides = request.head.overridden_methods();
    Reason::WrongSignedMethod.unless(
        overrides.all(|method| method.as_ref() == Some(sent)),
        "a method override header names a method that was not signed",
    )
}
