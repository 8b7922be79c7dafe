//! The webhook method, as the rest of the gateway sees it.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest;
use futures_util::future::LocalBoxFuture;
use serde_json::{Value, json};

use super::config::{WebhookConfig, WebhookScheme};
use super::delivery::{Delivery, Headers};
use super::keys::Keys;
use super::replay::{DeliveryId, Replays};
use crate::auth::identity::Identity;
use crate::auth::mapping::{IdentityMapping, IdentitySources};
use crate::auth::method::{AuthMethod, MethodConfig, Outcome, Proof};
use crate::auth::setup::{Loaded, Setup};
use crate::auth::single_use::SingleUse;
use crate::base::clock::{Now, roughly};
use crate::config::{Changes, ConfigError, ShortOrTable, Source};
use crate::envelope::{Reason, Refusal};
use crate::request::{BodySource, RequestContext};

/// The claim that holds a single-use delivery's id, in hex.
const DELIVERY_CLAIM: &str = "delivery";

impl MethodConfig for WebhookConfig {
    const WARNINGS: &[&str] = &["inline-secret"];

    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
        let Some(scheme) = self.scheme else {
            let message = "a webhook authenticator needs a `scheme`";
            let help = r#"add scheme = "standard" or "stripe" or "github""#;
            return Err(setup.loader.error(setup.at, message).help(help));
        };
        let single_use = SingleUse::compile(setup, self.single_use.as_ref())?;
        self.check_times(setup, single_use.is_some())?;

        Ok(Box::new(Webhook {
            name: setup.name.clone(),
            headers: Headers::of(scheme),
            keys: Arc::new(Keys::load(setup, scheme, &self.secret)?),
            window: self.window().as_secs_f64(),
            remember: self.remember().as_secs_f64(),
            replays: single_use.map(|used| Replays::new(setup, used)),
            mapping: IdentityMapping::compile(setup, &self.common(), IdentitySources::default())?,
            forwards_credentials: self.forward_credentials.unwrap_or(true),
        }))
    }

    fn compare_with(&self, old: &Self, _: &Loaded, changes: &mut Changes) {
        let Self {
            scheme,
            secret,
            window: _,
            single_use,
            remember: _,
            forward_credentials,
            tenant: _,
            tenant_match: _,
            grant: _,
            error_codes: _,
        } = self;

        changes.must_stay("scheme", &old.scheme, scheme);
        // Each secret was told to the setup, by its value or else by where it is kept.
        changes.harmless("secret", &old.secret, secret);

        let (was, is) = (old.window(), self.window());
        changes.wider_unless("window", &was, &is, is < was);
        let (was, is) = (old.remember(), self.remember());
        changes.wider_unless("remember", &was, &is, is > was);

        let was_off = matches!(old.single_use, None | Some(ShortOrTable::Short(false)));
        changes.wider_unless("single_use", &old.single_use, single_use, was_off);
        changes.must_stay(
            "forward_credentials",
            &old.forward_credentials,
            forward_credentials,
        );
    }
}

impl WebhookConfig {
    /// A key that would do nothing is an error, lest it be taken for a protection.
    fn check_times(&self, setup: &Setup, is_single_use: bool) -> Result<(), ConfigError> {
        let is_github = self.scheme == Some(WebhookScheme::Github);
        let (loader, at) = (&*setup.loader, setup.at);

        if let Some(window) = self.window {
            let message = "GitHub signs no time, so no window applies; use `single_use`";
            loader.ensure(!is_github, &at.key("window"), message)?;
            loader.positive(&at.key("window"), window)?;
        }
        if let Some(remember) = self.remember {
            let message = "`remember` is for scheme = \"github\" with `single_use`";
            loader.ensure(is_github && is_single_use, &at.key("remember"), message)?;
            loader.positive(&at.key("remember"), remember)?;
        }
        Ok(())
    }
}

struct Webhook {
    name: Arc<str>,
    headers: Headers,
    keys: Arc<Keys>,
    /// In seconds, as is `remember`.
    window: f64,
    remember: f64,
    replays: Option<Replays>,
    mapping: IdentityMapping,
    forwards_credentials: bool,
}

impl Webhook {
    /// The body is read only once the headers leave nothing to refuse.
    async fn verify(
        &self,
        request: &RequestContext<'_>,
        mut delivery: Delivery,
        body: &mut dyn BodySource,
    ) -> Result<Proof, Refusal> {
        let expires = self.ensure_fresh(&delivery, request.now)?;
        let signed_at = delivery.signed_at.map(|time| time as f64);
        self.keep_checkable(&mut delivery)?;

        let bytes = request.body(body).await?.bytes.clone();
        let cost = self.keys.cost(&delivery, bytes.len());
        let (keys, needs_id) = (self.keys.clone(), self.replays.is_some());
        let check = move || {
            let is_genuine = keys.verify(&delivery, &bytes);
            Reason::BadSignature.unless(is_genuine, "no signature is of this body and secret")?;
            Ok::<_, Refusal>(needs_id.then(|| id_of(&delivery, &bytes)))
        };
        let id = request.hash(body, cost, check).await??;

        let (Some(replays), Some(id)) = (&self.replays, id) else {
            return Ok(self.identify(Value::Null)?.into());
        };
        let mut proof = Proof::from(self.identify(json!({ DELIVERY_CLAIM: hex::encode(id) }))?);
        let guard = replays.guard(&id, expires);
        proof.replay_guard = Some(match signed_at {
            Some(_) => guard
                .issued(signed_at, Duration::from_secs_f64(self.window))
                .with_grace(Some(self.window)),
            None => guard.timeless(),
        });
        Ok(proof)
    }

    /// Returns until when the delivery must be known to `single_use`.
    fn ensure_fresh(&self, delivery: &Delivery, now: Now) -> Result<f64, Refusal> {
        let Some(signed_at) = delivery.signed_at.map(|time| time as f64) else {
            return Ok(now.seconds() + self.remember);
        };

        let age = now.seconds().floor() - signed_at;
        if age > self.window {
            let detail = format!("the delivery was signed {} ago", roughly(age));
            return Err(Reason::Expired.because(detail));
        }
        if age < -self.window {
            let detail = format!("the delivery is dated {} ahead", roughly(age));
            return Err(Reason::NotYetValid.because(detail));
        }
        Ok(signed_at + self.window + 1.0)
    }

    /// Drops the signatures for which there is no key, and refuses a delivery that has no other.
    fn keep_checkable(&self, delivery: &mut Delivery) -> Result<(), Refusal> {
        Reason::KeysUnavailable.unless(
            !self.keys.is_empty(),
            "the secret is not at hand; use a stand-in identity",
        )?;

        let signatures = &mut delivery.signatures;
        signatures.retain(|signature| self.keys.can_check(signature));
        Reason::WrongAlgorithm.unless(
            !signatures.is_empty(),
            "no signature is of the version that the secret is for",
        )
    }

    fn identify(&self, claims: Value) -> Result<Arc<Identity>, Refusal> {
        self.mapping.complete(Identity {
            principal: self.name.to_string(),
            claims,
            ..self.mapping.blank()
        })
    }
}

fn id_of(delivery: &Delivery, body: &[u8]) -> DeliveryId {
    let mut context = digest::Context::new(&digest::SHA256);
    context.update(delivery.prefix.as_bytes());
    context.update(body);

    let mut id = DeliveryId::default();
    id.copy_from_slice(context.finish().as_ref());
    id
}

impl AuthMethod for Webhook {
    fn sources(&self) -> &[Source] {
        &self.headers.signature
    }

    fn compared_sources(&self) -> &[Source] {
        &self.headers.signed
    }

    fn forwards_credentials(&self) -> bool {
        self.forwards_credentials
    }

    fn challenge(&self) -> &'static str {
        "Webhook"
    }

    fn authenticate<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        body: &'a mut dyn BodySource,
    ) -> LocalBoxFuture<'a, Result<Outcome, Refusal>> {
        Box::pin(async move {
            match self.headers.read(request)? {
                Some(delivery) => Ok(Outcome::Valid(self.verify(request, delivery, body).await?)),
                None => Ok(Outcome::Absent),
            }
        })
    }

    fn mock_identity<'a>(
        &'a self,
        _: &'a RequestContext<'_>,
        _: &'a Value,
    ) -> LocalBoxFuture<'a, Result<Arc<Identity>, Refusal>> {
        Box::pin(async { self.identify(Value::Null) })
    }

    fn backend_failed(&self, identity: &Identity) {
        let digits = identity.claims[DELIVERY_CLAIM].as_str().unwrap_or_default();
        if let (Some(replays), Ok(id)) = (&self.replays, hex::FromHex::from_hex(digits)) {
            replays.allow_retry(id);
        }
    }
}
