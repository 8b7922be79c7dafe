//! Backends: their servers, which one gets a request, their health, and the connections to them.

mod health;
mod pool;
mod servers;

pub use pool::{PooledConnection, tend_pool};
pub use servers::{Endpoint, Server, Upstream};
