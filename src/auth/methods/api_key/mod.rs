//! API keys, from a file of hashes or a PostgreSQL table.

mod config;
pub mod key_file;
mod method;
mod postgres;
mod query;
pub mod row;
mod verify;

pub use config::ApiKeyConfig;
