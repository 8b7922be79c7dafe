//! The stored form of API keys: `keys.toml`, whose entries a database's rows mirror.

use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::auth::slow_hash::{SlowHash, SlowHashError};
use crate::base::clock::parse_time;
use crate::config::{OneOrMany, ShortOrTable, Timestamp};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyFile {
    /// A file without one is version 1.
    pub version: Option<u32>,
    #[serde(default)]
    pub key: Vec<Entry>,
}

/// One key, and what its holder is.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    /// The principal. Several keys may share one.
    pub id: String,
    pub hash: String,
    /// Argon2 and bcrypt only: the key's public start, by which its entry is found.
    pub prefix: Option<String>,
    pub tenant: Option<String>,
    #[serde(default)]
    pub roles: OneOrMany<String>,
    pub scopes: Option<OneOrMany<String>>,
    #[serde(default, deserialize_with = "deserialize_expiry")]
    pub expires: Option<Timestamp>,
    pub claims: Option<Map<String, Value>>,
}

/// What stands for a key in its entry.
pub(super) enum Hash {
    Sha256([u8; 32]),
    Slow(SlowHash),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum HashError {
    #[error("a hash is \"sha256:\" and 64 hex digits, an Argon2 PHC string, or a bcrypt hash")]
    Unknown,
    #[error(transparent)]
    Slow(SlowHashError),
}

impl FromStr for Hash {
    type Err = HashError;

    fn from_str(text: &str) -> Result<Self, HashError> {
        let text = text.trim();
        match text.parse() {
            Ok(hash) => return Ok(Self::Slow(hash)),
            Err(SlowHashError::Unknown) => {}
            Err(cause) => return Err(HashError::Slow(cause)),
        }

        let labels = ["sha256:", "SHA256:", "\\x"];
        let digits = labels.iter().find_map(|label| text.strip_prefix(label));
        let mut digest = [0; 32];
        match hex::decode_to_slice(digits.unwrap_or(text), &mut digest) {
            Ok(()) => Ok(Self::Sha256(digest)),
            Err(_) => Err(HashError::Unknown),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("expected a time with its offset, such as 2027-06-01T00:00:00Z, or a date")]
pub(super) struct ExpiryError;

/// Reads an expiry; `None` is never. A date alone means the start of that day in UTC.
pub(super) fn parse_expiry(text: &str) -> Result<Option<Timestamp>, ExpiryError> {
    let seconds = match text.to_ascii_lowercase().as_str() {
        "infinity" => return Ok(None),
        "-infinity" => Ok(0.0),
        _ if text.contains(':') => parse_time(text),
        _ => parse_time(&format!("{text}T00:00:00Z")),
    };
    Ok(Some(Timestamp(seconds.map_err(|_| ExpiryError)?)))
}

fn deserialize_expiry<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Timestamp>, D::Error> {
    let text = match ShortOrTable::<String, toml::value::Datetime>::deserialize(input)? {
        ShortOrTable::Short(text) => text,
        ShortOrTable::Table(time) => time.to_string(),
    };
    parse_expiry(&text).map_err(D::Error::custom)
}
