//! Documents that hold public keys: PEM and DER files, and key sets.

use serde_json::Value;

use super::algorithm::JwtAlgorithm;
use super::jwk;
use super::key::{Key, Material};
use crate::config::{decode, join, pem};

const MAX_KEYS: usize = 256;

/// Why a document gives no keys at all.
#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error("{0}")]
    Pem(String),
    #[error("the key set is not JSON")]
    NotJson,
    #[error("the key set has no `keys`")]
    NotASet,
    #[error("the set has more than {MAX_KEYS} keys")]
    TooManyKeys,
    #[error("no key in it can verify {} (an RSA key needs 2048 bits)", join(.0, " or "))]
    NoUsableKey(Vec<JwtAlgorithm>),
}

/// Public keys or a certificate in PEM or DER, or a key set. It must hold a usable key.
pub fn read_key_file(bytes: &[u8], pinned: &[JwtAlgorithm]) -> Result<Vec<Key>, KeyFileError> {
    let keys = match decode(bytes) {
        Ok(text) if text.trim_start().starts_with('{') => read_key_set(text.as_bytes(), pinned)?,
        _ => {
            let mut keys = Vec::new();
            for der in public_blocks(bytes)? {
                let bound = Material::from_der(&der).and_then(|key| key.bind(None, pinned));
                keys.extend(bound.unwrap_or_default());
            }
            keys
        }
    };

    if keys.is_empty() {
        return Err(KeyFileError::NoUsableKey(pinned.to_vec()));
    }
    Ok(keys)
}

/// A JWK Set or one JWK. A key that cannot be used does not spoil the others (RFC 7517 §5).
pub fn read_key_set(json: &[u8], pinned: &[JwtAlgorithm]) -> Result<Vec<Key>, KeyFileError> {
    let set: Value = serde_json::from_slice(json).map_err(|_| KeyFileError::NotJson)?;
    let jwks = match &set["keys"] {
        Value::Array(jwks) => jwks.as_slice(),
        _ if set.get("kty").is_some() => std::slice::from_ref(&set),
        _ => return Err(KeyFileError::NotASet),
    };
    if jwks.len() > MAX_KEYS {
        return Err(KeyFileError::TooManyKeys);
    }

    let mut keys = Vec::new();
    for jwk in jwks {
        keys.extend(jwk::read(jwk, pinned).unwrap_or_default());
    }
    Ok(keys)
}

/// Every public key, or else the first certificate: the rest of a chain are not the signer's.
fn public_blocks(bytes: &[u8]) -> Result<Vec<Vec<u8>>, KeyFileError> {
    if let Ok(keys) = pem::blocks(bytes, &["PUBLIC KEY"]) {
        return Ok(keys);
    }

    let mut chain = pem::blocks(bytes, &["PUBLIC KEY", "CERTIFICATE"])
        .map_err(|cause| KeyFileError::Pem(cause.to_string()))?;
    chain.truncate(1);
    Ok(chain)
}
