//! Trailer fields, and the headers that ask for them and announce them (RFC 9110 §6.5).

use http::HeaderName;
use http::header::{TE, TRAILER};

use crate::base::headers::HeaderList;
use crate::request::{HeaderSink, nominated, tokens};
use crate::transport::limits::MAX_HEADERS;

/// Whether a request says that its sender reads trailers (RFC 9110 §10.1.4).
pub fn are_accepted(request: &HeaderList) -> bool {
    tokens(request, TE).any(|token| token.eq_ignore_ascii_case(b"trailers"))
}

/// Restates a head's `Trailer` header (RFC 9110 §6.6.2), with only the names that will go on.
pub fn announce(head: &HeaderList, passes: impl Fn(&str) -> bool, out: &mut impl HeaderSink) {
    if !head.contains_key(TRAILER) {
        return;
    }

    let nominated = nominated(head);
    let goes_on = |name: HeaderName| !nominated.has_trailer(name.as_str()) && passes(name.as_str());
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
    head: &HeaderList,
    trailers: Option<&HeaderList>,
    passes: impl Fn(&str) -> bool,
) -> Option<Box<HeaderList>> {
    let trailers = trailers?;
    let nominated = nominated(head);

    let mut kept = HeaderList::new();
    for field in trailers.fields() {
        if !nominated.has_trailer(field.name) && passes(field.name) {
            kept.push(field);
        }
    }
    (!kept.is_empty()).then(|| kept.into())
}
