//! The gateway's own errors, as responses.

use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};

use super::compiled::Policy;
use super::exchange::Exchange;
use super::respond::STACK_HEADERS;
use crate::base::clock::whole_seconds;
use crate::base::headers::HeaderList;
use crate::config::route::Format;
use crate::envelope::{self, Context, Envelope, Reason, Refusal};
use crate::request::{Reply, encode_value, is_proxy_challenge};

impl Exchange<'_> {
    /// A refusal's code, message and status, after the route's `error_codes`.
    pub fn word<'s>(&'s self, refusal: &'s Refusal) -> Envelope<'s> {
        let policy = self.policy;
        let status = match (refusal.reason, &policy.validator) {
            (Reason::SchemaViolation, Some(validator)) if validator.config.status == Some(400) => {
                StatusCode::BAD_REQUEST
            }
            (reason, _) => reason.status(),
        };
        let owner = self.endpoint.map(|endpoint| &endpoint.owner);
        let authenticator = policy.authenticators.iter().chain(owner).find(|auth| {
            refusal.reason.channel() == crate::observe::Channel::Auth
                && Some(&auth.name) == refusal.by.as_ref()
        });
        policy.error_overrides.word(
            refusal,
            authenticator.map(|auth| &auth.error_overrides),
            status,
            policy.errors.reasons,
        )
    }

    /// The whole response to a request that is refused.
    pub fn refusal_reply(&self, refusal: &Refusal) -> Reply {
        if let Some(ready) = &refusal.reply
            && !self.request.head.is_grpc()
        {
            return self.complete_reply(refusal, Reply::clone(ready));
        }

        let envelope = self.word(refusal);
        let mut reply = Reply::empty(envelope.status);
        // Room for a challenge or a wait, a rule for caches and a type.
        reply.headers = HeaderList::with_capacity(4, 128);
        let retry = refusal
            .retry_after
            .map(|wait| (whole_seconds(wait).max(1), self.in_reset_unit(wait)));
        if let Some((seconds, _)) = retry {
            reply.headers.append(&RETRY_AFTER, &seconds.into());
        }
        if refusal.reason == Reason::WrongMethod {
            self.list_allowed_methods(&mut reply);
        }
        self.challenge(refusal, &mut reply);

        if self.request.head.is_grpc() {
            self.word_for_grpc(&envelope, &mut reply);
            return reply;
        }
        reply
            .headers
            .append(&CACHE_CONTROL, &HeaderValue::from_static("no-store"));
        let (id, is_known) = (self.request.id.as_str(), envelope.code.is_some());
        self.policy.enclose(&envelope, id, retry, is_known, reply)
    }

    /// Gives a ready-made reply what every refusal has, unless it has its own: a body, a challenge
    /// and a rule for caches.
    fn complete_reply(&self, refusal: &Refusal, mut reply: Reply) -> Reply {
        let status = reply.status;
        reply
            .headers
            .retain(|name| self.returns(name) || is_proxy_challenge(status, name));
        if reply.body.is_empty() && reply.status == refusal.reason.status() {
            let envelope = self.word(refusal);
            reply.status = envelope.status;
            let (id, is_known) = (self.request.id.as_str(), envelope.code.is_some());
            reply = self.policy.enclose(&envelope, id, None, is_known, reply);
        }

        if !reply.headers.contains_key(WWW_AUTHENTICATE) {
            self.challenge(refusal, &mut reply);
        }
        if !reply.headers.contains_key(CACHE_CONTROL) {
            reply.set(CACHE_CONTROL, "no-store");
        }
        reply
    }

    /// A response of headers alone (gRPC's PROTOCOL-HTTP2, "Trailers-Only").
    fn word_for_grpc(&self, envelope: &Envelope, reply: &mut Reply) {
        let status = envelope::grpc_status(envelope.status).to_string();
        // All but printable ASCII is percent-encoded, and `%` too ("Status-Message").
        let message = encode_value(&envelope.message, false);

        reply.set(CONTENT_TYPE, grpc_content_type(self.request.head.headers));
        reply.set(HeaderName::from_static("grpc-status"), &status);
        reply.set(HeaderName::from_static("grpc-message"), &message);
    }
}

impl Policy {
    /// Gives `reply` the envelope as its body, in the route's format.
    pub(super) fn enclose(
        &self,
        envelope: &Envelope,
        request_id: &str,
        retry: Option<(u64, u64)>,
        known_to_stack: bool,
        mut reply: Reply,
    ) -> Reply {
        let format = self.errors.format;
        let (content_type, body) = envelope::render(
            envelope,
            &Context {
                format,
                request_id,
                retry,
            },
        );
        reply
            .headers
            .insert(&CONTENT_TYPE, &HeaderValue::from_static(content_type));
        if format == Format::Stack && known_to_stack && !matches!(reply.status.as_u16(), 429 | 502)
        {
            reply.set(STACK_HEADERS[0].clone(), &envelope.code_in(format));
        }
        Reply {
            body: body.into(),
            ..reply
        }
    }
}

/// A gRPC-Web client reads only an answer of its own type (gRPC's PROTOCOL-WEB).
fn grpc_content_type(request: &HeaderList) -> &str {
    let sent = request.get(CONTENT_TYPE).and_then(|sent| sent.as_ascii());
    let media_type = sent.unwrap_or_default().split(';').next();
    let media_type = media_type.unwrap_or_default().trim_end();

    // A browser would go by the last of several types, so nothing but one plain name is repeated.
    let is_one_name = media_type
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/+-".contains(&byte));
    match media_type.split('+').next() {
        Some("application/grpc-web" | "application/grpc-web-text") if is_one_name => media_type,
        _ => "application/grpc",
    }
}
