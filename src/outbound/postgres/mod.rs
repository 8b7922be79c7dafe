//! Connections to PostgreSQL: its URLs as `psql` reads them, their TLS, and a small pool.

mod conninfo;
mod pool;
mod settings;
mod verifier;

pub use pool::{ConnectError, Pool};
pub use settings::Settings;
