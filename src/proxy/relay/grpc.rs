//! The end of a gRPC call: what its client is told if it breaks off, and what is recorded of it.

use http::header::CONTENT_TYPE;
use http::{HeaderName, StatusCode};

use super::grpc_call::{CANCELLED, Call, http_status, status_in};
use super::state::{Relay, Stop};
use crate::base::headers::HeaderList;
use crate::envelope::grpc_status;
use crate::proxy::record::RequestEnd;
use crate::request::{HeaderSink, Reply, RequestHead, encode_value};
use crate::transport::BodyWriter;

/// Whether a response has its status in HTTP trailers. gRPC-Web has it in the body.
pub fn ends_in_status(headers: &HeaderList) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
    let rest = content_type.and_then(|value| value.strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// The status by which limits count a response. A call that fails at once says so in its head.
/// `None` for any other call, which is counted by what follows its head.
pub fn counted_status(
    request: &RequestHead<'_>,
    status: StatusCode,
    headers: &HeaderList,
) -> Option<StatusCode> {
    if status != StatusCode::OK {
        return Some(status);
    }
    match Call::of(request, status, headers) {
        Some(call) => call.status().map(|_| status_so_far(&call)),
        None => Some(status),
    }
}

/// A call that has not failed by its first message counts as a success, so that a long stream is
/// not held among the failures.
pub fn status_so_far(call: &Call) -> StatusCode {
    let status = call.status().map_or(200, http_status);
    StatusCode::from_u16(status).unwrap_or(StatusCode::OK)
}

/// For a response of the gateway's own, which has any gRPC status in its head.
pub fn note_own_answer(request: &RequestHead<'_>, reply: &Reply, end: &mut RequestEnd) {
    if request.is_grpc() {
        note_status(status_in(&reply.headers), end);
    }
}

/// An HTTP status that is already an error is the more precise of the two.
fn note_status(code: Option<u16>, end: &mut RequestEnd) {
    end.grpc_status = code;
    if let Some(code) = code
        && end.status == 200
    {
        end.status = http_status(code);
    }
}

impl Relay<'_> {
    pub(super) fn backends_grpc_status(&self) -> Option<u16> {
        self.grpc.borrow().as_ref()?.status()
    }

    /// Gives a call the status that its client saw. `stop` is why it ended early, if it did.
    pub(super) fn note_grpc_end(&self, stop: Option<&Stop>, end: &mut RequestEnd) {
        let has_begun = self.grpc.borrow().is_some();
        // In case nothing followed its head.
        match stop {
            _ if !has_begun => {}
            Some(Stop::Failed(refusal) | Stop::Refused(refusal)) => {
                self.exchange.note_refusal(refusal)
            }
            _ => self.exchange.note_answer(StatusCode::OK, None),
        }

        match (self.backends_grpc_status(), stop) {
            (None, Some(Stop::ClientLeft)) if has_begun => {
                end.is_abandoned = true;
                note_status(Some(CANCELLED), end);
            }
            (None, Some(Stop::ClientLeft)) if !end.forwarded => {
                end.grpc_status = self.exchange.request.head.is_grpc().then_some(CANCELLED);
            }
            (None, Some(Stop::Failed(refusal) | Stop::Refused(refusal))) if has_begun => {
                let status = self.exchange.word(refusal).status;
                end.status = status.as_u16();
                end.grpc_status = Some(grpc_status(status));
            }
            (code, _) => note_status(code, end),
        }
    }

    /// Says in trailers why the call failed. A client would read a reset as INTERNAL, whatever the
    /// cause.
    pub(super) fn fail_grpc_call(&self, writer: &mut BodyWriter<'_>, stop: &Stop) {
        let (Stop::Failed(refusal) | Stop::Refused(refusal), BodyWriter::Http2(_)) =
            (stop, &writer)
        else {
            return;
        };

        let envelope = self.exchange.word(refusal);
        let mut trailers = HeaderList::new();
        let status = grpc_status(envelope.status).into();
        trailers.append(&HeaderName::from_static("grpc-status"), &status);
        trailers.add(
            &HeaderName::from_static("grpc-message"),
            encode_value(&envelope.message, false).as_bytes(),
        );

        let sent = writer.finish(Some(trailers.into()));
        self.responder.failure_told.set(sent.is_ok());
    }
}
