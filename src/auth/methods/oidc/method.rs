//! The OIDC method, as the rest of the gateway sees it.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use serde_json::Value;

use super::config::OidcConfig;
use super::page::{Next, explanation, is_page_load};
use super::party::RelyingParty;
use super::session::Resumed;
use crate::auth::access_token::TokenVerifier;
use crate::auth::credential::read_credential;
use crate::auth::identity::Identity;
use crate::auth::method::{AuthMethod, MethodConfig, Outcome};
use crate::auth::setup::{Loaded, Setup};
use crate::auth::verified::VerifiedCache;
use crate::base::sha256;
use crate::config::{Changes, ConfigError, Source};
use crate::envelope::{Reason, Refusal};
use crate::request::{BodySource, Reply, RequestContext};

impl MethodConfig for OidcConfig {
    const WARNINGS: &[&str] = &["plaintext-login"];

    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
        let party = RelyingParty::compile(setup, self)?;
        let cache = VerifiedCache::keep(setup);
        Ok(Box::new(Oidc { party, cache }))
    }

    fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes) {
        let Self {
            client_id,
            client_secret,
            client_auth,
            redirect_url,
            session_secret,
            session_lifetime,
            request_scopes,
            request_params,
            logout_path,
            post_logout_url,
            ca,
            timeout,
            issuer: _,
            algorithms: _,
            require: _,
            require_present: _,
            principal: _,
            roles: _,
            roles_separator: _,
            scopes: _,
            empty_scopes: _,
            tenant: _,
            tenant_match: _,
            grant: _,
            error_codes: _,
        } = self;
        self.as_jwt().compare_with(&old.as_jwt(), loaded, changes);

        // These are compared as loaded, and not by where they are kept.
        changes.harmless("client_id", &old.client_id, client_id);
        changes.harmless("session_secret", &old.session_secret, session_secret);
        changes.harmless("ca", &old.ca, ca);

        let is_no_longer = self.lifetime() <= old.lifetime();
        changes.wider_unless(
            "session_lifetime",
            &old.session_lifetime,
            session_lifetime,
            is_no_longer,
        );
        // Each may change who signs in, or with what claims.
        changes.must_stay("request_scopes", &old.request_scopes, request_scopes);
        changes.must_stay("request_params", &old.request_params, request_params);
        // A path that the gateway no longer answers falls to a route.
        changes.must_stay("redirect_url", &old.redirect_url, redirect_url);
        changes.must_stay("logout_path", &old.logout_path, logout_path);

        changes.harmless("client_secret", &old.client_secret, client_secret);
        changes.harmless("client_auth", &old.client_auth, client_auth);
        changes.harmless("post_logout_url", &old.post_logout_url, post_logout_url);
        changes.harmless("timeout", &old.timeout, timeout);
    }
}

struct Oidc {
    party: RelyingParty,
    /// By the cookie's digest. An entry serves until its identity expires.
    cache: VerifiedCache<Arc<Identity>>,
}

impl Oidc {
    async fn open(
        &self,
        request: &RequestContext<'_>,
        cookie: &str,
        digest: [u8; 32],
    ) -> Result<Arc<Identity>, Refusal> {
        match self.party.resume(request, cookie).await {
            Ok(Resumed::Current(identity)) => {
                self.cache.insert(digest, identity.clone());
                Ok(identity)
            }
            Ok(Resumed::Refreshed(identity)) => Ok(identity),
            // The session outlasts an outage.
            Err(refusal) if refusal.reason.status().is_server_error() => Err(refusal),
            Err(refusal) => {
                self.party.cookies.remove_session(request);
                Err(self.with_login(request, refusal))
            }
        }
    }

    /// Sends a page load to the provider.
    fn with_login(&self, request: &RequestContext<'_>, refusal: Refusal) -> Refusal {
        if !is_page_load(&request.head) {
            return refusal;
        }
        match self.party.begin_login(request) {
            Ok(redirect) => refusal.with_reply(redirect),
            // Where a login is optional, one who has none is still admitted.
            Err(outage) if refusal.reason == Reason::NoCredential => {
                let (title, home) = ("Sign-in is not available", self.party.home());
                let detail = format!("no session cookie was sent, and {}", outage.detail);
                let page = explanation(&outage, title, Next::Link("Try again", &home));
                Reason::NoCredential.because(detail).with_reply(page)
            }
            Err(outage) => outage,
        }
    }
}

impl AuthMethod for Oidc {
    fn sources(&self) -> &[Source] {
        &self.party.cookies.sources
    }

    fn forwards_credentials(&self) -> bool {
        false
    }

    fn owns_cookies(&self) -> bool {
        true
    }

    fn challenge(&self) -> &'static str {
        "OIDC"
    }

    fn authenticate<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        _: &'a mut dyn BodySource,
    ) -> LocalBoxFuture<'a, Result<Outcome, Refusal>> {
        Box::pin(async move {
            let Some(cookie) = read_credential(request, self.party.cookies.session_source())?
            else {
                if !is_page_load(&request.head) {
                    return Ok(Outcome::Absent);
                }
                let refusal = Reason::NoCredential.because("no session cookie was sent");
                return Err(self.with_login(request, refusal));
            };

            let digest = sha256(cookie.as_bytes());
            let identity = match self.cache.get(digest) {
                Some(identity) if identity.ensure_current(request.now).is_ok() => identity,
                _ => Box::pin(self.open(request, &cookie, digest)).await?,
            };
            Ok(Outcome::Valid(identity.into()))
        })
    }

    fn mock_identity<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        claims: &'a Value,
    ) -> LocalBoxFuture<'a, Result<Arc<Identity>, Refusal>> {
        Box::pin(self.party.verifier.mock_identity(request, claims))
    }

    fn answer<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
    ) -> LocalBoxFuture<'a, Result<Reply, Refusal>> {
        let (logout, path) = (&self.party.logout_path, request.head.path);
        if logout == path || logout.strip_prefix(request.client.prefix) == Some(path) {
            Box::pin(self.party.logout(request))
        } else {
            Box::pin(self.party.callback(request))
        }
    }
}
