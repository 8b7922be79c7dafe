//! Bytes on a connection: buffering, deadlines, and the framing of HTTP messages.
//!
//! Bodies move through a [`BufferedIo`], whose two directions are independent, so that both stream
//! at once. The same code serves both sides of the gateway.

mod body;
mod buffered_io;
mod client_head;
mod error;
pub mod footprint;
mod frame_scanner;
mod framing;
pub mod grpc_web;
mod header_table;
mod http2_meter;
mod inbox;
pub mod limits;
mod outbox;
mod request_head;
mod response;
pub mod socket;
mod timer;
mod tls_meter;
pub mod websocket;

pub use body::{BodyReader, BodyWriter, Chunk};
pub use buffered_io::{BufferedIo, Unfinished, Writer};
pub use client_head::ClientHead;
pub use error::TransportError;
pub use framing::{Framing, content_length};
#[cfg(any(test, feature = "fuzz"))]
pub use header_table::HeaderTable;
pub use http2_meter::Http2Meter;
pub use inbox::Inboxes;
pub use outbox::run_outbox;
pub use request_head::{check_head_size, check_request_line};
pub use response::{NoResponse, PendingResponse, UpstreamResponse, persists};
pub use timer::Timer;
#[cfg(any(test, feature = "fuzz"))]
pub use tls_meter::HeldRecords;
pub use tls_meter::TlsMeter;
