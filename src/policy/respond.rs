//! The response as the client receives it. The gateway's own and the backend's take the same way.

use http::header::*;
use http::{Method, StatusCode};

use super::exchange::Exchange;
use super::throttle::LIMIT_HEADERS;
use crate::base::clock::whole_seconds;
use crate::config::route::{Format, UpstreamErrors};
use crate::envelope::{self, Context, Envelope, Reason, Refusal};
use crate::request::{HeaderField, HeaderSink, Reply, is_per_hop, nominated};

pub(super) static STACK_HEADERS: [HeaderName; 3] = [
    HeaderName::from_static("x-stack-known-error"),
    HeaderName::from_static("x-stack-actual-status"),
    HeaderName::from_static("x-stack-request-id"),
];

static SECURITY_HEADERS: [(HeaderName, &str); 4] = [
    (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (X_FRAME_OPTIONS, "DENY"),
    (REFERRER_POLICY, "strict-origin-when-cross-origin"),
    (CONTENT_SECURITY_POLICY, "frame-ancestors 'none'"),
];

impl Exchange<'_> {
    pub fn word<'s>(&'s self, refusal: &'s Refusal) -> Envelope<'s> {
        let policy = self.policy;
        let status = match (refusal.reason, &policy.validator) {
            (Reason::SchemaViolation, Some(validator)) if validator.config.status == Some(400) => {
                StatusCode::BAD_REQUEST
            }
            (reason, _) => reason.status(),
        };
        let authenticator = policy.authenticators.iter().find(|auth| {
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

    pub fn refusal_reply(&self, refusal: &Refusal) -> Reply {
        let envelope = self.word(refusal);
        let mut reply = Reply::empty(envelope.status);
        let retry = refusal
            .retry_after
            .map(|wait| (whole_seconds(wait).max(1), self.in_reset_unit(wait)));
        if let Some((seconds, _)) = retry {
            reply.headers.insert(RETRY_AFTER, seconds.into());
        }
        if refusal.reason == Reason::WrongMethod {
            self.list_allowed_methods(&mut reply);
        }
        self.challenge(refusal, &mut reply);

        if self.request.head.is_grpc() {
            let message = percent_encoding::utf8_percent_encode(
                &envelope.message,
                percent_encoding::CONTROLS,
            );
            reply.set(CONTENT_TYPE, "application/grpc");
            reply.set(
                HeaderName::from_static("grpc-status"),
                &envelope::grpc_status(envelope.status).to_string(),
            );
            reply.set(
                HeaderName::from_static("grpc-message"),
                &message.to_string(),
            );
            return reply;
        }
        reply
            .headers
            .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        self.enclose(&envelope, retry, envelope.code.is_some(), reply)
    }

    /// A backend's status, seen through Stack Auth's override.
    pub fn true_status(&self, status: StatusCode, headers: &HeaderMap) -> StatusCode {
        if status != StatusCode::OK || self.policy.errors.format != Format::Stack {
            return status;
        }
        let actual = headers
            .get(&STACK_HEADERS[1])
            .and_then(|actual| StatusCode::from_bytes(actual.as_bytes()).ok());
        actual.filter(|actual| is_error(*actual)).unwrap_or(status)
    }

    pub fn rewrites(&self, status: StatusCode) -> bool {
        is_error(status)
            && self.policy.errors.upstream == UpstreamErrors::Rewrite
            && !self.request.head.is_grpc()
    }

    /// A backend's error in the route's format. `body` is `None` if it could not be read whole.
    pub fn rewritten(&self, status: StatusCode, headers: &HeaderMap, body: Option<&[u8]>) -> Reply {
        let mut envelope = envelope::lift(
            status,
            headers,
            body.filter(|_| self.request.head.method != Method::HEAD),
        );
        let known = headers.contains_key(&STACK_HEADERS[0])
            || (envelope.code.is_some() && status.is_client_error() && status != 429);
        self.policy.error_overrides.fill(&mut envelope);

        let mut reply = Reply::empty(status);
        let stack = self.policy.errors.format == Format::Stack;
        for (name, value) in headers {
            let is_restated =
                envelope::describes_body(name) || (stack && *name == STACK_HEADERS[0]);
            if self.returns(name) && !is_restated {
                reply.headers.append(name, value.clone());
            }
        }
        self.enclose(&envelope, None, known && envelope.code.is_some(), reply)
    }

    fn enclose(
        &self,
        envelope: &Envelope,
        retry: Option<(u64, u64)>,
        known_to_stack: bool,
        mut reply: Reply,
    ) -> Reply {
        let format = self.policy.errors.format;
        let (content_type, body) = envelope::render(
            envelope,
            &Context {
                format,
                request_id: self.request.id.as_str(),
                retry,
            },
        );
        reply
            .headers
            .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        if format == Format::Stack && known_to_stack && !matches!(reply.status.as_u16(), 429 | 502)
        {
            reply.set(STACK_HEADERS[0].clone(), &envelope.code_in(format));
        }
        Reply {
            body: body.into(),
            ..reply
        }
    }

    /// The status to send: 200 for a gRPC error, and where a Stack Auth client asks for that.
    pub fn sent_status(&self, status: StatusCode, headers: &HeaderMap) -> StatusCode {
        if is_error(status)
            && (self.overrides_status()
                || (self.request.head.is_grpc() && headers.contains_key("grpc-status")))
        {
            StatusCode::OK
        } else {
            status
        }
    }

    fn overrides_status(&self) -> bool {
        let asked = [
            "x-stack-override-error-status",
            "x-hexclave-override-error-status",
        ];
        self.policy.errors.format == Format::Stack
            && asked
                .iter()
                .any(|name| self.request.head.headers.contains_key(*name))
    }

    /// Whether a backend's header goes on to the client. Where the gateway has CORS, its
    /// set is the only one.
    pub fn returns(&self, name: &HeaderName) -> bool {
        !(is_per_hop(name.as_str())
            || (self.policy.cors.is_some() && name.as_str().starts_with("access-control-")))
    }

    /// Every header but the framing: `fields`, which are those of `headers`, and then the gateway's
    /// own.
    pub fn response_headers<'f>(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
        fields: impl Iterator<Item = HeaderField<'f>>,
        out: &mut impl HeaderSink,
    ) {
        let policy = self.policy;
        let request_id = &self.gateway.config.headers.request_id.0;
        let stack = policy.errors.format == Format::Stack;
        let hsts = policy.hsts.as_ref().filter(|_| self.request.client.https);
        let replaced_limits = if self.enforced().next().is_some() {
            policy.limit_headers()
        } else {
            &LIMIT_HEADERS[..0]
        };

        let nominated = nominated(headers);
        for field @ (name, ..) in fields {
            let replaced = name == request_id
                || replaced_limits.contains(name)
                || (stack && STACK_HEADERS[1..].contains(name))
                || (hsts.is_some() && name == STRICT_TRANSPORT_SECURITY);
            if !replaced && !nominated.contains(name) && !policy.response_edits.touches(name) {
                out.copy(field);
            }
        }

        out.add(request_id, self.request.id.as_str().as_bytes());
        self.limit_headers(out);
        if status == StatusCode::SWITCHING_PROTOCOLS {
            self.select_subprotocol(headers, out);
        }
        if let Some(cors) = &policy.cors {
            cors.decorate(self.request.head.headers, out);
        }
        if let Some(hsts) = hsts {
            out.add(&STRICT_TRANSPORT_SECURITY, hsts.as_bytes());
        }

        if policy.keys.security_headers == Some(true) {
            for (name, value) in SECURITY_HEADERS.iter().filter(|(name, _)| {
                !headers.contains_key(name) && !policy.response_edits.touches(name)
            }) {
                out.add(name, value.as_bytes());
            }
        }

        if stack {
            out.add(&STACK_HEADERS[2], self.request.id.as_str().as_bytes());
            if is_error(status) && self.overrides_status() {
                out.add(&STACK_HEADERS[1], status.as_str().as_bytes());
            }
        }
        for (name, value) in &policy.response_edits.set {
            out.add(name, value.as_bytes());
        }
    }
}

fn is_error(status: StatusCode) -> bool {
    status.is_client_error() || status.is_server_error()
}
