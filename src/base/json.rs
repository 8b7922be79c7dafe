//! Walking a JSON value, and writing a string.

use serde_json::Value;

use super::byte_set::ByteSet;

/// RFC 8259 §7.
static UNESCAPED: ByteSet = ByteSet::NONE.with_range(b' ', 0xff).without(b"\"\\");

/// Appends `text` in quotes, as `serde_json` would, and sooner where nothing needs escaping.
pub fn push_string(out: &mut Vec<u8>, text: &str) {
    if UNESCAPED.holds_all(text.as_bytes()) {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        out.push(b'"');
    } else {
        // Writing to a Vec cannot fail.
        let _ = serde_json::to_writer(out, text);
    }
}

/// A value and all that it holds.
pub fn within(value: &Value) -> impl Iterator<Item = &Value> {
    let mut pending = vec![value];
    std::iter::from_fn(move || {
        let value = pending.pop()?;
        match value {
            Value::Array(items) => pending.extend(items),
            Value::Object(object) => pending.extend(object.values()),
            _ => {}
        }
        Some(value)
    })
}
