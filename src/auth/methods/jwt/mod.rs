//! JSON Web Tokens (RFC 7519), held to the practice of RFC 8725.

mod config;
mod key_source;
mod method;
mod verify;

pub use config::JwtConfig;
