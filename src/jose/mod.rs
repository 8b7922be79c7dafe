//! JSON Web Signatures (RFC 7515): algorithms, keys, verifying and signing.
//!
//! `jsonwebtoken` reads JWKs, checks HMACs, and makes signatures but for ES512, which it lacks. Its
//! verifiers parse a public key for each check, so public keys go straight to `aws-lc-rs`. Every key
//! is vetted here first. What a token claims is for the caller to judge.

mod algorithm;
mod jwk;
mod key;
mod key_file;
mod published;
mod self_signed;
mod sign;
mod signing_key;
mod token;

pub use algorithm::JwtAlgorithm;
pub use key::Key;
pub use key_file::{KeyFileError, KeyList, read_key_file, read_key_set};
pub use published::PublishedKey;
pub use self_signed::{SelfSigned, SelfSignedError};
pub use sign::sign;
pub use signing_key::{SigningKey, public_part};
pub use token::{Token, TokenError};
