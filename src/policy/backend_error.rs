//! What a route makes of its backend's errors. A large or compressed one is read by the workers.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};

use super::compiled::Policy;
use super::exchange::Exchange;
use super::respond::{STACK_HEADERS, is_error};
use crate::base::headers::{HeaderField, HeaderList};
use crate::capacity::workers::{self, Demand};
use crate::config::route::{Format, UpstreamErrors};
use crate::envelope::{self, BackendError, Cost, Extent, MAX_LIGHT_ERROR, Verdict};
use crate::request::Reply;

impl Exchange<'_> {
    /// A backend's status, seen through Stack Auth's override.
    pub fn true_status(&self, status: StatusCode, headers: &HeaderList) -> StatusCode {
        if status != StatusCode::OK || self.policy.errors.format != Format::Stack {
            return status;
        }
        let actual = headers
            .get(&STACK_HEADERS[1])
            .and_then(|actual| StatusCode::from_bytes(actual.as_bytes()).ok());
        actual.filter(|actual| is_error(*actual)).unwrap_or(status)
    }

    /// Whether a response is an error that the route does not pass unseen.
    pub fn may_rewrite(&self, status: StatusCode, headers: &HeaderList) -> bool {
        is_error(status)
            && self.policy.errors.upstream != UpstreamErrors::Pass
            && !self.is_grpc_answer(headers)
    }

    /// Anyone can label a request as gRPC, so the response must be gRPC too. Of any other, a gRPC
    /// client goes by the status (gRPC's "HTTP to gRPC Status Code Mapping"), which is kept.
    fn is_grpc_answer(&self, headers: &HeaderList) -> bool {
        let has_grpc_type = headers
            .get(CONTENT_TYPE)
            .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"));

        self.request.head.is_grpc() && (has_grpc_type || headers.contains_key("grpc-status"))
    }

    /// A backend's error as `errors.upstream = "auto"` judges it.
    pub fn backend_error<'e>(
        &'e self,
        status: StatusCode,
        headers: &'e HeaderList,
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

    /// What `body`, or the start of one, shows `error` to be.
    pub async fn judge_error(
        &self,
        error: &BackendError<'_>,
        body: Bytes,
        extent: Extent,
    ) -> Verdict {
        let Cost::Heavy(memory) = Cost::of_scanning(error.headers, &body) else {
            return error.judge_body(&body, extent);
        };

        let (method, status) = (error.method.clone(), error.status);
        let (path, query) = (error.path.to_owned(), error.query.map(String::from));
        let (request_headers, headers) = (error.request_headers.clone(), error.headers.clone());
        let judge = move || {
            let error = BackendError {
                method: &method,
                path: &path,
                query: query.as_deref(),
                request_headers: &request_headers,
                status,
                headers: &headers,
            };
            error.judge_body(&body, extent)
        };
        let verdict = self.on_worker(memory, judge).await;
        verdict.unwrap_or(Verdict::Ordinary)
    }

    /// A backend's error in the route's format. `body` is `None` if it could not be read whole.
    pub async fn rewritten(
        &self,
        status: StatusCode,
        headers: &HeaderList,
        body: Option<Bytes>,
    ) -> Reply {
        let mut reply = None;
        if let Some(body) = body.filter(|_| self.request.head.method != Method::HEAD) {
            reply = self.rewritten_from(status, headers, body).await;
        }
        let id = self.request.id.as_str();
        let mut reply = reply.unwrap_or_else(|| self.policy.reword(id, status, headers, None));

        let own = std::mem::take(&mut reply.headers);
        let stack = self.policy.errors.format == Format::Stack;
        for field @ HeaderField { name, .. } in headers.fields() {
            let is_restated = envelope::describes_body(name)
                || own.contains_key(name)
                || (stack && name == STACK_HEADERS[0]);
            if self.returns(name) && !is_restated {
                reply.headers.push(field);
            }
        }
        own.fields().for_each(|field| reply.headers.push(field));
        reply
    }

    /// `None` if there is no room to read `body`, or to hold what it makes.
    async fn rewritten_from(
        &self,
        status: StatusCode,
        headers: &HeaderList,
        body: Bytes,
    ) -> Option<Reply> {
        // What is decompressed to be measured is not kept, since the wait for a turn may be long.
        let cost = match Cost::of_scanning(headers, &body) {
            Cost::Light => Cost::of_rewriting(headers, &body),
            Cost::Heavy(memory) => {
                let (headers, body) = (headers.clone(), body.clone());
                let measure = move || Cost::of_rewriting(&headers, &body);
                self.on_worker(memory, measure).await?
            }
        };

        let id = self.request.id.as_str();
        let Cost::Heavy(memory) = cost else {
            return Some(self.policy.reword(id, status, headers, Some(&body)));
        };
        let (policy, id, headers) = (self.route?.policy.clone(), id.to_owned(), headers.clone());
        let reword = move || policy.reword(&id, status, &headers, Some(&body));
        let reply = self.on_worker(memory, reword).await?;
        self.hold_error(0, reply.body.len()).then_some(reply)
    }

    /// Counts an error that grows from `had` bytes to `has` against `server.max_buffered`, and says
    /// whether there was room. There always is for a light one.
    pub fn hold_error(&self, had: usize, has: usize) -> bool {
        let more = has.saturating_sub(had.max(MAX_LIGHT_ERROR));
        let most = self.gateway.config.server.max_buffered.0;
        more == 0
            || self
                .share
                .is_none_or(|share| share.buffer(more, most).is_ok())
    }

    /// Does `work` in the caller's turn. `None` if the workers cannot.
    async fn on_worker<T: Send + 'static>(
        &self,
        memory: usize,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        if memory > workers::MAX_MEMORY {
            return None;
        }
        let caller = self.caller_id();
        workers::run(Demand { caller, memory }, work).await.ok()
    }
}

impl Policy {
    /// The envelope of a backend's error, with only the headers that describe it.
    fn reword(
        &self,
        request_id: &str,
        status: StatusCode,
        headers: &HeaderList,
        body: Option<&[u8]>,
    ) -> Reply {
        let mut envelope = envelope::lift(status, headers, body);
        let known = headers.contains_key(&STACK_HEADERS[0])
            || (envelope.code.is_some() && status.is_client_error() && status != 429);
        self.error_overrides.fill(&mut envelope);

        let known = known && envelope.code.is_some();
        self.enclose(&envelope, request_id, None, known, Reply::empty(status))
    }
}
