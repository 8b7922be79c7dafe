//! Bytes on a connection: buffering, deadlines, and the framing of HTTP messages.
//!
//! Bodies move through a [`BufferedIo`], whose two directions are independent, so that both stream
//! at once. The same code serves both sides of the gateway.

mod body;
mod buffered_io;
mod error;
mod framing;
pub mod limits;
mod request_head;
mod response;
pub mod socket;
mod timer;
pub mod websocket;

pub use body::{BodyReader, BodyWriter, Chunk};
pub use buffered_io::{BufferedIo, Unfinished};
pub use error::TransportError;
pub use framing::{Framing, content_length};
pub use request_head::{check_head_size, check_request_line};
pub use response::{NoResponse, PendingResponse, UpstreamResponse, persists};
pub use timer::Timer;
