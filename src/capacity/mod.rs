//! What all requests share of the process, and how much of it each may hold.

mod buffer;

pub use buffer::BufferPermit;

/// The cap of `[server]` that has no room for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Overloaded {
    #[error("server.max_buffered is used up")]
    Buffers,
}
