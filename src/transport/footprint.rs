//! What connections and requests are counted as in `server.max_client_memory`, before anything
//! grows. `benches/isolation.py` shows whether the figures hold.

use crate::base::headers::HeaderList;
use crate::capacity::Need;

/// Its task, its socket and its two small buffers.
pub const CONNECTION: usize = 8 << 10;
/// What a TLS session adds to that.
pub const TLS: usize = 8 << 10;
/// What HTTP/2 adds: its buffers for frames, and its header tables.
pub const HTTP2: usize = 16 << 10;
/// What is on its way to a backend, of a body that is not read whole.
pub const UPLOAD: usize = 48 << 10;
/// The most that is on its way to a client that is slow to read it.
const DOWNLOAD: usize = 192 << 10;

/// Its state, its connection to a backend, and a head of up to [`SMALL_HEAD`].
pub const REQUEST: usize = 16 << 10;
const SMALL_HEAD: usize = 4 << 10;
/// A request with a token, a browser's cookies and a small body takes less.
const USUAL_REQUEST: usize = 40 << 10;

/// One field's place in its list, and in the map that HTTP/2 makes of that, with room to grow.
pub const FIELD: usize = 256;

/// What a request with this head takes.
pub fn of_request(target: &[u8], headers: &HeaderList) -> usize {
    // Once as it was read, and once as it is forwarded.
    of_head(2 * target.len() + headers.size() + of_fields(headers))
}

/// What a request takes whose head takes `length`.
pub fn of_head(length: usize) -> usize {
    REQUEST + length.saturating_sub(SMALL_HEAD)
}

/// What a response takes while it waits for its client, when so much of its body has come.
pub fn of_download(length: usize) -> usize {
    // As it was read, as it is framed, and as it is encrypted.
    length.saturating_mul(3).min(DOWNLOAD)
}

/// The need of a request that takes `bytes` in all.
pub fn need_at(bytes: usize) -> Need {
    if bytes <= USUAL_REQUEST {
        Need::Basic
    } else {
        Need::Bulk
    }
}

pub fn of_fields(fields: &HeaderList) -> usize {
    fields.len() * FIELD + fields.size()
}
