//! Keeps from the backend the credentials that are not to be forwarded.

use std::sync::Arc;

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderName, HeaderValue};

use super::exchange::Exchange;
use crate::auth::{Authenticator, is_credential_cookie};
use crate::config::Source;
use crate::request::HeaderSink;

impl Exchange<'_> {
    pub(super) fn withholds_header(&self, name: &HeaderName) -> bool {
        self.withheld().any(|source| match source {
            Source::Header(withheld) => withheld == name,
            source => *source == Source::Bearer && name == AUTHORIZATION,
        })
    }

    pub(super) fn withholds_query_pair(&self, pair: &str) -> bool {
        self.withheld().any(|source| {
            let Source::Query(name) = source else {
                return false;
            };
            form_urlencoded::parse(pair.as_bytes()).any(|(sent, _)| sent == **name)
        })
    }

    /// As one line, since HTTP/2 clients send each cookie as a field of its own.
    pub(super) fn forward_cookies(&self, out: &mut impl HeaderSink) {
        let withheld = |pair: &[u8]| {
            let name = pair
                .split(|byte| *byte == b'=')
                .next()
                .unwrap_or(pair)
                .trim_ascii();
            self.withheld().any(
                |source| matches!(source, Source::Cookie(withheld) if is_credential_cookie(name, withheld)),
            )
        };

        let lines = self
            .request
            .head
            .headers
            .get_all(COOKIE)
            .into_iter()
            .map(HeaderValue::as_bytes);
        let all = lines.collect::<Vec<_>>().join(&b"; "[..]);
        let kept = all
            .split(|byte| *byte == b';')
            .filter(|pair| !withheld(pair))
            .collect::<Vec<_>>()
            .join(&b';');
        if !kept.is_empty() {
            out.add(&COOKIE, kept.trim_ascii());
        }
    }

    /// Where the credentials are that the backend must not see. `Authorization` may carry another's
    /// credential, so it is withheld only if it is what this authenticator passed.
    fn withheld(&self) -> impl Iterator<Item = &Source> {
        let applies = |(auth, source): &&(Arc<Authenticator>, Source)| {
            let mut passed = self
                .caller
                .identities()
                .chain(self.disregarded.identities());
            !source.is_authorization()
                || (passed.any(|identity| identity.auth == auth.name)
                    && auth
                        .method
                        .sources()
                        .iter()
                        .find_map(|sent| self.read(sent).one())
                        == self.read(source).one())
        };
        self.policy
            .withheld
            .iter()
            .filter(applies)
            .map(|(_, source)| source)
    }
}
