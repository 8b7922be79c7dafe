//! What an ACME CA answers: its directory, when to renew, and how long to wait.

use std::time::SystemTime;

use http::HeaderValue;

use crate::acme::advice::Window;
use crate::acme::transport::Directory;
use crate::base::printable;
use crate::outbound::parse_retry_after;

pub fn answer(bytes: &[u8]) {
    let _ = Directory::parse(bytes);
    if let Ok(value) = HeaderValue::from_bytes(bytes) {
        parse_retry_after(&value, SystemTime::UNIX_EPOCH);
    }
    if let Some(window) = Window::parse(bytes) {
        assert!((window.start..=window.end).contains(&window.pick(None)));
        let url = window.explanation.unwrap_or_default();
        assert_eq!(printable(&url), url);
    }
}
