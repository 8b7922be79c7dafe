//! The response as the client receives it. The gateway's own and the backend's take the same way.

use http::StatusCode;
use http::header::{
    CONTENT_SECURITY_POLICY, HeaderName, REFERRER_POLICY, STRICT_TRANSPORT_SECURITY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};

use super::exchange::Exchange;
use super::throttle::LIMIT_HEADERS;
use crate::base::headers::{HeaderField, HeaderList};
use crate::config::route::Format;
use crate::request::{HeaderSink, is_per_hop, nominated};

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
    /// The status to send: 200 for a gRPC error, and where a Stack Auth client asks for that.
    pub fn sent_status(&self, status: StatusCode, headers: &HeaderList) -> StatusCode {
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
    pub fn returns(&self, name: &str) -> bool {
        !(is_per_hop(name) || (self.policy.cors.is_some() && name.starts_with("access-control-")))
    }

    /// Every header but the framing: `fields`, which are those of `headers`, and then the gateway's
    /// own.
    pub fn response_headers<'f>(
        &self,
        status: StatusCode,
        headers: &HeaderList,
        fields: impl Iterator<Item = HeaderField<'f>>,
        out: &mut impl HeaderSink,
    ) {
        match self.request.added_response_headers() {
            None => self.policy_headers(status, headers, fields, out),
            Some(added) => self.response_headers_with(&added, status, headers, fields, out),
        }
    }

    /// The response's own headers, and those that the policy asks for.
    pub(super) fn policy_headers<'f>(
        &self,
        status: StatusCode,
        headers: &HeaderList,
        fields: impl Iterator<Item = HeaderField<'f>>,
        out: &mut impl HeaderSink,
    ) {
        let policy = self.policy;
        let request_id = &self.gateway.config.headers.request_id;
        let stack = policy.errors.format == Format::Stack;
        let hsts = policy.hsts.as_ref().filter(|_| self.request.client.https);
        let replaced_limits = if self.enforced().next().is_some() {
            policy.replaced_limit_headers()
        } else {
            &LIMIT_HEADERS[..0]
        };

        let nominated = nominated(headers);
        for field @ HeaderField { name, .. } in fields {
            let is_among = |names: &[HeaderName]| names.iter().any(|known| known.as_str() == name);
            let replaced = name == request_id.0.as_str()
                || is_among(replaced_limits)
                || (stack && is_among(&STACK_HEADERS[1..]))
                || (hsts.is_some() && name == STRICT_TRANSPORT_SECURITY);
            if !replaced && !nominated.has_header(name) && !policy.response_edits.touches(name) {
                out.copy(field);
            }
        }

        out.add_configured(request_id, self.request.id.as_bytes());
        self.limit_headers(out);
        if status == StatusCode::SWITCHING_PROTOCOLS {
            self.select_subprotocol(headers, out);
        }
        if let Some(cors) = &policy.cors
            && self.endpoint.is_none()
        {
            cors.decorate(&self.request.head, out);
        }
        if let Some(hsts) = hsts {
            out.add(&STRICT_TRANSPORT_SECURITY, hsts.as_bytes());
        }

        if policy.keys.security_headers == Some(true) {
            for (name, value) in SECURITY_HEADERS.iter().filter(|(name, _)| {
                !headers.contains_key(name) && !policy.response_edits.touches(name.as_str())
            }) {
                out.add(name, value.as_bytes());
            }
        }

        if stack {
            out.add(&STACK_HEADERS[2], self.request.id.as_bytes());
            if is_error(status) && self.overrides_status() {
                out.add(&STACK_HEADERS[1], status.as_str().as_bytes());
            }
        }
        for (name, value) in &policy.response_edits.set {
            out.add_configured(name, value.as_bytes());
        }
    }
}

pub(super) fn is_error(status: StatusCode) -> bool {
    status.is_client_error() || status.is_server_error()
}
