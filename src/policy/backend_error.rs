//! What a route makes of its backend's errors.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method, StatusCode};

use super::exchange::Exchange;
use super::respond::{STACK_HEADERS, is_error};
use crate::config::route::{Format, UpstreamErrors};
use crate::envelope::{self, BackendError};
use crate::request::Reply;

impl Exchange<'_> {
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

    /// Whether a response is an error that the route does not pass unseen.
    pub fn may_rewrite(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        is_error(status)
            && self.policy.errors.upstream != UpstreamErrors::Pass
            && !self.is_grpc_answer(headers)
    }

    /// Anyone can label a request as gRPC, so the response must be gRPC too. Of any other, a gRPC
    /// client goes by the status (gRPC's "HTTP to gRPC Status Code Mapping"), which is kept.
    fn is_grpc_answer(&self, headers: &HeaderMap) -> bool {
        let has_grpc_type = headers
            .get(CONTENT_TYPE)
            .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"));

        self.request.head.is_grpc() && (has_grpc_type || headers.contains_key("grpc-status"))
    }

    /// A backend's error as `errors.upstream = "auto"` judges it.
    pub fn backend_error<'e>(
        &'e self,
        status: StatusCode,
        headers: &'e HeaderMap,
    ) -> BackendError<'e> {
        let request = &self.request.head;
        BackendError {
            method: request.method,
            path: request.path,
            query: request.query,
            request_headers: request.headers,
            status,
            headers,
        }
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
}
