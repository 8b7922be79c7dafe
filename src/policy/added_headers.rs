//! The headers that authenticators add to a response, whoever made it.
//!
//! A cookie among them is one caller's, but does not stop a shared cache from keeping the response
//! (RFC 9111 §7.3). So such a response is made private.

use http::HeaderName;
use http::header::{CACHE_CONTROL, SET_COOKIE};

use super::exchange::Exchange;
use crate::base::headers::{HeaderField, HeaderList};
use crate::config::ConfigHeaderName;
use crate::request::{HeaderSink, tokens};

impl Exchange<'_> {
    /// As [`Self::response_headers`], for a request that has `added` some.
    #[cold]
    pub(super) fn response_headers_with<'f>(
        &self,
        added: &HeaderList,
        status: http::StatusCode,
        headers: &HeaderList,
        sent: impl Iterator<Item = HeaderField<'f>>,
        out: &mut impl HeaderSink,
    ) {
        if added.contains_key(SET_COOKIE) {
            let mut private = Private {
                out,
                caching: HeaderList::new(),
            };
            self.policy_headers(status, headers, sent, &mut private);
            private.finish();
        } else {
            self.policy_headers(status, headers, sent, out);
        }

        for field in added.fields() {
            out.copy(field);
        }
    }
}

/// Passes on every header but those that might let a shared cache keep the response.
struct Private<'o, S> {
    out: &'o mut S,
    caching: HeaderList,
}

impl<S: HeaderSink> Private<'_, S> {
    /// What is said to the browser's own cache still holds.
    fn finish(self) {
        let mut value = b"private".to_vec();
        for directive in tokens(&self.caching, CACHE_CONTROL) {
            if is_for_browsers(directive) {
                value.extend_from_slice(b", ");
                value.extend_from_slice(directive);
            }
        }
        self.out.add(&CACHE_CONTROL, &value);
    }

    fn holds_back(&mut self, name: &str, value: &[u8]) -> bool {
        if name == CACHE_CONTROL {
            self.caching.add(&CACHE_CONTROL, value);
            return true;
        }
        // A cache that knows one of these prefers it to `Cache-Control` (RFC 9213 §2.2).
        name.ends_with("-cache-control")
            || matches!(
                name,
                "surrogate-control" | "edge-control" | "x-accel-expires"
            )
    }
}

impl<S: HeaderSink> HeaderSink for Private<'_, S> {
    fn copy(&mut self, field: HeaderField<'_>) {
        if !self.holds_back(field.name, field.value().as_bytes()) {
            self.out.copy(field);
        }
    }

    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        if !self.holds_back(name.as_str(), value) {
            self.out.add(name, value);
        }
    }

    fn add_configured(&mut self, name: &ConfigHeaderName, value: &[u8]) {
        if !self.holds_back(name.0.as_str(), value) {
            self.out.add_configured(name, value);
        }
    }
}

/// RFC 9111 §5.2.2, and RFC 8246.
fn is_for_browsers(directive: &[u8]) -> bool {
    let directive = directive.to_ascii_lowercase();
    directive.starts_with(b"max-age=")
        || matches!(
            &directive[..],
            b"no-store" | b"no-cache" | b"no-transform" | b"must-revalidate" | b"immutable"
        )
}
