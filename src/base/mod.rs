//! What every other layer may use: time, digests, and work that runs beside requests.

pub mod clock;
mod digest;
mod task;

pub use digest::{fingerprint, sha256};
pub use task::{BackgroundTask, FIRST_ANSWER};
