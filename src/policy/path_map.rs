//! The public path and the backend's, which differ by `strip_prefix` or `rewrite`.
//!
//! A server's base path comes before the backend's path, and is no part of it here.

use http::HeaderName;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::exchange::Exchange;
use super::route::Route;
use crate::envelope::Refusal;
use crate::request::{HeaderSink, StepResult, path};

static X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// What would end a path that stands in a list or among a cookie's attributes. A prefix can hold
/// these, since its parameters are the client's text.
pub const SEPARATORS: &AsciiSet = &CONTROLS.add(b',').add(b';').add(b' ').add(b'"');

impl Route {
    /// The backend's path for a public one that this route matches.
    pub(super) fn backend_path(&self, public: &str) -> Result<String, Refusal> {
        let policy = &self.policy;
        match &policy.rewrite {
            Some(rewrite) => {
                let allows_slashes = policy.keys.encoded_slashes == Some(true);
                rewrite.apply(&self.pattern, public, allows_slashes)
            }
            None => Ok(strip(public, policy.strip_segments).into()),
        }
    }

    /// What the first server of the route's upstream puts before each path.
    pub fn upstream_base_path(&self) -> &str {
        let upstream = self
            .policy
            .upstream
            .as_ref()
            .and_then(|choice| choice.named().first().copied());
        let server = upstream.and_then(|upstream| upstream.servers.first());
        server.map_or("", |server| &server.base_path)
    }

    /// A public path that this route's mapping turns into `backend`, with or without the upstream's
    /// base path. A parameter that `backend` does not give is `filler`.
    pub fn public_example(&self, backend: &str, filler: &str) -> Option<String> {
        let unbased = backend.strip_prefix(self.upstream_base_path());
        let backend = unbased
            .filter(|rest| rest.starts_with('/'))
            .unwrap_or(backend);

        let filled = self.pattern.fill(|_| Some(filler))?;
        match &self.policy.rewrite {
            Some(rewrite) => rewrite.reverse(&self.pattern, backend, &filled),
            None => Some(
                [
                    path::split_after(&filled, self.policy.strip_segments).0,
                    backend,
                ]
                .concat(),
            ),
        }
    }
}

/// The prefix is whole segments that the route's pattern starts with.
fn strip(public: &str, segments: usize) -> &str {
    if segments == 0 {
        return public;
    }
    match path::split_after(public, segments) {
        (_, "") => "/",
        (_, rest) => rest,
    }
}

impl Exchange<'_> {
    pub(super) fn rewrite_path(&mut self) -> Result<(), Refusal> {
        let (Some(route), Some(_)) = (self.route, &self.policy.rewrite) else {
            return Ok(());
        };

        match route.backend_path(self.request.head.path) {
            Ok(rewritten) => {
                self.trace("rewrite", StepResult::Passed, || rewritten.clone());
                self.rewritten_path = Some(rewritten.into());
                Ok(())
            }
            Err(refusal) => self.judge("rewrite", Err(refusal), ""),
        }
    }

    /// Of the request itself.
    pub(super) fn backend_path(&self) -> &str {
        match &self.rewritten_path {
            Some(rewritten) => rewritten,
            None => strip(self.request.head.path, self.policy.strip_segments),
        }
    }

    /// What the client has before the backend's path: a trusted proxy's prefix, and then what
    /// `strip_prefix` removes.
    pub(super) fn public_prefix(&self) -> String {
        let (stripped, _) = path::split_after(self.request.head.path, self.policy.strip_segments);
        [self.request.client.prefix, stripped].concat()
    }

    pub(super) fn add_forwarded_prefix(&self, out: &mut impl HeaderSink) {
        let policy = self.policy;
        if policy.strip_segments == 0 {
            return;
        }

        let mut mapped = policy.keys.forward_headers.iter().flatten();
        let is_set_by_hand = policy.request_edits.touches(X_FORWARDED_PREFIX.as_str())
            || mapped.any(|(name, _)| name.0 == X_FORWARDED_PREFIX);
        if !is_set_by_hand {
            let prefix = utf8_percent_encode(&self.public_prefix(), SEPARATORS).to_string();
            out.add(&X_FORWARDED_PREFIX, prefix.as_bytes());
        }
    }
}
