//! The headers in which a service tells of the caller. A backend gets them from that service, or
//! not at all.

use http::HeaderName;
use http::header::AUTHORIZATION;

use super::compiled::Policy;
use super::exchange::Exchange;
use super::gateway::Gateway;
use super::header_edits::ensure_free;
use super::identity_token::IDENTITY_TOKEN;
use super::upstream_choice::UpstreamChoice;
use crate::auth::{header_of_claim, may_describe_caller};
use crate::config::{ConfigError, Loader, Source};
use crate::request::{HeaderSink, reads_as};

impl Gateway {
    pub(super) fn check_copied_headers(&self, loader: &Loader) -> Result<(), ConfigError> {
        for auth in self.authenticators.values() {
            let answer = auth.facts.answer_headers.iter();
            for (at, name) in answer.flat_map(|headers| &headers.copied) {
                ensure_free(loader, at, name, &self.config.headers)?;
                loader.ensure(
                    self.token_issuer.is_none() || *name != IDENTITY_TOKEN,
                    at,
                    format!("the gateway sets `{name}` itself; see [identity_token]"),
                )?;
            }
        }
        Ok(())
    }

    /// Every header of an answer that the config names, as a claim or as a copy.
    pub fn list_answered_headers(&self) -> Vec<HeaderName> {
        let mut names = Vec::new();
        for auth in self.authenticators.values() {
            if let Some(headers) = &auth.facts.answer_headers {
                names.extend_from_slice(&headers.claimed);
                names.extend(headers.copied.iter().map(|(_, name)| name.clone()));
            }
        }

        for policy in self.routes().iter().map(|route| &route.policy) {
            let mut authenticators = policy.authenticators.iter();
            if !authenticators.any(|auth| auth.facts.answer_headers.is_some()) {
                continue;
            }
            for source in policy.sources_of_claims() {
                if let Source::Claim(path) = source {
                    names.extend(header_of_claim(path));
                }
            }
        }
        names
    }
}

impl Policy {
    /// The sources of the keys that may read a claim.
    fn sources_of_claims(&self) -> impl Iterator<Item = &Source> {
        let limits = self.late_limits.iter().map(|limit| &limit.config);
        let upstream = match &self.upstream {
            Some(UpstreamChoice::Split(split)) => split.sticky.as_ref(),
            choice => choice.as_ref().and_then(UpstreamChoice::source),
        };

        let counted = limits.flat_map(|limit| limit.by.iter().chain(&limit.tier));
        self.forwarded_sources().chain(counted).chain(upstream)
    }
}

impl Exchange<'_> {
    /// Whether the answer that admitted the request gives this header of the client's another
    /// value. A backend may trust such a header although the config does not name it.
    pub(super) fn contradicts_answer(&self, sent: &str) -> bool {
        let identities = self.caller.identities();
        let answers = identities.filter(|identity| identity.copied_headers.is_some());
        let mut claims = answers
            .filter_map(|identity| identity.claims.as_object())
            .flatten();

        claims.any(|(name, value)| {
            let mut lines = self.request.head.headers.get_all(sent).peekable();
            reads_as(sent, name)
                && sent != AUTHORIZATION
                && may_describe_caller(name)
                // A trailer has no line in the head, and its value is not known here.
                && (lines.peek().is_none()
                    || !lines.all(|line| value.as_str().is_some_and(|value| line == value)))
        })
    }

    /// The route's own headers win over a copy, and the principal's over another member's of `all`.
    pub(super) fn add_copied_headers(&self, out: &mut impl HeaderSink) {
        let answers = || {
            let identities = self.caller.identities();
            identities.filter_map(|identity| identity.copied_headers.as_deref())
        };

        for (place, copies) in answers().enumerate() {
            for copy in copies {
                let mapped = self.policy.keys.forward_headers.as_ref();
                let mut earlier = answers().take(place).flatten();
                let is_taken = self.policy.request_edits.touches(copy.name.0.as_str())
                    || mapped.is_some_and(|mapped| mapped.contains_key(&copy.name))
                    || earlier.any(|other| other.name == copy.name);
                if !is_taken {
                    out.add_configured(&copy.name, &copy.value);
                }
            }
        }
    }
}
