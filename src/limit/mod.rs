//! Named limits: token buckets, sliding windows, quotas and concurrency.
//!
//! A [`Limit`] has an [`Allowance`] for each tier. An allowance counts requests in flight in
//! `slots`, or it has a `budget`: a rate or a quota, counted in `memory` or in a `shared` store.
//! A budget's cost is reserved first and can be settled later. A `journal` saves what is in memory.
//! Time is always passed in, so that
//! `portcullis test` can simulate it.

mod allowance;
mod arrears;
mod bucket;
mod budget;
mod calendar;
mod compile;
mod counter;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod journal;
mod key_hash;
mod keyed;
mod memory;
mod meter;
mod named;
mod quota;
mod rule;
mod shared;
mod slots;
mod terms;
#[cfg(test)]
mod tests;
mod window;

pub use allowance::{Allowance, Attempt, Finality, Hold, Kind};
pub use meter::Verdict;
pub use named::Limit;
pub use shared::{StoreUnavailable, is_settling};
