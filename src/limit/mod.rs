//! Named limits: token buckets, sliding windows and concurrency, in memory or in a shared store.
//!
//! A [`Limit`] has an [`Allowance`] for each tier. An allowance counts a rate by a [`Meter`], in
//! `memory` or in a `shared` store, or it counts requests in flight in `slots`. Time is always
//! passed in, so that `portcullis test` can simulate it.

mod allowance;
mod bucket;
mod key_hash;
mod memory;
mod meter;
mod named;
mod shared;
mod slots;
#[cfg(test)]
mod tests;
mod window;

pub use allowance::{Allowance, Kind, Outcome};
pub use meter::{Meter, Verdict};
pub use named::Limit;
pub use shared::StoreUnavailable;
pub use slots::Slot;
