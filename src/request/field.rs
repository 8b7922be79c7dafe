//! The ways in which backends may read the name of a field in a query, a form or a JSON object.
//!
//! PHP, Rails and Express nest `a[b]`; PHP reads `a.b` and `a b` as `a_b`; ASP.NET and Go ignore
//! case. A check must see the value that the backend will, so a look-alike name is never passed over.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::extracted::Extracted;
use super::headers::reads_as;
use crate::config::route::BodyType;

/// Brackets past this many are part of a name.
const MAX_NESTING: usize = 16;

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
/// `dots_nest` adds `name.part`.
pub fn resembles(sent: &str, name: &str, dots_nest: bool) -> bool {
    let [sent, name] =
        [sent, name].map(|text| fold_case(text.trim_start_matches(['[', ' '])).replace(']', ""));
    sent.split_at_checked(name.len())
        .is_some_and(|(start, rest)| {
            let alike = if name.is_ascii() {
                reads_as(start, &name)
            } else {
                start == name
            };
            alike
                && (rest.is_empty()
                    || rest.starts_with(['[', '\0'])
                    || (dots_nest && rest.starts_with('.')))
        })
}

/// Follows a JSON pointer into a body.
pub fn point<'v>(body: &'v Parsed, pointer: &str) -> Extracted<'v> {
    let (mut value, mut steps) = (&body.value, pointer.split('/').skip(1).peekable());
    while let Some(step) = steps.next() {
        let (key, deeper) = (
            step.replace("~1", "/").replace("~0", "~"),
            steps.peek().is_some(),
        );
        let folded = fold_case(&key);
        let alike = |other: &String| match body.kind {
            BodyType::Form => resembles(other, &key, deeper),
            BodyType::Json => fold_case(other) == folded,
        };
        if value
            .as_object()
            .is_some_and(|object| object.keys().any(|other| *other != key && alike(other)))
        {
            return Extracted::Unclear;
        }
        match value
            .get(&key)
            .or_else(|| value.get(key.parse::<usize>().ok()?))
        {
            Some(next) => value = next,
            None => return Extracted::Absent,
        }
    }
    Extracted::json(Some(value))
}

/// Whether the field stands in a list of objects, where the pointer expects one object. Some backends take either.
pub fn is_in_list(body: &Value, pointer: &str) -> bool {
    pointer
        .match_indices('/')
        .map(|(at, _)| pointer.split_at(at))
        .any(|(start, rest)| {
            body.pointer(start)
                .and_then(Value::as_array)
                .is_some_and(|list| list.iter().any(|item| item.pointer(rest).is_some()))
        })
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
        match name
            .strip_suffix(']')
            .and_then(|name| name.split_once('['))
            .filter(|(base, _)| nests(&name, base))
        {
            Some((base, rest)) => insert(
                &mut all[base],
                &rest.splitn(MAX_NESTING, "][").collect::<Vec<_>>(),
                value.into(),
            ),
            None => insert(&mut all[&*name], &[], value.into()),
        }
    }
    all
}

/// Nothing is overwritten: values that meet become a list, for the schema to judge.
fn insert(slot: &mut Value, steps: &[&str], value: Value) {
    match (slot, steps) {
        (slot @ Value::Null, []) => *slot = value,
        (slot @ (Value::Null | Value::Object(_)), [key, rest @ ..]) if !key.is_empty() => {
            insert(&mut slot[*key], rest, value)
        }
        (Value::Array(list), steps) => {
            // `items[][a]` joins the last item unless that has an `a` already.
            let steps = steps.strip_prefix(&[""]).unwrap_or(steps);
            let has_room = |last: &Value| {
                steps
                    .first()
                    .is_some_and(|key| last.is_object() && !key.is_empty() && last[*key].is_null())
            };
            if !list.last().is_some_and(has_room) {
                list.push(Value::Null);
            }
            list.last_mut()
                .into_iter()
                .for_each(|last| insert(last, steps, value.clone()));
        }
        (slot, steps) => {
            *slot = Some(slot.take())
                .into_iter()
                .filter(|known| !known.is_null())
                .collect();
            insert(slot, steps, value);
        }
    }
}
