//! The keywords of a schema that hold no other schema, such as `type` and `minimum`.

use std::collections::{BTreeSet, HashSet};

use serde_json::{Map, Value};

use super::error::OpenApiError;
use super::node::Node;
use crate::config::members;

const TYPES: [&str; 7] = [
    "null", "boolean", "object", "array", "number", "integer", "string",
];

const COUNTS: [&str; 8] = [
    "minLength",
    "maxLength",
    "minItems",
    "maxItems",
    "minContains",
    "maxContains",
    "minProperties",
    "maxProperties",
];

/// `patterns` are those that are known to compile.
pub fn assertions(
    node: Node<'_>,
    read_only: &BTreeSet<&str>,
    patterns: &mut HashSet<String>,
) -> Result<Map<String, Value>, OpenApiError> {
    let mut schema = Map::new();
    add_type(node, &mut schema)?;
    add_values(node, &mut schema)?;
    add_bounds(node, &mut schema)?;

    for keyword in COUNTS {
        if let Some(count) = node.get(keyword) {
            let whole = count.text()?.parse::<f64>().ok();
            let whole = whole.filter(|count| *count >= 0.0 && count.fract() == 0.0);
            let whole = whole.ok_or_else(|| count.error("expected a whole number"))?;
            schema.insert(keyword.into(), (whole as u64).into());
        }
    }
    if node.flag("uniqueItems")? == Some(true) {
        schema.insert("uniqueItems".into(), true.into());
    }
    if let Some(format) = node.text_of("format") {
        schema.insert("format".into(), format.into());
    }
    if let Some(written) = node.get("pattern") {
        schema.insert(
            "pattern".into(),
            pattern(written, &written.text()?, patterns)?.into(),
        );
    }

    // `required: true` on a property is a habit from parameters, and means nothing in a schema.
    if let Some(required) = node.get("required").filter(|list| !list.value.is_boolean()) {
        let mut required = names(required)?;
        if let Value::Array(names) = &mut required {
            names.retain(|name| !name.as_str().is_some_and(|name| read_only.contains(name)));
        }
        schema.insert("required".into(), required);
    }
    for (name, needed) in node.members_of("dependentRequired")? {
        schema.entry("dependentRequired").or_insert(Value::Null)[name] = names(needed)?;
    }
    Ok(schema)
}

/// A list of fields' names, sorted, and each once.
pub fn names(list: Node<'_>) -> Result<Value, OpenApiError> {
    let names: Result<BTreeSet<_>, _> = list.items()?.into_iter().map(Node::text).collect();
    Ok(names?.into_iter().collect())
}

/// A regular expression, in a spelling that compiles.
pub fn pattern(
    node: Node<'_>,
    written: &str,
    patterns: &mut HashSet<String>,
) -> Result<String, OpenApiError> {
    let pattern = super::pattern::strict(written);
    if !patterns.contains(&pattern) && !super::pattern::compiles(&pattern) {
        return Err(node.error(format!("{written:?} is not a usable regular expression")));
    }
    patterns.insert(pattern.clone());
    Ok(pattern)
}

fn add_type(node: Node<'_>, schema: &mut Map<String, Value>) -> Result<(), OpenApiError> {
    let Some(written) = node.get("type") else {
        return Ok(());
    };

    let mut types = Vec::new();
    for one in members(written.value) {
        match one.as_str().map(str::to_ascii_lowercase) {
            // Swagger 2's name for a binary string.
            Some(name) if name == "file" => return Ok(()),
            Some(name) if TYPES.contains(&&*name) => types.push(name),
            // Unquoted in YAML.
            None if one.is_null() => types.push("null".into()),
            _ => {
                let known = TYPES.join(", ");
                return Err(written.error(format!("{one} is not a type; expected one of {known}")));
            }
        }
    }

    types.sort_unstable();
    types.dedup();
    match &types[..] {
        [] => None,
        [one] => schema.insert("type".into(), one.as_str().into()),
        _ => schema.insert("type".into(), types.into()),
    };
    Ok(())
}

/// `enum` and `const`. Where only text is allowed, a number or a boolean was meant to be quoted.
fn add_values(node: Node<'_>, schema: &mut Map<String, Value>) -> Result<(), OpenApiError> {
    let is_text = schema.get("type").is_some_and(|name| name == "string");
    let meant = |value: &Value| match value {
        Value::Number(_) | Value::Bool(_) if is_text => value.to_string().into(),
        _ => value.clone(),
    };

    let values = node.items_of("enum")?;
    if !values.is_empty() {
        schema.insert(
            "enum".into(),
            values.iter().map(|one| meant(one.value)).collect(),
        );
    }

    // Null is a value for `const`, except from a generator that writes each unset keyword so.
    let writes_unset = node.value.get("enum").is_some_and(Value::is_null);
    if let Some(value) = node.value.get("const")
        && !(value.is_null() && writes_unset)
    {
        schema.insert("const".into(), meant(value));
    }
    Ok(())
}

/// Whether an alternative says only `type: null`, which is `"null"` unquoted in YAML. Anywhere else
/// that may as well be a generator's word for a type that it does not know.
pub fn is_unquoted_null(alternative: Node<'_>) -> bool {
    let Value::Object(keywords) = alternative.value else {
        return false;
    };
    let mut names = keywords.keys();
    keywords.get("type").is_some_and(Value::is_null)
        && names.all(|name| matches!(&**name, "type" | "title" | "description"))
}

fn add_bounds(node: Node<'_>, schema: &mut Map<String, Value>) -> Result<(), OpenApiError> {
    let number = |keyword: &str| -> Result<Option<Value>, OpenApiError> {
        let Some(written) = node.get(keyword) else {
            return Ok(None);
        };
        let parsed = written.text()?.parse().map(Value::Number);
        parsed
            .map(Some)
            .map_err(|_| written.error("expected a number"))
    };

    for (inclusive, exclusive) in [
        ("minimum", "exclusiveMinimum"),
        ("maximum", "exclusiveMaximum"),
    ] {
        let mut keyword = inclusive;
        if let Some(Ok(bound)) = node.text_of(exclusive).map(|text| text.parse()) {
            schema.insert(exclusive.into(), Value::Number(bound));
        } else if node.flag(exclusive)? == Some(true) {
            // In 3.0 it is a switch on the other keyword.
            keyword = exclusive;
        }
        if let Some(bound) = number(inclusive)? {
            schema.insert(keyword.into(), bound);
        }
    }

    if let Some(step) = number("multipleOf")? {
        if step.as_f64().is_none_or(|step| step <= 0.0) {
            return Err(node.error("`multipleOf` must be above zero"));
        }
        schema.insert("multipleOf".into(), step);
    }
    add_range_of_format(node, schema);
    Ok(())
}

/// `int32` and `int64` (§4.4). A backend may wrap a larger number around.
fn add_range_of_format(node: Node<'_>, schema: &mut Map<String, Value>) {
    let (least, most) = match node.value["format"].as_str() {
        Some("int32") => (i32::MIN.into(), i32::MAX.into()),
        Some("int64") => (i64::MIN, i64::MAX),
        _ => return,
    };
    let types = schema.get("type").map(members).unwrap_or_default();
    if !types.iter().any(|name| name == "integer") {
        return;
    }

    // A bound that is written out wins, as for an unsigned number that is labelled `int32`.
    schema.entry("minimum").or_insert(least.into());
    schema.entry("maximum").or_insert(most.into());
}
