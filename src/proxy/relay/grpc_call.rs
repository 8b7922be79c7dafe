//! Reads a gRPC call's status off its response (gRPC's PROTOCOL-HTTP2 and PROTOCOL-WEB).

use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use crate::base::headers::HeaderList;
use crate::request::RequestHead;
use crate::transport::Chunk;
use crate::transport::grpc_web::{StatusFinder, UNKNOWN, parse_status};

pub const CANCELLED: u16 = 1;

/// A call whose response is passing.
pub struct Call {
    status: Option<u16>,
    place: Place,
}

/// Where the status is, unless the response is a head alone.
enum Place {
    Trailers,
    Body(StatusFinder),
    CompressedBody,
}

impl Call {
    /// `None` unless both the request and the response are gRPC's.
    pub fn of(
        request: &RequestHead<'_>,
        status: StatusCode,
        headers: &HeaderList,
    ) -> Option<Box<Self>> {
        if !request.is_grpc() {
            return None;
        }

        let content_type = headers.get(CONTENT_TYPE).map(|value| value.as_bytes());
        let variant = content_type.and_then(|value| value.strip_prefix(b"application/grpc"));
        let in_head = status_in(headers);
        if in_head.is_none() && (variant.is_none() || status != StatusCode::OK) {
            return None;
        }

        let place = match variant.and_then(|variant| variant.strip_prefix(b"-web")) {
            None => Place::Trailers,
            Some(_) if headers.contains_key(CONTENT_ENCODING) => Place::CompressedBody,
            Some(form) => Place::Body(StatusFinder::new(form.starts_with(b"-text"))),
        };
        Some(Box::new(Self {
            status: in_head,
            place,
        }))
    }

    /// `None` until the backend has given it, and if it cannot be read.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    pub fn see(&mut self, chunk: &Chunk) {
        match (chunk, &mut self.place) {
            (Chunk::Data(data), Place::Body(finder)) => {
                finder.feed(data);
                self.status = finder.status().or(self.status);
            }
            (Chunk::Data(_), _) => {}
            (Chunk::End(trailers), place) => {
                let would_be_seen = match place {
                    Place::Trailers => true,
                    Place::Body(finder) => !finder.is_lost(),
                    Place::CompressedBody => false,
                };
                let given = trailers.as_deref().and_then(status_in).or(self.status);
                self.status = given.or(would_be_seen.then_some(UNKNOWN));
            }
        }
    }
}

pub fn status_in(fields: &HeaderList) -> Option<u16> {
    Some(parse_status(fields.get("grpc-status")?.as_bytes()))
}

/// The HTTP status that stands for a gRPC one, by `google.rpc.Code`.
pub fn http_status(code: u16) -> u16 {
    match code {
        0 => 200,          // OK
        CANCELLED => 499,  // CANCELLED
        3 | 9 | 11 => 400, // INVALID_ARGUMENT, FAILED_PRECONDITION, OUT_OF_RANGE
        4 => 504,          // DEADLINE_EXCEEDED
        5 => 404,          // NOT_FOUND
        6 | 10 => 409,     // ALREADY_EXISTS, ABORTED
        7 => 403,          // PERMISSION_DENIED
        8 => 429,          // RESOURCE_EXHAUSTED
        12 => 501,         // UNIMPLEMENTED
        14 => 503,         // UNAVAILABLE
        16 => 401,         // UNAUTHENTICATED
        _ => 500,          // UNKNOWN, INTERNAL, DATA_LOSS
    }
}
