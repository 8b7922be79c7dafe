//! What a collector says of a batch that it took (OTLP, "Partial Success").

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use prost::Message;

use crate::base::printable;

/// The spans of a batch that the collector will not keep.
pub struct Rejection {
    pub spans: usize,
    /// In the collector's words, made safe to print. It may be empty.
    pub cause: String,
}

impl Rejection {
    /// In bytes. A longer cause is cut.
    pub const MAX_CAUSE: usize = 500;

    /// `sent` is the number of spans in the batch. A body that is not protobuf rejects nothing.
    pub fn parse(body: &[u8], sent: usize) -> Self {
        let response = ExportTraceServiceResponse::decode(body).unwrap_or_default();
        let partial = response.partial_success.unwrap_or_default();
        let spans = usize::try_from(partial.rejected_spans).unwrap_or_default();

        let mut cause = printable(&partial.error_message);
        cause.truncate(cause.floor_char_boundary(Self::MAX_CAUSE));
        Self {
            spans: spans.min(sent),
            cause,
        }
    }
}
