//! JSON that every parser reads alike.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// JSON in which no object repeats a key, since parsers differ on which one counts
/// (RFC 8259 §4). `serde_json` itself stops at 128 levels.
pub struct Strict(pub Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Strict(Value::Null))
    }
}

macro_rules! scalars {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E>(self, value: $type) -> Result<Self, E> {
            Ok(Self(value.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for Strict {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Self, A::Error> {
        let mut list = Vec::new();
        while let Some(Self(item)) = input.next_element()? {
            // A list would start with room for four, and a client can nest half a million of one.
            if list.len() < 2 {
                list.reserve_exact(1);
            }
            list.push(item);
        }
        Ok(Self(list.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Self, A::Error> {
        let mut object = Map::new();
        while let Some((key, Self(value))) = input.next_entry()? {
            if object.is_empty() {
                object = Map::with_capacity(1);
            }
            if object.insert(key, value).is_some() {
                return Err(A::Error::custom("a key is repeated"));
            }
        }
        Ok(Self(object.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::heap::{HeapSize, room_for_json};

    #[test]
    fn a_list_takes_no_more_than_was_foreseen() {
        let nested = "[".repeat(100) + &"]".repeat(100);
        for item in [
            "0",
            "[]",
            "[0,0]",
            "[0,0,0]",
            "[0,0,0,0,0]",
            r#""a""#,
            &nested,
        ] {
            let text = format!("[{}]", vec![item; 1025].join(","));
            let Strict(value) = serde_json::from_str(&text).unwrap();
            assert!(
                value.heap_size() <= room_for_json(text.as_bytes()),
                "{item}"
            );
        }
    }
}
