//! JSON Web Signatures (RFC 7515): algorithms, keys, verifying and signing.

mod algorithm;
pub mod key;

pub use algorithm::JwtAlgorithm;
pub use key::{Key, hmac_of};
