//! A request's head, whichever HTTP version or command brought it.

use http::Method;
use http::header::{CONTENT_TYPE, UPGRADE};

use super::client::Peer;
use super::headers::{reads_as, tokens};
use crate::base::headers::HeaderList;

/// Headers by which some frameworks let a request stand for another method.
const METHOD_OVERRIDES: [&str; 3] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

/// What is known of a request before its body.
pub struct RequestHead<'a> {
    pub method: &'a Method,
    /// `Host` or `:authority`, as sent.
    pub authority: &'a str,
    /// As sent, so still percent-encoded.
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub headers: &'a HeaderList,
    /// The body's length, if it is known beforehand.
    pub length: Option<u64>,
    pub peer: &'a Peer,
}

impl RequestHead<'_> {
    pub fn is_grpc(&self) -> bool {
        self.headers
            .get(CONTENT_TYPE)
            .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
    }

    /// Whether it opens a WebSocket (RFC 6455 §4.1).
    pub fn is_websocket(&self) -> bool {
        self.method == Method::GET
            && self.length == Some(0)
            && tokens(self.headers, UPGRADE).any(|token| token.eq_ignore_ascii_case(b"websocket"))
    }

    /// The methods that override headers name; `None` for one that is no method.
    pub fn overridden_methods(&self) -> impl Iterator<Item = Option<Method>> {
        let fields = self.headers.fields();
        let named = fields.filter(|field| is_method_override(field.name));
        named.map(|field| Method::from_bytes(&field.value().as_bytes().to_ascii_uppercase()).ok())
    }
}

pub fn is_method_override(name: &str) -> bool {
    METHOD_OVERRIDES.iter().any(|known| reads_as(name, known))
}
