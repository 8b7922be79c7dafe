//! The end of a gRPC call whose response breaks off.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName};

use super::state::{Relay, Stop};
use crate::envelope::grpc_status;
use crate::request::{HeaderSink, encode_value};
use crate::transport::BodyWriter;

/// Whether a response has its status in HTTP trailers. gRPC-Web has it in the body.
pub fn ends_in_status(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
    let rest = content_type.and_then(|value| value.strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

impl Relay<'_> {
    /// Says in trailers why the call failed. A client would read a reset as INTERNAL, whatever the
    /// cause.
    pub(super) fn fail_grpc_call(&self, writer: &mut BodyWriter<'_>, stop: &Stop) {
        let (Stop::Failed(refusal) | Stop::Refused(refusal), BodyWriter::Http2(_)) =
            (stop, &writer)
        else {
            return;
        };

        let envelope = self.exchange.word(refusal);
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", grpc_status(envelope.status).into());
        trailers.add(
            &HeaderName::from_static("grpc-message"),
            encode_value(&envelope.message, false).as_bytes(),
        );

        let sent = writer.finish(Some(trailers.into()));
        self.responder.failure_told.set(sent.is_ok());
    }
}
