//! A session: what its cookie holds, how long that is believed, and its refresh.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::id_token::{self, Occasion};
use super::party::RelyingParty;
use super::provider::Tokens;
use super::seal::Sealed;
use crate::auth::access_token::TokenVerifier;
use crate::auth::identity::Identity;
use crate::envelope::{Reason, Refusal};
use crate::request::RequestContext;

/// How long a refresh holds if the provider gives neither an ID token nor `expires_in`.
const UNSTATED_SECONDS: f64 = 300.0;
/// An old cookie catches up through the refreshes that are remembered, of which each second may
/// have had one.
const MAX_REFRESHES: usize = 64;

/// Times are in Unix seconds.
#[derive(Serialize, Deserialize)]
pub struct Session {
    /// Verified when it came. It is kept whole, since a logout sends it back.
    pub id_token: String,
    pub refresh_token: Option<String>,
    began: f64,
    /// Until when the provider has vouched for the user.
    due: f64,
}

impl Sealed for Session {
    const PURPOSE: &str = "session";
}

/// Whose a cookie is. The identity expires when the session is next due.
pub enum Resumed {
    Current(Arc<Identity>),
    /// The answer will bring the browser a new cookie.
    Refreshed(Arc<Identity>),
}

impl RelyingParty {
    pub async fn begin_session(
        &self,
        request: &RequestContext<'_>,
        tokens: &Tokens,
        occasion: Occasion<'_>,
    ) -> Result<(), Refusal> {
        let Some(id_token) = &tokens.id_token else {
            return Err(Reason::LoginFailed.because("The provider sent no ID token."));
        };
        let expires = self
            .verify(request, id_token, occasion, tokens.received)
            .await?;

        // Without a way to refresh, the access token's end says nothing of the login.
        let expires_in = tokens.expires_in.filter(|_| tokens.refresh_token.is_some());
        let session = Session {
            id_token: id_token.clone(),
            refresh_token: tokens.refresh_token.clone(),
            began: tokens.received,
            due: due(tokens.received, Some(expires), expires_in),
        };
        self.store(request, &session)
    }

    pub async fn resume(
        &self,
        request: &RequestContext<'_>,
        cookie: &str,
    ) -> Result<Resumed, Refusal> {
        let open = || self.sealer.open::<Session>(cookie);
        let Some(session) = open() else {
            return Err(Reason::BadSignature.because("no session secret opens the cookie"));
        };

        self.go_on(request, session).await.map_err(|refusal| {
            let user = open().and_then(|old| self.verifier.recall(&old.id_token, old.due).ok());
            refusal.of(user.as_deref().map(Identity::holder))
        })
    }

    async fn go_on(
        &self,
        request: &RequestContext<'_>,
        mut session: Session,
    ) -> Result<Resumed, Refusal> {
        let now = request.now.seconds();
        Reason::Expired.unless(now < self.end_of(&session), "the session is over")?;

        for refreshes in 0..=MAX_REFRESHES {
            if now >= session.due {
                session = self.refresh(request, session).await?;
                continue;
            }

            let expires = session.due.min(self.end_of(&session));
            let identity = self.verifier.recall(&session.id_token, expires)?;
            if refreshes == 0 {
                return Ok(Resumed::Current(identity));
            }
            self.store(request, &session)?;
            return Ok(Resumed::Refreshed(identity));
        }
        Err(Reason::Expired.because("the provider's tokens expire as they come"))
    }

    /// OpenID Connect Core §12. What the answer leaves out stays as it was.
    async fn refresh(
        &self,
        request: &RequestContext<'_>,
        old: Session,
    ) -> Result<Session, Refusal> {
        let Some(refresh_token) = &old.refresh_token else {
            return Err(Reason::Expired.because("the ID token has expired"));
        };
        let Some(tokens) = self
            .provider
            .refresh(request, refresh_token, old.due)
            .await?
        else {
            return Err(Reason::Revoked.because("the provider refused to refresh the session"));
        };

        let mut expires = None;
        if let Some(id_token) = &tokens.id_token {
            let previous = self.verifier.recall(&old.id_token, old.due)?;
            let occasion = Occasion::Refresh(&previous.claims);
            expires = Some(
                self.verify(request, id_token, occasion, tokens.received)
                    .await?,
            );
        }

        Ok(Session {
            id_token: tokens.id_token.clone().unwrap_or(old.id_token),
            refresh_token: tokens.refresh_token.clone().or(old.refresh_token),
            began: old.began,
            due: due(tokens.received, expires, tokens.expires_in),
        })
    }

    /// Returns when the token expires.
    async fn verify(
        &self,
        request: &RequestContext<'_>,
        id_token: &str,
        occasion: Occasion<'_>,
        received: f64,
    ) -> Result<f64, Refusal> {
        let identity = self.verifier.verify(request, id_token).await?.identity;
        id_token::check(
            &identity.claims,
            &self.provider.client_id,
            occasion,
            received,
        )
    }

    fn store(&self, request: &RequestContext<'_>, session: &Session) -> Result<(), Refusal> {
        let seconds = self.end_of(session) - request.now.seconds().max(session.began);
        self.cookies
            .set_session(request, &self.sealer.seal(session)?, seconds)
    }

    /// By today's `session_lifetime`, so that shortening it ends older sessions.
    fn end_of(&self, session: &Session) -> f64 {
        let end = session.began + self.lifetime.as_secs_f64();
        match session.refresh_token {
            Some(_) => end,
            None => end.min(session.due),
        }
    }
}

/// When the first of an answer's tokens expires. It is whole, so that it reads back from JSON as the
/// very same number, which names the next refresh.
fn due(received: f64, id_token_expires: Option<f64>, expires_in: Option<f64>) -> f64 {
    let ends = id_token_expires
        .into_iter()
        .chain(expires_in.map(|seconds| received + seconds));
    let first = ends.reduce(f64::min);
    first.unwrap_or(received + UNSTATED_SECONDS).ceil()
}
