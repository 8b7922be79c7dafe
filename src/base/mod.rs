//! What every other layer may use: time, digests, header fields, the size of values, and work that runs
//! beside requests.

pub mod clock;
mod digest;
pub mod headers;
pub mod heap;
pub mod json;
mod sweeper;
mod task;
mod text;

pub use digest::{fingerprint, sha256};
pub use sweeper::Sweeper;
pub use task::{BackgroundTask, FIRST_ANSWER};
pub use text::printable;
