//! The errors that are known by their headers.
//!
//! A client chooses its request's headers. So no rule rests on them alone, or anyone could ask for
//! any error unwrapped.

use http::header::{ACCEPT, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderName, Method};

use super::{BackendError, Protocol};
use crate::base::headers::HeaderList;

/// Media types that only one protocol uses. One that ends in `*` stands for all that start so.
const MEDIA_TYPES: [(&str, Protocol); 12] = [
    // GraphQL over HTTP, "Media Types".
    ("application/graphql-response+json", Protocol::GraphQl),
    // RFC 7644 §8.1.
    ("application/scim+json", Protocol::Scim),
    // SOAP 1.2 (RFC 3902).
    ("application/soap+xml", Protocol::Soap),
    // Smithy, "AWS JSON 1.0 protocol" and "AWS JSON 1.1 protocol".
    ("application/x-amz-json-*", Protocol::Aws),
    // The Connect protocol, "Streaming-Response".
    ("application/connect+*", Protocol::Connect),
    // gRPC's PROTOCOL-HTTP2 and PROTOCOL-WEB.
    ("application/grpc*", Protocol::Grpc),
    // A `google.rpc.Status` in binary, as in OTLP/HTTP, "Failures".
    ("application/x-protobuf", Protocol::GoogleStatus),
    // Kubernetes API Concepts, "Alternate representations of resources".
    ("application/vnd.kubernetes.protobuf", Protocol::Kubernetes),
    // gitprotocol-http(5), "Smart Server Response".
    ("application/x-git-*", Protocol::Git),
    // The Git LFS Batch API, "Response Errors".
    ("application/vnd.git-lfs+json", Protocol::GitLfs),
    // The HTML Standard §9.2, which MCP's Streamable HTTP uses.
    ("text/event-stream", Protocol::EventStream),
    // JSON-RPC over HTTP, "HTTP Header".
    ("application/json-rpc", Protocol::JsonRpc),
];

/// Response headers that only one protocol's servers send. They also mark the answer to a HEAD.
const MARKS: [(&str, Protocol); 4] = [
    // The S3 API, "Common Response Headers".
    ("x-amz-request-id", Protocol::Aws),
    // Smithy, "AWS restJson1 protocol" and "Smithy RPC v2 CBOR protocol".
    ("x-amzn-errortype", Protocol::Aws),
    ("smithy-protocol", Protocol::Aws),
    // The Docker Registry HTTP API V2, "API Version Check".
    ("docker-distribution-api-version", Protocol::OciRegistry),
];

pub fn recognise(error: &BackendError) -> Option<Protocol> {
    let media_type = media_type(error.headers);

    for (known, protocol) in MEDIA_TYPES {
        let fits = match known.strip_suffix('*') {
            Some(start) => media_type.starts_with(start),
            None => media_type == known,
        };
        if fits {
            return Some(protocol);
        }
    }
    for (name, protocol) in MARKS {
        if error.headers.contains_key(name) {
            return Some(protocol);
        }
    }

    match media_type.as_str() {
        // Any application behind AWS's own gateways has this header, so it counts only where there
        // is no body to go by.
        _ if error.method == Method::HEAD && error.headers.contains_key("x-amzn-requestid") => {
            Some(Protocol::Aws)
        }
        "text/html" | "application/xhtml+xml" if wants_page(error.request_headers) => {
            Some(Protocol::Browser)
        }
        // git shows its user a plain-text error, line by line.
        "text/plain" | "" if is_git_request(error) => Some(Protocol::Git),
        // A fault with attachments (SOAP MTOM §3.2).
        "multipart/related"
            if lower_case(error.headers, CONTENT_TYPE).contains("application/xop+xml") =>
        {
            Some(Protocol::Soap)
        }
        _ => None,
    }
}

/// Whether a header says what is wrong with the credential, so that the error needs no body
/// (RFC 6750 §3, RFC 9449 §7.1).
pub fn is_challenge(error: &BackendError) -> bool {
    error.status.is_client_error() && error.headers.contains_key(WWW_AUTHENTICATE)
}

/// Whether the request is a navigation (Fetch Metadata §2.2). Browsers say so only to a secure
/// origin, but they always put HTML first in a navigation's `Accept` (the Fetch Standard,
/// "document `Accept` header value"). So does Turbo, which navigates by script.
fn wants_page(request: &HeaderList) -> bool {
    let navigates = request
        .get("sec-fetch-mode")
        .is_some_and(|mode| mode == "navigate");
    let accept = lower_case(request, ACCEPT);
    let first_choice = accept.split(',').next().unwrap_or_default().trim();

    navigates
        || matches!(
            first_choice,
            "text/html" | "application/xhtml+xml" | "text/vnd.turbo-stream.html"
        )
}

/// The URLs of gitprotocol-http(5), "Smart Clients".
fn is_git_request(error: &BackendError) -> bool {
    const SERVICES: [&str; 3] = ["git-upload-pack", "git-receive-pack", "git-upload-archive"];

    let service = if error.path.ends_with("/info/refs") {
        error.query.and_then(|query| query.strip_prefix("service="))
    } else {
        error.path.rsplit('/').next()
    };
    service.is_some_and(|service| SERVICES.contains(&service))
}

/// In lower case and without its parameters (RFC 9110 §8.3.1). It is empty if there is none.
fn media_type(headers: &HeaderList) -> String {
    let content_type = lower_case(headers, CONTENT_TYPE);
    let media_type = content_type.split(';').next().unwrap_or_default();
    media_type.trim().into()
}

fn lower_case(headers: &HeaderList, name: HeaderName) -> String {
    match headers.get(name) {
        Some(value) => String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase(),
        None => String::new(),
    }
}
