//! The gateway as a client of services other than backends: key sets, lookups and stores.

mod http;
mod lookup;
mod parameter;
pub mod postgres;
mod redis;

pub use self::http::{FetchError, HttpClient, causes, is_loopback};
pub use self::lookup::{Lookup, LookupHealth, LookupSettings};
pub use self::redis::{ErrorReply, Store, StoreError, Stores, find_store};
