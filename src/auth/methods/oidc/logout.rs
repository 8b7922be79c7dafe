//! Ends a session here, and then at the provider (OpenID Connect RP-Initiated Logout §2).

use http::StatusCode;
use http::header::{ORIGIN, REFERER};
use url::Url;

use super::page::{Next, explained, page, redirect};
use super::party::RelyingParty;
use super::session::Session;
use crate::auth::credential::read_credential;
use crate::base::headers::HeaderList;
use crate::envelope::{Reason, Refusal};
use crate::request::{Reply, RequestContext};

/// A longer ID token would make a URL that servers refuse. `client_id` then names the client alone.
const MAX_HINT: usize = 6 << 10;

/// The standard header, then older browsers', Turbo's and Next.js's. Turbo fetches a link as soon
/// as the pointer rests on it.
const PREFETCH_HEADERS: [&str; 6] = [
    "sec-purpose",
    "purpose",
    "x-purpose",
    "x-moz",
    "x-sec-purpose",
    "next-router-prefetch",
];

impl RelyingParty {
    pub async fn logout(&self, request: &RequestContext<'_>) -> Result<Reply, Refusal> {
        if !is_meant(request.head.headers, &self.origin) {
            let refusal = Reason::Csrf.because("You are not signed out until you confirm it here.");
            return Err(explained(refusal, "Sign out?", Next::Confirm("Sign out")));
        }

        let cookie = read_credential(request, self.cookies.session_source());
        let session = cookie
            .ok()
            .flatten()
            .and_then(|text| self.sealer.open::<Session>(&text));
        self.cookies.remove_session(request);

        let home = self.home();
        let onward = || Next::Link("Continue", &home);
        let metadata = self
            .provider
            .metadata(request)
            .map_err(|refusal| explained(refusal, "Signed out of this site only", onward()))?;
        if let Some(Session {
            refresh_token: Some(token),
            ..
        }) = &session
        {
            self.provider.revoke(request, &metadata, token).await;
        }

        let end_session = metadata
            .end_session
            .and_then(|url| self.end_session_url(url, session));
        Ok(match (end_session, &self.post_logout_url) {
            (Some(url), _) => redirect(StatusCode::SEE_OTHER, url.as_str()),
            (None, Some(url)) => redirect(StatusCode::SEE_OTHER, url),
            // To go home would sign the browser straight in again.
            (None, None) => page(
                StatusCode::OK,
                "Signed out",
                "You may still be signed in at your identity provider.",
                onward(),
            ),
        })
    }

    /// Cognito has its own name for where to go next, and shows an error without it.
    fn end_session_url(&self, mut url: Url, session: Option<Session>) -> Option<Url> {
        url.query_pairs_mut()
            .append_pair("client_id", &self.provider.client_id);
        if is_cognito(&self.provider.issuer) {
            url.query_pairs_mut()
                .append_pair("logout_uri", self.post_logout_url.as_ref()?);
            return Some(url);
        }

        let hint = session
            .map(|session| session.id_token)
            .filter(|token| token.len() <= MAX_HINT);
        let back = self.post_logout_url.iter();

        url.query_pairs_mut()
            .extend_pairs(hint.map(|token| ("id_token_hint", token)))
            .extend_pairs(back.map(|url| ("post_logout_redirect_uri", url)));
        Some(url)
    }
}

fn is_cognito(issuer: &str) -> bool {
    let host = issuer.split('/').nth(2).unwrap_or_default();
    host.contains("cognito-idp.") && host.ends_with(".amazonaws.com")
}

/// Whether the user or one of our pages asked, and not another site, an image or a prefetch.
fn is_meant(headers: &HeaderList, origin: &str) -> bool {
    let is_embedded = headers
        .get("sec-fetch-dest")
        .is_some_and(|kind| kind != "document" && kind != "empty");
    let is_prefetch = PREFETCH_HEADERS
        .iter()
        .any(|name| headers.contains_key(*name));
    if is_embedded || is_prefetch {
        return false;
    }
    if let Some(site) = headers.get("sec-fetch-site") {
        return site == "same-origin" || site == "none";
    }

    let Some(sender) = headers.get(ORIGIN).or(headers.get(REFERER)) else {
        return true;
    };
    let sender = sender.as_ascii().and_then(|text| Url::parse(text).ok());
    sender.is_some_and(|url| url.origin().ascii_serialization() == origin)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_pages_sign_out_unasked() {
        for (name, value, expected) in [
            ("user-agent", "curl", true),
            ("sec-fetch-site", "none", true),
            ("sec-fetch-site", "same-site", false),
            ("sec-fetch-dest", "image", false),
            ("sec-purpose", "prefetch", false),
            ("origin", "http://app.test", true),
            ("origin", "null", false),
            ("referer", "http://app.test/page", true),
            ("referer", "http://app.test.other.test/", false),
        ] {
            let headers = HeaderList::of(&[(name, value)]);
            assert_eq!(is_meant(&headers, "http://app.test"), expected, "{value}");
        }
    }
}
