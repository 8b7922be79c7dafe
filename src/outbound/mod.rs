//! The gateway as a client of services other than backends: key sets, account checks and stores.

mod http;
mod redis;

pub use self::http::{FetchError, HttpClient, causes, is_loopback};
pub use self::redis::{Store, Stores, find_store};
