//! A client's `traceparent` and `tracestate`, and a backend's gRPC-Web body.

use http::{HeaderName, HeaderValue};

use crate::base::headers::HeaderList;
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
