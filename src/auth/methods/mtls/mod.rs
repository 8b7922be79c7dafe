//! Client certificates.

mod config;
mod forwarded;
mod method;
mod trust;
mod verify;

pub use config::MtlsConfig;
