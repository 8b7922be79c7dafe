//! Documents that hold public keys: PEM and DER files, and key sets.

use std::fmt;

use serde_json::{Map, Value};

use super::algorithm::JwtAlgorithm;
use super::jwk;
use super::key::{Key, Material, UnusableKey};
use crate::config::{decode, join, pem};

const MAX_KEYS: usize = 256;
/// How much of a key's id a message shows, in bytes.
const SHOWN_ID: usize = 64;

/// The keys of a document. One that cannot be used does not spoil the others (RFC 7517 §5).
#[derive(Default)]
pub struct KeyList {
    pub usable: Vec<Key>,
    pub passed_over: Vec<PassedOver>,
}

/// A key that cannot be used, and why.
#[derive(Debug, PartialEq)]
pub struct PassedOver {
    /// Its id in quotes, or else its place in the document.
    name: String,
    cause: UnusableKey,
}

/// Why a document gives no keys at all.
#[derive(Debug, thiserror::Error)]
pub enum KeyFileError {
    #[error(transparent)]
    Pem(#[from] pem::PemError),
    #[error("the key set is not JSON")]
    NotJson,
    #[error("the key set has no `keys`")]
    NotASet,
    #[error("the set has more than {MAX_KEYS} keys")]
    TooManyKeys,
    #[error("no key in it can verify {pinned} ({causes})")]
    NoUsableKey { pinned: String, causes: String },
}

/// Public keys or a certificate in PEM or DER, or a key set. It must hold a usable key.
pub fn read_key_file(bytes: &[u8], pinned: &[JwtAlgorithm]) -> Result<Vec<Key>, KeyFileError> {
    let keys = match decode(bytes) {
        Ok(text) if text.trim_start().starts_with('{') => read_key_set(text.as_bytes(), pinned)?,
        _ => read_pem(bytes, pinned)?,
    };

    if keys.usable.is_empty() {
        return Err(KeyFileError::NoUsableKey {
            pinned: join(pinned, " or "),
            causes: keys.causes(),
        });
    }
    Ok(keys.usable)
}

/// A JWK Set, one JWK, or a map of ids to certificates, as Firebase serves.
pub fn read_key_set(json: &[u8], pinned: &[JwtAlgorithm]) -> Result<KeyList, KeyFileError> {
    let set: Value = serde_json::from_slice(json).map_err(|_| KeyFileError::NotJson)?;
    let members = set.as_object().ok_or(KeyFileError::NotASet)?;

    if let Value::Array(jwks) = &set["keys"] {
        read_jwks(jwks, pinned)
    } else if members.contains_key("kty") {
        read_jwks(std::slice::from_ref(&set), pinned)
    } else if members.values().any(is_pem) {
        read_certificate_map(members, pinned)
    } else {
        Err(KeyFileError::NotASet)
    }
}

fn read_jwks(jwks: &[Value], pinned: &[JwtAlgorithm]) -> Result<KeyList, KeyFileError> {
    if jwks.len() > MAX_KEYS {
        return Err(KeyFileError::TooManyKeys);
    }

    let mut keys = KeyList::default();
    for (index, jwk) in jwks.iter().enumerate() {
        keys.add(index, jwk["kid"].as_str(), jwk::read(jwk, pinned));
    }
    Ok(keys)
}

fn is_pem(value: &Value) -> bool {
    let text = value.as_str().unwrap_or_default();
    text.trim_start().starts_with("-----BEGIN ")
}

fn read_certificate_map(
    certificates: &Map<String, Value>,
    pinned: &[JwtAlgorithm],
) -> Result<KeyList, KeyFileError> {
    if certificates.len() > MAX_KEYS {
        return Err(KeyFileError::TooManyKeys);
    }

    let mut keys = KeyList::default();
    for (index, (id, text)) in certificates.iter().enumerate() {
        let blocks = public_blocks(text.as_str().unwrap_or_default().as_bytes());
        let read = match blocks.as_deref() {
            Ok([der, ..]) => Material::from_der(der).and_then(|key| key.bind(Some(id), pinned)),
            _ => Err(UnusableKey::Damaged),
        };
        keys.add(index, Some(id), read);
    }
    Ok(keys)
}

fn read_pem(bytes: &[u8], pinned: &[JwtAlgorithm]) -> Result<KeyList, KeyFileError> {
    let mut keys = KeyList::default();
    for (index, der) in public_blocks(bytes)?.iter().enumerate() {
        let read = Material::from_der(der).and_then(|key| key.bind(None, pinned));
        keys.add(index, None, read);
    }
    Ok(keys)
}

/// Every public key, or else the first certificate: the rest of a chain are not the signer's.
fn public_blocks(bytes: &[u8]) -> Result<Vec<Vec<u8>>, KeyFileError> {
    if let Ok(keys) = pem::blocks(bytes, &["PUBLIC KEY"]) {
        return Ok(keys);
    }

    let mut chain = pem::blocks(bytes, &["PUBLIC KEY", "CERTIFICATE"])?;
    chain.truncate(1);
    Ok(chain)
}

impl KeyList {
    /// Why each key was passed over, on one line.
    pub fn causes(&self) -> String {
        if self.usable.is_empty() && self.passed_over.is_empty() {
            return "the set is empty".into();
        }
        join(&self.passed_over, "; ")
    }

    fn add(&mut self, index: usize, id: Option<&str>, read: Result<Vec<Key>, UnusableKey>) {
        match read {
            Ok(keys) => self.usable.extend(keys),
            Err(cause) => {
                let name = match id {
                    Some(id) => format!("{:?}", &id[..id.floor_char_boundary(SHOWN_ID)]),
                    None => (index + 1).to_string(),
                };
                self.passed_over.push(PassedOver { name, cause });
            }
        }
    }
}

impl fmt::Display for PassedOver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {}: {}", self.name, self.cause)
    }
}
