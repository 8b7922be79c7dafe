//! What every other layer may use: time, digests, and work that runs beside requests.

pub mod clock;
mod digest;
mod sweeper;
mod task;

pub use digest::{fingerprint, sha256};
pub use sweeper::Sweeper;
pub use task::{BackgroundTask, FIRST_ANSWER};
