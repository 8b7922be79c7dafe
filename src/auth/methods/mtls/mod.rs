//! Client certificates.

mod config;
mod crl;
mod method;
mod verify;

pub use config::MtlsConfig;
