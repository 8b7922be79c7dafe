//! Access tokens that only the holder of a key may use, by DPoP (RFC 9449) or by a client
//! certificate (RFC 8705).
//!
//! A method verifies its token as ever, and then asks [`Binding::check`], on every request. Nothing
//! that is decided here may be cached with the token.

mod config;
mod confirmation;
mod proof;
mod replay;
mod target;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

pub use self::config::{BindingKeys, BindingMode, DpopConfig};
use self::confirmation::Confirmation;
use self::proof::ProofRules;
pub use self::replay::UsedProofs;
use super::forwarded_certificate::{ForwardedConfig, with_client_chain};
use super::identity::Identity;
use super::offer::{BindingOffer, DPOP, is_dpop_scheme};
use super::setup::Setup;
use crate::config::{ConfigError, KeyPath, Source};
use crate::envelope::{Reason, Refusal};
use crate::observe;
use crate::request::{RequestContext, StepResult};
use crate::tls::ClientChain;

/// What one authenticator does about a token's `cnf` claim.
pub enum Binding {
    /// With whether the log has said so, which outlives a reload.
    Ignored(Arc<AtomicBool>),
    Checked(Box<Checker>),
}

pub struct Checker {
    offer: BindingOffer,
    proofs: ProofRules,
    used_proofs: UsedProofs,
    forwarded_cert: Option<ForwardedConfig>,
    /// The `binding` key.
    at: KeyPath,
}

impl Binding {
    /// Where bindings are checked, the DPoP scheme joins the token's `sources`.
    pub fn compile(
        setup: &mut Setup,
        keys: BindingKeys,
        sources: &mut Vec<Source>,
    ) -> Result<Self, ConfigError> {
        if keys.mode == BindingMode::Ignore {
            keys.ensure_none_is_idle(setup)?;
            let was_logged = setup.loader.keep(("cnf", &setup.name), AtomicBool::default);
            return Ok(Self::Ignored(was_logged));
        }

        let proofs = ProofRules::compile(setup, keys.dpop)?;
        let used_proofs = UsedProofs::compile(setup, keys.dpop)?;
        if let Some(forwarded) = keys.forwarded_cert {
            let header = (setup.at.key("forwarded_cert"), forwarded.header.0.clone());
            setup.facts.proxy_headers.push(header);
        }

        // Before `header:Authorization`, which would take the scheme for a part of the token.
        if !sources.iter().any(is_dpop_scheme) {
            let reads_whole_header =
                |source: &Source| matches!(source, Source::Header(_)) && source.is_authorization();
            let place = sources.iter().position(reads_whole_header);
            sources.insert(place.unwrap_or(sources.len()), Source::Scheme(DPOP.into()));
        }

        let mut listeners = setup.listeners.iter();
        let offer = BindingOffer {
            algorithms: proofs.algorithms.clone(),
            takes_certificates: keys.forwarded_cert.is_some()
                || listeners.any(|listener| listener.request_client_cert),
            is_required: keys.mode == BindingMode::Require,
        };
        setup.facts.summary.push(offer.describe().into());
        setup.facts.binding = Some(offer.clone());

        Ok(Self::Checked(Box::new(Checker {
            offer,
            proofs,
            used_proofs,
            forwarded_cert: keys.forwarded_cert.clone(),
            at: setup.at.key("binding"),
        })))
    }

    pub fn used_proofs(&self) -> Option<&UsedProofs> {
        match self {
            Self::Checked(checker) => Some(&checker.used_proofs),
            Self::Ignored(_) => None,
        }
    }

    /// Passes if the request's sender may use `token`, which has proved `identity`.
    pub async fn check(
        &self,
        request: &RequestContext<'_>,
        token: &str,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let Some(checker) = self.checker(request, identity) else {
            return Ok(());
        };

        let confirmation = checker.confirmation(identity)?;
        let is_sent_as_dpop = request.authorization(DPOP).one().as_deref() == Some(token);
        if let Some(thumbprint) = confirmation.certificate {
            checker.check_certificate(request, thumbprint)?;
        }

        match (confirmation.key, is_sent_as_dpop) {
            (None, false) => Ok(()),
            (None, true) => Err(Reason::UnboundToken
                .because("the token is sent as DPoP, but is not bound to a DPoP key")),
            // RFC 9449 §7.2.
            (Some(_), false) => Err(Reason::WrongBinding
                .because("the token is bound to a key, and must be sent as Authorization: DPoP")),
            (Some(key), true) => Box::pin(checker.check_proof(request, token, key, identity)).await,
        }
    }

    /// A stand-in is taken to hold what its claims are bound to, if any real caller could.
    pub fn check_mock(
        &self,
        request: &RequestContext<'_>,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let Some(checker) = self.checker(request, identity) else {
            return Ok(());
        };

        let confirmation = checker.confirmation(identity)?;
        if confirmation.is_bound() {
            let text = "the stand-in is taken to hold what its token is bound to";
            checker.trace(request, StepResult::Note, text);
        }
        Ok(())
    }

    /// `None` where bindings are ignored, which is reported if this token has one.
    fn checker(&self, request: &RequestContext, identity: &Identity) -> Option<&Checker> {
        match self {
            Self::Checked(checker) => Some(checker),
            Self::Ignored(was_logged) => {
                report_ignored(was_logged, request, identity);
                None
            }
        }
    }
}

impl Checker {
    /// What the token is bound to, unless that rules it out for every sender.
    fn confirmation<'i>(&self, identity: &'i Identity) -> Result<Confirmation<'i>, Refusal> {
        let confirmation = Confirmation::read(&identity.claims)
            .map_err(|error| Reason::WrongBinding.because(error.to_string()))?;

        Reason::UnboundToken.unless(
            confirmation.is_bound() || !self.offer.is_required,
            "the token has no cnf claim, and a binding is required",
        )?;
        Reason::WrongBinding.unless(
            confirmation.certificate.is_none() || self.offer.takes_certificates,
            "the token is bound to a certificate, and no listener asks for one",
        )?;
        Ok(confirmation)
    }

    /// RFC 8705 §3. The certificate's issuer and dates play no part (§6.2).
    fn check_certificate(&self, request: &RequestContext, bound_to: &str) -> Result<(), Refusal> {
        let refuse = |detail| Err(Reason::WrongBinding.because(detail));
        let forwarded = self.forwarded_cert.as_ref();
        let shown = with_client_chain(request, forwarded, ClientChain::proven_thumbprint)?;

        match shown.map(|proven| proven.map(|digest| URL_SAFE_NO_PAD.encode(digest))) {
            None => refuse("the token is bound to a certificate, and the client showed none"),
            Some(None) => refuse("the client's certificate has a key that cannot be verified"),
            Some(Some(thumbprint)) if thumbprint != bound_to => {
                refuse("the token is bound to another certificate than the client's")
            }
            Some(Some(_)) => {
                let text = "the client holds the token's certificate";
                self.trace(request, StepResult::Passed, text);
                Ok(())
            }
        }
    }

    async fn check_proof(
        &self,
        request: &RequestContext<'_>,
        token: &str,
        bound_to: &str,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let proof = self.proofs.verify(request, token).map_err(|error| {
            Reason::InvalidProof.because(format!("the DPoP proof is refused: {error}"))
        })?;
        Reason::WrongBinding.unless(
            proof.thumbprint == bound_to,
            "the token is bound to another key than the DPoP proof's",
        )?;

        self.used_proofs.spend(request, &proof, identity).await?;
        let text = "the DPoP proof is for this request, and by the token's key";
        self.trace(request, StepResult::Passed, text);
        Ok(())
    }

    fn trace(&self, request: &RequestContext, result: StepResult, text: &str) {
        request.trace("binding", result, || (text.into(), Some(self.at.clone())));
    }
}

fn report_ignored(was_logged: &AtomicBool, request: &RequestContext, identity: &Identity) {
    const MESSAGE: &str = "a bound token passes with no proof that its sender holds the key";
    if !identity.is_bound() {
        return;
    }

    if request.dry_run.is_some() {
        let at = KeyPath::top("auth").key(&identity.auth);
        request.trace("binding", StepResult::Note, || (MESSAGE.into(), Some(at)));
    } else if !was_logged.load(Ordering::Relaxed) && !was_logged.swap(true, Ordering::Relaxed) {
        observe::warn(MESSAGE)
            .text("auth", &identity.auth)
            .text("help", "set binding = \"check\" to check the cnf claim")
            .send();
    }
}
