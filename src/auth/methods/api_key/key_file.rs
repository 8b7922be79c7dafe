//! The stored form of API keys: `keys.toml`, whose entries a database's rows mirror.

use std::str::FromStr;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::config::{OneOrMany, Timestamp};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyFile {
    /// A file without one is version 1.
    pub version: Option<u32>,
    #[serde(default)]
    pub key: Vec<Entry>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    /// The principal. Several keys may share one.
    pub id: String,
    pub hash: String,
    /// Argon2 only: the key's public start, by which its entry is found.
    pub prefix: Option<String>,
    pub tenant: Option<String>,
    #[serde(default)]
    pub roles: OneOrMany<String>,
    pub scopes: Option<OneOrMany<String>>,
    pub expires: Option<Timestamp>,
    pub claims: Option<Map<String, Value>>,
}

pub enum Hash {
    Sha256([u8; 32]),
    Argon2(std::sync::Arc<str>),
}

impl FromStr for Hash {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        if text.starts_with("$argon2") {
            let usable = argon2::PasswordHash::new(text).is_ok_and(|hash| {
                hash.hash.is_some()
                    && argon2::Params::try_from(&hash).is_ok_and(|cost| cost.m_cost() <= 1 << 20)
            });
            return if usable {
                Ok(Self::Argon2(text.into()))
            } else {
                Err("this is not an Argon2 PHC string with at most 1 GiB of memory cost")
            };
        }
        let mut digest = [0; 32];
        let digits = ["sha256:", "SHA256:", "\\x"]
            .iter()
            .find_map(|label| text.strip_prefix(label))
            .unwrap_or(text);
        hex::decode_to_slice(digits, &mut digest)
            .map(|()| Self::Sha256(digest))
            .map_err(|_| "a hash is \"sha256:\" and 64 hex digits, or an Argon2 PHC string")
    }
}
