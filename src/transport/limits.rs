//! The sizes that bound what a peer can make the gateway hold. docs/security.md states them.

/// Of one head, or of one message's trailers, in either direction.
pub const MAX_HEADERS: usize = 256;
/// A request's path and query.
pub const MAX_URL: usize = 16 << 10;
/// A backend's head. A client's is bounded by `server.max_head`.
pub const MAX_RESPONSE_HEAD: usize = 256 << 10;
/// A chunk's size, with its extensions (RFC 9112 §7.1.1).
pub const MAX_SIZE_LINE: usize = 4 << 10;
pub const MAX_TRAILERS: usize = 64 << 10;

/// What an HTTP/2 peer may send on one stream before it is read (RFC 9113 §6.9.2).
pub const STREAM_WINDOW: u32 = 256 << 10;
/// On one HTTP/2 connection, on either side.
pub const MAX_STREAMS: u32 = 100;
/// Room for every stream's window, so that streams which nobody reads cannot starve the others.
pub const CONNECTION_WINDOW: u32 = MAX_STREAMS * STREAM_WINDOW;
/// The memory that an HTTP/2 connection's unread frames may take beside their data: 32,000 tiny
/// ones.
pub const SMALL_FRAMES: usize = 8 << 20;
