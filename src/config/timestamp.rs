//! Points in time as people write them.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::ShortOrTable;
use crate::base::clock;

/// A point in time as Unix seconds, written as a TOML date-time or an RFC 3339 string.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timestamp(pub f64);

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = match ShortOrTable::<String, toml::value::Datetime>::deserialize(input)? {
            ShortOrTable::Short(text) => text,
            ShortOrTable::Table(time) => time.to_string(),
        };
        clock::parse_time(&text).map(Self).map_err(D::Error::custom)
    }
}
