//! The ways in which backends may read the name of a field in a query, a form or a JSON object.
//!
//! PHP, Rails and Express nest `a[b]`; PHP reads `a.b` and `a b` as `a_b`; ASP.NET and Go ignore
//! case. A check must see the value that the backend will, so a look-alike name is never passed over.

use serde_json::{Map, Value};

use super::Found;
use super::body::Parsed;
use super::forward::reads_as;
use crate::config::route::BodyType;

/// Brackets past this many are part of a name.
const MAX_NESTING: usize = 16;

/// Upper case first and then lower, which also brings the Kelvin sign and the long s to ASCII.
fn fold(name: &str) -> String {
    name.to_uppercase().to_lowercase()
}

/// Whether a backend might read the query or form field `sent` as `name`, or as a part of it.
/// `dots_nest` adds `name.part`.
pub fn resembles(sent: &str, name: &str, dots_nest: bool) -> bool {
    let [sent, name] = [sent, name].map(|text| fold(text.trim_start_matches(['[', ' '])).replace(']', ""));
    sent.split_at_checked(name.len()).is_some_and(|(start, rest)| {
        let alike = if name.is_ascii() { reads_as(start, &name) } else { start == name };
        alike && (rest.is_empty() || rest.starts_with(['[', '\0']) || (dots_nest && rest.starts_with('.')))
    })
}

/// Follows a JSON pointer into a body.
pub fn point<'v>(body: &'v Parsed, pointer: &str) -> Found<'v> {
    let (mut value, mut steps) = (&body.value, pointer.split('/').skip(1).peekable());
    while let Some(step) = steps.next() {
        let (key, deeper) = (step.replace("~1", "/").replace("~0", "~"), steps.peek().is_some());
        let folded = fold(&key);
        let alike = |other: &String| match body.kind {
            BodyType::Form => resembles(other, &key, deeper),
            BodyType::Json => fold(other) == folded,
        };
        if value.as_object().is_some_and(|object| object.keys().any(|other| *other != key && alike(other))) {
            return Found::Unclear;
        }
        match value.get(&key).or_else(|| value.get(key.parse::<usize>().ok()?)) {
            Some(next) => value = next,
            None => return Found::Absent,
        }
    }
    Found::json(Some(value))
}

/// Names to strings, with a list for a name that is repeated.
pub fn gather(pairs: impl Iterator<Item = (String, String)>) -> Map<String, Value> {
    let mut object = Map::new();
    for (name, value) in pairs {
        merge(object.entry(name).or_insert(Value::Null), value.into());
    }
    object
}

/// Reads `tags[]` and `tags[0]` as the list `tags`, and `user[name]` as the object `user`, wherever
/// `is_named` says that a schema speaks of the name before the brackets and not of the whole.
pub fn nest(flat: Map<String, Value>, is_named: impl Fn(&str) -> bool) -> Map<String, Value> {
    let mut object = Map::new();
    for (name, value) in flat {
        let mut steps = name.trim_start_matches('[').splitn(MAX_NESTING, '[').map(|step| step.trim_end_matches(']'));
        match steps.next().filter(|base| is_named(base) && !is_named(&name)) {
            Some(base) => merge(object.entry(base).or_insert(Value::Null), wrap(steps, value)),
            None => merge(object.entry(name).or_insert(Value::Null), value),
        }
    }
    object.values_mut().for_each(number_to_list);
    object
}

fn wrap<'s>(mut steps: impl Iterator<Item = &'s str>, value: Value) -> Value {
    match steps.next() {
        None => value,
        Some("") => match wrap(steps, value) {
            list @ Value::Array(_) => list,
            one => Value::Array(vec![one]),
        },
        Some(key) => Value::from_iter([(key, wrap(steps, value))]),
    }
}

/// Nothing is overwritten: two values of one name become a list, for the schema to judge.
fn merge(slot: &mut Value, value: Value) {
    match (slot, value) {
        (slot @ Value::Null, value) => *slot = value,
        (Value::Object(known), Value::Object(more)) => {
            more.into_iter().for_each(|(key, value)| merge(known.entry(key).or_insert(Value::Null), value))
        }
        (Value::Array(known), Value::Array(more)) => known.extend(more),
        (Value::Array(known), value) => known.push(value),
        (slot, value) => {
            *slot = Value::Array(vec![slot.take()]);
            merge(slot, value);
        }
    }
}

fn number_to_list(value: &mut Value) {
    if let Value::Object(object) = value {
        object.values_mut().for_each(number_to_list);
        if (0..object.len()).all(|index| object.contains_key(&index.to_string())) {
            *value = (0..object.len()).map(|index| object[&index.to_string()].take()).collect();
        }
    }
}
