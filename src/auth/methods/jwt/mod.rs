//! JSON Web Tokens (RFC 7519), held to the practice of RFC 8725.

mod claims;
mod config;
mod issuer;
mod key_source;
mod method;
mod validity;
mod verify;

pub use config::JwtConfig;
