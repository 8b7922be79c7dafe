//! A login: the redirect to the provider, and the callback (OpenID Connect Core §3.1.2).
//!
//! `state` holds the page to return to, so that a browser's cookies stay small however long its
//! URLs are. The login's cookie holds a secret, which binds `state` to that browser (RFC 9700 §4.7.1).
//! The PKCE verifier comes of that secret, and so is in no URL.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::id_token::Occasion;
use super::page::{Next, explained, redirect};
use super::party::RelyingParty;
use super::seal::{Sealed, random};
use crate::base::sha256;
use crate::config::Source;
use crate::envelope::{Reason, Refusal};
use crate::request::{Extracted, Reply, RequestContext};

/// How long a person has at the provider.
const LOGIN_SECONDS: f64 = 30.0 * 60.0;
/// Sealed, this is under 4,000 bytes. Keycloak drops a longer `state`.
const MAX_TARGET: usize = 2560;
const NOT_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

#[derive(Serialize, Deserialize)]
struct State {
    /// Names the login's cookie.
    id: String,
    /// In Unix seconds.
    expires: f64,
    /// RFC 7636 §4.2.
    challenge: String,
    /// The path and the query that were first asked for.
    target: String,
}

impl Sealed for State {
    const PURPOSE: &str = "state";
}

/// What a login's secret stands for. Neither value reveals the secret, or the other.
struct Proofs {
    verifier: String,
    nonce: String,
}

impl Proofs {
    fn of(secret: &str) -> Self {
        Self {
            verifier: digest(&format!("verifier {secret}")),
            nonce: digest(&format!("nonce {secret}")),
        }
    }

    fn challenge(&self) -> String {
        digest(&self.verifier)
    }
}

impl RelyingParty {
    pub fn begin_login(&self, request: &RequestContext<'_>) -> Result<Reply, Refusal> {
        let mut url = self.provider.metadata(request)?.authorization;
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &self.provider.client_id)
            .append_pair("redirect_uri", &self.redirect_url)
            .extend_pairs(&self.params)
            .append_pair("code_challenge_method", "S256");
        // `explain` and `test` may have no secret to seal with.
        if request.dry_run.is_some() {
            return Ok(redirect(StatusCode::FOUND, url.as_str()));
        }

        let secret = URL_SAFE_NO_PAD.encode(random::<32>()?);
        let proofs = Proofs::of(&secret);
        let state = State {
            id: format!("{}{:05}", request.now.unix.as_millis(), fastrand::u16(..)),
            expires: request.now.seconds().ceil() + LOGIN_SECONDS,
            challenge: proofs.challenge(),
            target: target(request),
        };

        url.query_pairs_mut()
            .append_pair("code_challenge", &state.challenge)
            .append_pair("nonce", &proofs.nonce)
            .append_pair("state", &self.sealer.seal(&state)?);
        let mut reply = redirect(StatusCode::FOUND, url.as_str());
        self.cookies
            .set_login(request, &mut reply, &state.id, &secret, LOGIN_SECONDS);
        Ok(reply)
    }

    pub async fn callback(&self, request: &RequestContext<'_>) -> Result<Reply, Refusal> {
        let state = parameter(request, "state").one();
        let state = state.and_then(|text| self.sealer.open::<State>(&text));
        // After the origin, not even `//host` can name another (RFC 9700 §4.11.1).
        let target = state.as_ref().map_or("/", |state| &state.target);
        let back = format!("{}{target}", self.origin);

        let outcome = match &state {
            Some(state) => self.finish_login(request, state).await,
            None => {
                Err(Reason::LoginFailed.because("This is no answer to a login that began here."))
            }
        };
        match outcome {
            Ok(()) => Ok(redirect(StatusCode::SEE_OTHER, &back)),
            Err(refusal) => Err(explained(
                refusal,
                "Sign-in did not succeed",
                Next::Link("Try again", &back),
            )),
        }
    }

    async fn finish_login(
        &self,
        request: &RequestContext<'_>,
        state: &State,
    ) -> Result<(), Refusal> {
        let failed = Reason::LoginFailed;
        let secret = self.cookies.take_login(request, &state.id);
        failed.unless(
            request.now.seconds() < state.expires,
            "This login took too long.",
        )?;

        let proofs = secret.map(|secret| Proofs::of(&secret));
        let Some(proofs) = proofs.filter(|proofs| proofs.challenge() == state.challenge) else {
            return Err(failed.because(
                "This login is already over, began in another browser or at another address, or cookies are blocked.",
            ));
        };

        // RFC 9207 §2.4, which holds for errors too.
        let is_from_issuer = match parameter(request, "iss") {
            Extracted::One(named) => named == self.provider.issuer,
            Extracted::Absent => !self.provider.metadata(request)?.sends_issuer,
            Extracted::Unclear => false,
        };
        let error = parameter(request, "error");
        // An error admits nobody, so it is still shown if it merely leaves its issuer out.
        if error != Extracted::Absent
            && (is_from_issuer || parameter(request, "iss") == Extracted::Absent)
        {
            return Err(denial(error.one()));
        }
        failed.unless(
            is_from_issuer,
            "This answer is not from the provider that was asked.",
        )?;

        let Some(code) = parameter(request, "code").one() else {
            return Err(failed.because("The provider's answer has no code."));
        };
        let redeemed = self
            .provider
            .redeem(request, &code, &proofs.verifier, &self.redirect_url);
        let Some(tokens) = redeemed.await? else {
            return Err(
                failed.because("The provider refused the code, which may be used or too old.")
            );
        };

        let occasion = Occasion::Login {
            nonce: &proofs.nonce,
            max_age: self.max_age,
        };
        self.begin_session(request, &tokens, occasion).await
    }
}

/// RFC 6749 §4.1.2.1. Whoever makes a link chooses the description, so only a plain code is repeated.
fn denial(code: Option<Cow<str>>) -> Refusal {
    let is_plain = |code: &&str| {
        code.len() <= 64
            && code
                .bytes()
                .all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
    };
    let code = code.as_deref().filter(is_plain).unwrap_or("an error");
    Reason::LoginDenied.because(format!("The provider answered {code}."))
}

fn parameter<'r>(request: &'r RequestContext<'_>, name: &str) -> Extracted<'r> {
    request.read(&Source::Query(name.into()))
}

/// What is too long loses its query, and then its path.
fn target(request: &RequestContext<'_>) -> String {
    let path = format!("{}{}", request.client.prefix, request.head.path);
    let whole = request.head.query.map(|query| format!("{path}?{query}"));

    let candidates = whole.iter().chain([&path]);
    candidates
        .map(|text| utf8_percent_encode(text, NOT_IN_URLS).to_string())
        .find(|text| text.starts_with('/') && text.len() <= MAX_TARGET)
        .unwrap_or_else(|| "/".into())
}

fn digest(text: &str) -> String {
    URL_SAFE_NO_PAD.encode(sha256(text.as_bytes()))
}
