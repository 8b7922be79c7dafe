//! What a request's head must meet before any route is looked for. The server, `explain` and
//! `test` all apply it.

use http::Method;

use super::limits::{MAX_HEADERS, MAX_URL};
use crate::base::headers::HeaderList;
use crate::envelope::{Reason, Refusal};

/// For a head that did not come as HTTP/1 text, which is measured as it is read.
pub fn check_head_size(
    target: &[u8],
    headers: &HeaderList,
    max_head: usize,
) -> Result<(), Refusal> {
    let size = target.len() + headers.size();
    Reason::HeadTooLarge.unless(
        size <= max_head && headers.len() <= MAX_HEADERS,
        "The request's head is too large, or has more than 256 headers",
    )
}

/// What neither parser refuses, and we do.
pub fn check_request_line(method: &Method, target: &[u8]) -> Result<(), Refusal> {
    let malformed = Reason::MalformedRequest;
    Reason::UrlTooLong.unless(target.len() <= MAX_URL, "The URL is longer than 16 KiB")?;
    malformed.unless(method != Method::CONNECT, "CONNECT is not supported")?;

    // Some backends read a method in any case, and routes do not.
    let is_upper_case = !method
        .as_str()
        .bytes()
        .any(|byte| byte.is_ascii_lowercase());
    malformed.unless(is_upper_case, "The method must be in upper case")?;

    let starts_with = |prefix: &str| {
        let start = target.get(..prefix.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
    };
    malformed.unless(
        ["/", "http://", "https://"].into_iter().any(starts_with),
        "The path must start with a slash",
    )
}
