//! Trailer fields, and the headers that ask for them and announce them (RFC 9110 §6.5).

use std::collections::HashSet;

use http::header::{CONNECTION, TE, TRAILER};
use http::{HeaderMap, HeaderName};

use crate::request::{HeaderSink, tokens};
use crate::transport::limits::MAX_HEADERS;

/// Whether a request says that its sender reads trailers (RFC 9110 §10.1.4).
pub fn are_accepted(request: &HeaderMap) -> bool {
    tokens(request, TE).any(|token| token.eq_ignore_ascii_case(b"trailers"))
}

/// Restates a head's `Trailer` header (RFC 9110 §6.6.2), with only the names that will go on.
pub fn announce(head: &HeaderMap, passes: impl Fn(&HeaderName) -> bool, out: &mut impl HeaderSink) {
    if !head.contains_key(TRAILER) {
        return;
    }

    let per_hop = per_hop(head);
    let goes_on = |name: HeaderName| !per_hop.contains(&name) && passes(&name);
    let names: Vec<_> = tokens(head, TRAILER)
        .take(MAX_HEADERS)
        .filter(|token| HeaderName::from_bytes(token).is_ok_and(goes_on))
        .collect();
    if !names.is_empty() {
        out.add(&TRAILER, &names.join(&b", "[..]));
    }
}

/// The trailers that go on, if any do.
pub fn filter(
    head: &HeaderMap,
    trailers: Option<&HeaderMap>,
    passes: impl Fn(&HeaderName) -> bool,
) -> Option<Box<HeaderMap>> {
    let trailers = trailers?;
    let per_hop = per_hop(head);

    let mut kept = HeaderMap::new();
    for (name, value) in trailers {
        if !per_hop.contains(name) && passes(name) {
            kept.append(name, value.clone());
        }
    }
    (!kept.is_empty()).then(|| kept.into())
}

/// `Connection` may name trailers as well as headers (RFC 9110 §7.6.1).
fn per_hop(head: &HeaderMap) -> HashSet<HeaderName> {
    let names = tokens(head, CONNECTION).map(HeaderName::from_bytes);
    names.flatten().collect()
}
