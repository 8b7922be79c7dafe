//! A client's `traceparent` and `tracestate`, a backend's gRPC-Web body, and a collector's reply.

use http::{HeaderName, HeaderValue};

use crate::base::headers::HeaderList;
use crate::base::printable;
use crate::otlp::Rejection;
use crate::trace::{TraceParent, context};
use crate::transport::grpc_web::StatusFinder;

pub fn traceparent(bytes: &[u8]) {
    if let Some(parent) = TraceParent::parse(bytes) {
        assert_eq!(TraceParent::parse(&parent.to_bytes()), Some(parent));
    }
}

/// What is carried on is bounded, and is carried whole by the next gateway.
pub fn tracestate(bytes: &[u8]) -> Option<()> {
    let carried = |value: &HeaderValue| {
        let mut headers = HeaderList::new();
        headers.append(&HeaderName::from_static("tracestate"), value);
        context::state_of(&headers)
    };

    let state = carried(&HeaderValue::from_bytes(bytes).ok()?)?;
    assert!(state.len() <= 512);
    assert_eq!(carried(&state), Some(state));
    Some(())
}

/// How a binary body is cut into parts changes nothing.
pub fn grpc_web(body: &[u8]) {
    let find = |is_text, size: usize| {
        let mut finder = StatusFinder::new(is_text);
        body.chunks(size).for_each(|part| finder.feed(part));
        finder.status()
    };

    assert_eq!(find(false, 1), find(false, usize::MAX));
    find(true, 7);
}

/// No more spans are rejected than were sent, and the cause is bounded and safe to print.
pub fn collector_reply(body: &[u8]) {
    const SENT: usize = 512;
    let Rejection { spans, cause } = Rejection::parse(body, SENT);

    assert!(spans <= SENT && cause.len() <= Rejection::MAX_CAUSE);
    assert_eq!(printable(&cause), cause);
}
