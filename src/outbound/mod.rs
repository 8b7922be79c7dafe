//! The gateway as a client of services other than backends: key sets, lookups and stores.

mod failures;
mod http;
mod lookup;
mod lookup_error;
mod parameter;
pub mod postgres;
mod redis;
mod retry_after;

pub use self::http::{Answer, FetchError, HttpClient, causes, is_loopback};
pub use self::lookup::{Lookup, LookupBounds, LookupHealth, LookupSettings};
pub use self::lookup_error::LookupError;
#[cfg(any(test, feature = "fuzz"))]
pub use self::redis::fuzz::reply as fuzz_store_reply;
pub use self::redis::{ErrorReply, Store, StoreError, Stores, find_store};
pub use self::retry_after::parse_retry_after;
