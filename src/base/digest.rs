//! Digests, for naming a value without keeping or showing it.

use aws_lc_rs::digest::{SHA256, digest};

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, bytes).as_ref());
    hash
}

/// Names a key or a certificate without revealing it.
pub fn fingerprint(bytes: &[u8]) -> String {
    hex::encode(&sha256(&sha256(bytes))[..12])
}
