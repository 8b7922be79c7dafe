//! Redis and Valkey, where gateways share limits, single-use records and revocations.
//!
//! Requests never connect. They use the multiplexed connection that the supervisor keeps on the
//! control thread, and fail at once while there is none. An error reply fails its own command only.

mod batch;
mod connection;
mod error;
mod eviction;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod proxies;
mod replies;
mod server;
mod settings;
mod store;
mod supervisor;
mod url;

pub use error::StoreError;
pub use replies::ErrorReply;
pub use store::{Store, Stores, find_store};
