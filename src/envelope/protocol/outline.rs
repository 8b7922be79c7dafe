//! The outline of a JSON body, of which only the start may have come.
//!
//! An outline keeps the top few levels, the first members of each object, the first items of each
//! list and the start of each string. So it is small whatever the body holds.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

/// The deepest that a rule looks is `[0].errors[0].message`, in a batch.
const MAX_DEPTH: usize = 4;
const MAX_MEMBERS: usize = 16;
const MAX_ITEMS: usize = 4;
const MAX_TEXT: usize = 128;

/// `None` if `text` is not the start of any JSON. A value that is cut off reads as `""`, since
/// what is long enough to be cut is nearly always a message.
pub fn outline(text: &[u8]) -> Option<Value> {
    let mut outline = Value::Null;
    let slot = Slot {
        value: &mut outline,
        // An object by itself is read as deep as one in a batch.
        depth: if text.starts_with(b"[") { 0 } else { 1 },
    };

    match slot.deserialize(&mut serde_json::Deserializer::from_slice(text)) {
        Err(error) if !error.is_eof() => None,
        _ => Some(outline),
    }
}

/// Where a value goes. It is filled in place, so what was read outlasts the parser's error.
struct Slot<'v> {
    value: &'v mut Value,
    depth: usize,
}

impl Slot<'_> {
    fn fill<E>(self, value: impl Into<Value>) -> Result<(), E> {
        *self.value = value.into();
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Slot<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        *self.value = "".into();
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Slot<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.fill(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.fill(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.fill(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.fill(value)
    }

    fn visit_f64<E>(self, value: f64) -> Result<(), E> {
        self.fill(value)
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        self.fill(start_of(text))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let mut items = Vec::new();
        let read = read_items(&mut list, &mut items, self.depth + 1);
        *self.value = items.into();
        read
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let mut members = Map::new();
        let read = read_members(&mut object, &mut members, self.depth + 1);
        *self.value = members.into();
        read
    }
}

fn read_items<'de, A: SeqAccess<'de>>(
    list: &mut A,
    items: &mut Vec<Value>,
    depth: usize,
) -> Result<(), A::Error> {
    while depth <= MAX_DEPTH && items.len() < MAX_ITEMS {
        let mut item = Value::Null;
        let value = &mut item;
        let read = list.next_element_seed(Slot { value, depth });
        if let Ok(None) = read {
            return Ok(());
        }
        items.push(item);
        read?;
    }

    while list.next_element::<IgnoredAny>()?.is_some() {}
    Ok(())
}

fn read_members<'de, A: MapAccess<'de>>(
    object: &mut A,
    members: &mut Map<String, Value>,
    depth: usize,
) -> Result<(), A::Error> {
    while let Some(name) = object.next_key::<String>()? {
        if depth <= MAX_DEPTH && members.len() < MAX_MEMBERS {
            let value = members.entry(start_of(&name)).or_insert(Value::Null);
            object.next_value_seed(Slot { value, depth })?;
        } else {
            object.next_value::<IgnoredAny>()?;
        }
    }
    Ok(())
}

fn start_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_outline_has_what_has_come_and_stays_small() {
        let long = format!(r#"{{"a":"{}","b":1}}"#, "é".repeat(500));
        for (text, expected) in [
            (r#"{"a":1,"b":[null]}"#, json!({ "a": 1, "b": [null] })),
            (r#"{"a":1,"b"#, json!({ "a": 1 })),
            (r#"{"a":{"b":"cut of"#, json!({ "a": { "b": "" } })),
            (r#"[{"a":true,"#, json!([{ "a": true }])),
            ("[1,2,3,4,5,6]", json!([1, 2, 3, 4])),
            ("[[[[[1]]]],2]", json!([[[[[]]]], 2])),
            (&long, json!({ "a": "é".repeat(64), "b": 1 })),
        ] {
            assert_eq!(outline(text.as_bytes()), Some(expected), "{text}");
        }

        assert_eq!(outline(b"[error] no such file"), None);
    }
}
