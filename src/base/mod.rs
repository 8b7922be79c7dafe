//! What every other layer may use: time, digests, header fields, the size of values, and work that runs
//! beside requests.

mod byte_set;
pub mod clock;
mod digest;
mod future;
pub mod headers;
pub mod heap;
pub mod json;
mod sweeper;
mod task;
mod text;

pub use byte_set::ByteSet;
pub use digest::{fingerprint, sha256};
pub use future::pin_in_place;
pub use sweeper::Sweeper;
pub use task::{BackgroundTask, FIRST_ANSWER};
pub use text::printable;
