//! The ways in which backends may read the name of a field in a query, a form or a JSON object.
//!
//! PHP, Rails and Express nest `a[b]`; PHP reads `a.b` and `a b` as `a_b`; ASP.NET and Go ignore
//! case. A check must see the value that the backend will, so a look-alike name is never
//! passed over.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::extracted::Extracted;
use super::headers::reads_as;
use crate::config::route::BodyType;

/// Brackets past this many are part of a name.
const MAX_NESTING: usize = 16;

/// A field's name and value, decoded.
pub type Pair<'p> = (Cow<'p, str>, Cow<'p, str>);

/// A body as checks read it.
pub struct Parsed {
    pub kind: BodyType,
    /// A form is an object of strings, with a list for a repeated name.
    pub value: Value,
}

/// Upper case first and then lower, which also brings the Kelvin sign and the long s to ASCII.
pub fn fold_case(name: &str) -> String {
    name.to_uppercase().to_lowercase()
}

/// Whether a backend might read the query or form field `sent` as `name`, or as a part of it.
pub fn resembles(sent: &str, name: &str) -> bool {
    resembles_with(sent, name, Nesting::Brackets)
}

/// The ways in which a field's name may go on to name a part of it.
#[derive(Clone, Copy, PartialEq)]
enum Nesting {
    /// `name[part]`.
    Brackets,
    /// Also `name.part`.
    BracketsOrDots,
}

fn resembles_with(sent: &str, name: &str, nesting: Nesting) -> bool {
    let normalise = |text: &str| fold_case(text.trim_start_matches(['[', ' '])).replace(']', "");
    let sent = normalise(sent);
    let name = normalise(name);

    let Some((start, rest)) = sent.split_at_checked(name.len()) else {
        return false;
    };
    let starts_alike = if name.is_ascii() {
        reads_as(start, &name)
    } else {
        start == name
    };
    let name_ends = match rest.chars().next() {
        None | Some('[' | '\0') => true,
        Some('.') => nesting == Nesting::BracketsOrDots,
        Some(_) => false,
    };
    starts_alike && name_ends
}

/// Follows a JSON pointer (RFC 6901 §4) into a body.
pub fn point<'v>(body: &'v Parsed, pointer: &str) -> Extracted<'v> {
    let mut value = &body.value;
    for (key, nesting) in steps(pointer) {
        let next = match value {
            Value::Object(object) => {
                if has_look_alike(object, &key, body.kind, nesting) {
                    return Extracted::Unclear;
                }
                object.get(&key)
            }
            Value::Array(list) => key.parse().ok().and_then(|index: usize| list.get(index)),
            _ => None,
        };
        let Some(next) = next else {
            return Extracted::Absent;
        };
        value = next;
    }
    Extracted::json(Some(value))
}

/// A pointer's keys, each with the ways in which a form may name what the pointer seeks in it.
fn steps(pointer: &str) -> impl Iterator<Item = (String, Nesting)> {
    let mut tokens = pointer.split('/').skip(1).peekable();
    std::iter::from_fn(move || {
        let key = tokens.next()?.replace("~1", "/").replace("~0", "~");
        let nesting = match tokens.peek() {
            Some(_) => Nesting::BracketsOrDots,
            None => Nesting::Brackets,
        };
        Some((key, nesting))
    })
}

/// Whether a backend that also splits a query at `;` might find the field `name` after one.
pub fn follows_semicolon(query: &str, name: &str) -> bool {
    names_after_semicolons(query.as_bytes()).any(|sent| resembles(&sent, name))
}

/// The same, for the field of a form that a pointer names.
pub fn follows_semicolon_in_form(form: &[u8], pointer: &str) -> bool {
    steps(pointer).next().is_some_and(|(key, nesting)| {
        names_after_semicolons(form).any(|sent| resembles_with(&sent, &key, nesting))
    })
}

fn names_after_semicolons(fields: &[u8]) -> impl Iterator<Item = Cow<'_, str>> {
    let rests = fields.split(|byte| *byte == b';').skip(1);
    rests.filter_map(|rest| Some(form_urlencoded::parse(rest).next()?.0))
}

/// Whether the object has another key that a backend might take for `key`.
fn has_look_alike(
    object: &Map<String, Value>,
    key: &str,
    kind: BodyType,
    nesting: Nesting,
) -> bool {
    let mut others = object.keys().filter(|other| *other != key);
    match kind {
        BodyType::Form => others.any(|other| resembles_with(other, key, nesting)),
        BodyType::Json => {
            let folded = fold_case(key);
            others.any(|other| fold_case(other) == folded)
        }
    }
}

/// Whether the field stands in a list of objects, where the pointer expects one object. Some
/// backends take either.
pub fn is_in_list(body: &Value, pointer: &str) -> bool {
    for (slash, _) in pointer.match_indices('/') {
        let (parent, rest) = pointer.split_at(slash);
        if let Some(Value::Array(list)) = body.pointer(parent)
            && list.iter().any(|item| item.pointer(rest).is_some())
        {
            return true;
        }
    }
    false
}

/// Names to strings, with a list for a name that is repeated.
///
/// Where `nests` says so of a name and the part before its brackets, `tags[]` is read as the list
/// `tags`, and `user[name]` as the object `user`.
pub fn gather<'p>(
    pairs: impl Iterator<Item = Pair<'p>>,
    nests: impl Fn(&str, &str) -> bool,
) -> Value {
    let mut all = Value::Object(Map::new());
    for (name, value) in pairs {
        let bracketed = name.strip_suffix(']').and_then(|name| name.split_once('['));
        match bracketed {
            Some((base, rest)) if nests(&name, base) => {
                let steps: Vec<_> = rest.splitn(MAX_NESTING, "][").collect();
                insert(&mut all[base], &steps, value.into());
            }
            _ => insert(&mut all[&*name], &[], value.into()),
        }
    }
    all
}

/// Nothing is overwritten: values that meet become a list, for the schema to judge.
fn insert(slot: &mut Value, steps: &[&str], value: Value) {
    match (slot, steps) {
        (slot @ Value::Null, []) => *slot = value,
        (slot @ (Value::Null | Value::Object(_)), [key, rest @ ..]) if !key.is_empty() => {
            // Here and below, room for one: a client can make a great many that hold no more.
            if slot.is_null() {
                *slot = Value::Object(Map::with_capacity(1));
            }
            insert(&mut slot[*key], rest, value)
        }
        (Value::Array(list), steps) => append(list, steps, value),
        (slot, steps) => {
            let mut list = Vec::with_capacity(if slot.is_null() { 1 } else { 2 });
            if !slot.is_null() {
                list.push(slot.take());
            }
            append(&mut list, steps, value);
            *slot = Value::Array(list);
        }
    }
}

/// `items[][a]` joins the last item unless that has an `a` already. Anything else is a new item.
fn append(list: &mut Vec<Value>, steps: &[&str], value: Value) {
    let steps = steps.strip_prefix(&[""]).unwrap_or(steps);

    if let Some(last) = list.last_mut()
        && let Some(key) = steps.first()
        && last.is_object()
        && !key.is_empty()
        && last.get(key).is_none_or(Value::is_null)
    {
        insert(last, steps, value);
        return;
    }

    let mut item = Value::Null;
    insert(&mut item, steps, value);
    list.push(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    use serde_json::json;

    #[test]
    fn look_alike_names_are_noticed() {
        for (sent, expected) in [
            ("User_Id", true),
            ("user.id", true),
            (" user id", true),
            ("user_id[a]", true),
            ("user_id.a", false),
            ("user_ids", false),
            ("user", false),
        ] {
            assert_eq!(resembles(sent, "user_id"), expected, "{sent}");
        }
    }

    #[test]
    fn a_pointer_finds_one_clear_value() {
        let body = Parsed {
            kind: BodyType::Json,
            value: json!({ "a/b": [1], "id": 1, "ID": 2 }),
        };
        for (pointer, expected) in [
            ("/a~1b/0", Extracted::text("1")),
            ("/a~1b/1", Extracted::Absent),
            ("/a~1b", Extracted::Unclear),
            ("/id", Extracted::Unclear),
        ] {
            assert_eq!(point(&body, pointer), expected, "{pointer}");
        }
    }

    #[test]
    fn brackets_nest_and_nothing_is_overwritten() {
        for (query, expected) in [
            ("a=1&a=2", json!(["1", "2"])),
            ("a[]=1", json!(["1"])),
            ("a[b]=1", json!({ "b": "1" })),
            ("a=1&a[b]=2", json!(["1", { "b": "2" }])),
            (
                "a[][b]=1&a[][c]=2&a[][b]=3",
                json!([{ "b": "1", "c": "2" }, { "b": "3" }]),
            ),
        ] {
            let all = gather(form_urlencoded::parse(query.as_bytes()), |_, _| true);
            assert_eq!(all["a"], expected, "{query}");
        }
    }
}
