//! A DPoP proof, and the checks of RFC 9449 §4.3 that need no memory of earlier ones.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use super::config::DpopConfig;
use super::target::Target;
use crate::auth::offer::DPOP;
use crate::auth::setup::Setup;
use crate::base::clock::roughly;
use crate::base::sha256;
use crate::config::ConfigError;
use crate::envelope::quote;
use crate::jose::{JwtAlgorithm, SelfSigned, SelfSignedError};
use crate::request::RequestContext;

/// The largest RSA key and its signature take 4 KiB, and the longest URL 22 KiB.
const MAX_PROOF: usize = 32 << 10;

/// What one authenticator demands of a proof.
pub struct ProofRules {
    pub algorithms: Vec<JwtAlgorithm>,
    /// In seconds.
    window: f64,
    origins: Vec<String>,
}

/// A proof that was made for this request and its token, by whoever holds its key.
pub struct DpopProof {
    /// Of its key.
    pub thumbprint: String,
    /// Its `jti`.
    pub id: String,
    /// Its `iat`.
    pub made: f64,
}

#[derive(Debug, thiserror::Error)]
pub enum ProofError {
    #[error("the request has no DPoP header")]
    Missing,
    #[error("the request has more than one")]
    Several,
    #[error("it is longer than 32 KiB")]
    TooLong,
    #[error(transparent)]
    NotGenuine(#[from] SelfSignedError),
    #[error("its `typ` is not dpop+jwt")]
    WrongType,
    #[error("its `{0}` is missing, or of the wrong type")]
    MissingClaim(&'static str),
    #[error("it is for the method {0}")]
    WrongMethod(String),
    #[error("it is for {signed}, expected {expected}")]
    WrongUrl { signed: String, expected: String },
    #[error("it was made {} ago", roughly(*.0))]
    TooOld(f64),
    #[error("it is dated {} ahead", roughly(*.0))]
    Early(f64),
    #[error("it has expired")]
    Expired,
    #[error("its `ath` is not the hash of this token")]
    WrongToken,
}

impl ProofRules {
    pub fn compile(setup: &mut Setup, config: &DpopConfig) -> Result<Self, ConfigError> {
        let at = setup.at.key("dpop");
        let algorithms = config.algorithms.to_vec();
        setup.loader.ensure(
            !algorithms.is_empty() && !algorithms.iter().any(|alg| alg.uses_secret()),
            &at.key("algorithms"),
            "a proof is signed with a private key: list ES, EdDSA, PS or RS algorithms",
        )?;
        setup.loader.positive(&at.key("window"), config.window)?;

        let mut origins = Vec::new();
        for origin in config.origins.iter() {
            origins.push(setup.loader.origin(&at.key("origins"), origin)?);
        }

        Ok(Self {
            algorithms,
            window: config.window.0.as_secs_f64(),
            origins,
        })
    }

    pub fn verify(&self, request: &RequestContext, token: &str) -> Result<DpopProof, ProofError> {
        let SelfSigned {
            header,
            claims,
            thumbprint,
        } = SelfSigned::verify(&only_header(request)?, &self.algorithms)?;
        if !header["typ"].as_str().is_some_and(is_proof_type) {
            return Err(ProofError::WrongType);
        }

        let method = text(&claims, "htm")?;
        if method != request.head.method {
            return Err(ProofError::WrongMethod(quote(method)));
        }
        self.check_url(request, text(&claims, "htu")?)?;

        let token_hash = URL_SAFE_NO_PAD.encode(sha256(token.as_bytes()));
        if text(&claims, "ath")? != token_hash {
            return Err(ProofError::WrongToken);
        }

        Ok(DpopProof {
            thumbprint,
            id: text(&claims, "jti")?.into(),
            made: self.check_times(&claims, request.now.seconds())?,
        })
    }

    fn check_url(&self, request: &RequestContext, signed: &str) -> Result<(), ProofError> {
        let target = Target::of(request, &self.origins);
        if target.is_named_by(signed) {
            return Ok(());
        }

        // A log never holds a query's values.
        let before_query = signed.split(['?', '#']).next().unwrap_or_default();
        Err(ProofError::WrongUrl {
            signed: quote(before_query),
            expected: quote(&target.to_string()),
        })
    }

    /// Returns when the proof was made. A proof needs no `exp` or `nbf`, but is held to them.
    fn check_times(&self, claims: &Value, now: f64) -> Result<f64, ProofError> {
        let time = |name| match claims.get(name) {
            None => Ok(None),
            Some(time) => (time.as_f64().map(Some)).ok_or(ProofError::MissingClaim(name)),
        };
        let made = time("iat")?.ok_or(ProofError::MissingClaim("iat"))?;
        let start = time("nbf")?.map_or(made, |not_before| not_before.max(made));

        if now - made > self.window {
            return Err(ProofError::TooOld(now - made));
        }
        if start - now > self.window {
            return Err(ProofError::Early(start - now));
        }
        if time("exp")?.is_some_and(|expires| expires <= now) {
            return Err(ProofError::Expired);
        }
        Ok(made)
    }
}

fn only_header<'r>(request: &RequestContext<'r>) -> Result<Cow<'r, str>, ProofError> {
    let mut lines = request.head.headers.get_all(DPOP);
    match (lines.next(), lines.next()) {
        (None, _) => Err(ProofError::Missing),
        (_, Some(_)) => Err(ProofError::Several),
        (Some(line), None) if line.as_bytes().len() > MAX_PROOF => Err(ProofError::TooLong),
        (Some(line), None) => Ok(String::from_utf8_lossy(line.as_bytes())),
    }
}

/// A media type, in any case and perhaps in full (RFC 7515 §4.1.9).
fn is_proof_type(name: &str) -> bool {
    name.eq_ignore_ascii_case("dpop+jwt") || name.eq_ignore_ascii_case("application/dpop+jwt")
}

fn text<'c>(claims: &'c Value, name: &'static str) -> Result<&'c str, ProofError> {
    let text = claims[name].as_str().filter(|text| !text.is_empty());
    text.ok_or(ProofError::MissingClaim(name))
}
