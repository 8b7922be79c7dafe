//! JSON Web Tokens (RFC 7519), held to the practice of RFC 8725.
//!
//! Bearer tokens and the ID tokens of logins are both verified here.

mod compile;
mod config;
mod issuer;
mod key_source;
mod open_issuer;
mod secret;
mod validity;
mod verify;

pub use config::JwtConfig;
pub use issuer::{for_tenant, is_template};
pub(super) use verify::Jwt;
