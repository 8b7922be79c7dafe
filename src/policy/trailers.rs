//! Which trailer fields go on, in each direction (RFC 9110 §6.5).
//!
//! A request's trailers come after every check, and some backends merge them into the headers. So
//! no trailer passes that could stand in for a header which the gateway sets, removes or judges.

use http::HeaderName;

use super::exchange::Exchange;
use crate::config::ShortOrTable;
use crate::request::{is_method_override, reads_as};

/// These route, authenticate or qualify a request, or say how its content is read, and so must be
/// known before the content (RFC 9110 §6.5.1).
const HEAD_ONLY: [&str; 11] = [
    "authorization",
    "cache-control",
    "content-encoding",
    "content-range",
    "content-type",
    "cookie",
    "destination",
    "max-forwards",
    "origin",
    "range",
    "referer",
];
const HEAD_ONLY_PREFIXES: [&str; 3] = ["if-", "sec-", "x-forwarded-"];

impl Exchange<'_> {
    /// Whether a client's trailer goes on to the backend.
    pub fn passes_trailer(&self, name: &str) -> bool {
        let headers = self.request.head.headers;
        let resembles = |other: &str| reads_as(name, other);

        let validate = self.policy.keys.validate.as_ref();
        let has_header_schema = validate
            .and_then(ShortOrTable::table)
            .is_some_and(|validate| validate.headers.is_some());
        let is_judged = has_header_schema
            || is_method_override(name)
            || self
                .gateway
                .read_headers
                .iter()
                .map(HeaderName::as_str)
                .any(resembles);
        let adds_to_header = headers.names().any(resembles);

        self.passes(name) && !(is_head_only(name) || is_judged || adds_to_header)
    }

    /// Whether a backend's field that is not in its final head goes on to the client: a trailer, or
    /// a header of a 1xx response.
    pub fn returns_aside(&self, name: &str) -> bool {
        self.returns(name) && !self.policy.response_edits.touches(name)
    }
}

fn is_head_only(name: &str) -> bool {
    let starts_as = |prefix: &&str| {
        let start = name.get(..prefix.len());
        start.is_some_and(|start| reads_as(start, prefix))
    };
    HEAD_ONLY.iter().any(|known| reads_as(name, known)) || HEAD_ONLY_PREFIXES.iter().any(starts_as)
}
