//! Certification paths (RFC 5280 §6), judged as `openssl verify -partial_chain` judges them.
//!
//! `trust` finds a path and checks its signatures. `rules`, `constraints` and `revocation` then
//! say whether it is good. A trusted certificate obeys the same rules as any other.

mod constraints;
mod error;
mod revocation;
mod rules;
mod trust;

pub use error::{PathError, Problem};
pub use revocation::{Crl, Revocations};
pub use rules::{Purpose, check_alone, may_be_anchor};
pub use trust::TrustStore;
