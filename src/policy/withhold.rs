//! Keeps from the backend the credentials that are not to be forwarded.

use std::borrow::Cow;
use std::cell::LazyCell;

use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};

use super::exchange::Exchange;
use crate::auth::{
    Authenticator, DPOP, cookie_name, cookie_parts_read, is_cookie_part, is_credential_cookie,
    is_dpop_scheme,
};
use crate::base::headers::{FieldValue, HeaderField, HeaderList};
use crate::config::Source;
use crate::request::{HeaderSink, tokens};

impl Exchange<'_> {
    pub(super) fn withholds_header(&self, name: &str) -> bool {
        self.withholds(|source| match source {
            Source::Header(withheld) => name == withheld,
            // A proof is of no use without its token.
            source if is_dpop_scheme(source) && name.eq_ignore_ascii_case(DPOP) => true,
            source => source.is_authorization() && name == AUTHORIZATION,
        })
    }

    pub(super) fn withholds_query_pair(&self, pair: &str) -> bool {
        self.withholds(|source| {
            let Source::Query(name) = source else {
                return false;
            };
            form_urlencoded::parse(pair.as_bytes()).any(|(sent, _)| sent == **name)
        })
    }

    /// As one line, since HTTP/2 clients send each cookie as a field of its own.
    pub(super) fn forward_cookies(&self, out: &mut impl HeaderSink) {
        let lines = self.request.head.headers.get_all(COOKIE);
        let mut lines = lines.map(FieldValue::as_bytes);
        let mut all = Cow::from(lines.next().unwrap_or_default());
        for line in lines {
            all.to_mut().extend(b"; ".iter().chain(line));
        }

        if self.has_credential_cookies() {
            let pairs = all.split(|byte| *byte == b';');
            let mut kept: Vec<_> = pairs.filter(|pair| !self.withholds_cookie(pair)).collect();
            self.drop_unread_parts(&mut kept);
            all = kept.join(&b';').into();
        }
        if !all.is_empty() {
            out.add(&COOKIE, all.trim_ascii());
        }
    }

    fn has_credential_cookies(&self) -> bool {
        let is_cookie = |source: &Source| matches!(source, Source::Cookie(_));
        let mut methods = self.policy.authenticators.iter().map(|auth| &auth.method);
        self.withholds(is_cookie) || methods.any(|method| method.sources().iter().any(is_cookie))
    }

    fn withholds_cookie(&self, pair: &[u8]) -> bool {
        self.withholds(|source| match source {
            Source::Cookie(name) => is_credential_cookie(cookie_name(pair), name),
            _ => false,
        })
    }

    /// A backend that joins a split cookie might take in parts that no authenticator has read.
    /// Browsers keep stale parts, so these are no cause to refuse the request.
    fn drop_unread_parts(&self, pairs: &mut Vec<&[u8]>) {
        let methods = self.policy.authenticators.iter().map(|auth| &auth.method);
        let joined_here = methods.filter(|method| !method.shows_all_cookies());
        for source in joined_here.flat_map(|method| method.sources()) {
            let Source::Cookie(name) = source else {
                continue;
            };

            let read = LazyCell::new(|| cookie_parts_read(&self.request, name));
            pairs.retain(|pair| {
                let sent = cookie_name(pair);
                !is_cookie_part(sent, name) || read.iter().any(|part| part.as_bytes() == sent)
            });
        }
    }

    /// One line of `Sec-WebSocket-Protocol`, less the entries that are credentials.
    pub(super) fn forward_subprotocols(&self, field: HeaderField<'_>, out: &mut impl HeaderSink) {
        let entries = field.value().as_bytes().split(|byte| *byte == b',');
        let (withheld, kept): (Vec<_>, Vec<_>) = entries
            .map(<[u8]>::trim_ascii)
            .filter(|entry| !entry.is_empty())
            .partition(|entry| self.withholds(|source| is_entry_of(source, entry)));

        if withheld.is_empty() {
            out.copy(field);
        } else if !kept.is_empty() {
            out.add(&SEC_WEBSOCKET_PROTOCOL, &kept.join(&b", "[..]));
        }
    }

    /// A browser that offered subprotocols fails a handshake that selects none (WebSockets
    /// Standard §2.2). If the backend's `response` selects none, the gateway selects the
    /// credential's own entry: any other would promise a protocol that the backend did not.
    pub(super) fn select_subprotocol(&self, response: &HeaderList, out: &mut impl HeaderSink) {
        let is_selected = response.contains_key(SEC_WEBSOCKET_PROTOCOL)
            || self
                .policy
                .response_edits
                .touches(SEC_WEBSOCKET_PROTOCOL.as_str());
        if is_selected {
            return;
        }

        let is_credential = |entry: &&[u8]| {
            let authenticators = self.policy.authenticators.iter();
            let mut sources = authenticators.flat_map(|auth| auth.method.sources());
            sources.any(|source| is_entry_of(source, entry))
        };
        let mut offered = tokens(self.request.head.headers, SEC_WEBSOCKET_PROTOCOL);
        if let Some(entry) = offered.find(is_credential) {
            out.add(&SEC_WEBSOCKET_PROTOCOL, entry);
        }
    }

    /// Whether some source that `is_meant` holds a credential that the backend must not see.
    fn withholds(&self, is_meant: impl Fn(&Source) -> bool) -> bool {
        self.policy.withheld.iter().any(|(auth, source)| {
            // `Authorization` may carry a credential for someone else, such as the backend.
            is_meant(source) && (!source.is_authorization() || self.was_passed_by(auth, source))
        })
    }

    /// Whether `auth` passed the request on the strength of what `source` holds.
    fn was_passed_by(&self, auth: &Authenticator, source: &Source) -> bool {
        let mut identities = self
            .caller
            .identities()
            .chain(self.disregarded.identities());
        if !identities.any(|identity| identity.auth == auth.name) {
            return false;
        }

        let mut sources = auth.method.sources().iter();
        sources.find_map(|sent| self.read(sent).one()) == self.read(source).one()
    }
}

/// Whether `source` reads this entry of `Sec-WebSocket-Protocol`.
fn is_entry_of(source: &Source, entry: &[u8]) -> bool {
    matches!(source, Source::Subprotocol(prefix) if entry.starts_with(prefix.as_bytes()))
}
