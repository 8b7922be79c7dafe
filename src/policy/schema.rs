//! One JSON Schema: its loading, the reading of text as its types, and the naming of what fails it.

use std::collections::HashSet;
use std::sync::Arc;

use jsonschema::error::ValidationErrorKind as Kind;
use serde_json::{Map, Value, json};

use crate::config::route::SchemaSource;
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable, members};
use crate::request::field::{Pair, gather};

const MAX_FIELDS: usize = 50;
const MAX_MESSAGES: usize = 5;
const MAX_TEXT: usize = 200;
/// `jsonschema` builds every error, each with its whole path, before it returns the first. So in a
/// value that outweighs this, only the first fault is looked for.
const MAX_EXPLAINED: usize = 1 << 20;
/// What a value weighs beside its path.
const ERROR_SIZE: usize = 200;
const NUMBER_RULES: [&str; 5] = [
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "multipleOf",
];

pub struct Schema {
    pub source: Value,
    /// Of the fields that it speaks of, at any depth.
    pub names: HashSet<String>,
    /// Whether it has `anyOf` or `oneOf`, whose one error holds all those of its alternatives.
    branches: bool,
    /// With `branches`, each level of a value could double its errors.
    recursive: bool,
    compiled: jsonschema::Validator,
}

impl Schema {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        source: &SchemaSource,
        closed: bool,
        headers: bool,
    ) -> Result<Arc<Self>, ConfigError> {
        let mut source: Value = match source {
            ShortOrTable::Table(inline) => inline.clone().into(),
            ShortOrTable::Short(path) => {
                let path = loader.path(path);
                let text = loader.text(at, &path)?;
                serde_json::from_str(&text).map_err(|error| {
                    loader.error(at, format!("{} is not valid JSON: {error}", path.display()))
                })?
            }
        };
        if headers {
            lower_names(&mut source);
        }
        if closed {
            let draft = source["$schema"]
                .as_str()
                .is_some_and(|draft| draft.contains("draft-0"));
            close(
                &mut source,
                if draft {
                    "additionalProperties"
                } else {
                    "unevaluatedProperties"
                },
                true,
            );
        }
        let built = loader.keep(source.to_string(), || {
            let options = jsonschema::options().should_validate_formats(true);
            let compiled = options
                .build(&source)
                .map_err(|error| format!("at #{}: {error}", error.instance_path()))?;
            let named = |schema: &'_ Value| {
                let required = schema["required"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .filter_map(Value::as_str);
                let described = schema["properties"]
                    .as_object()
                    .into_iter()
                    .flat_map(Map::keys);
                required
                    .map(String::from)
                    .chain(described.cloned())
                    .collect::<Vec<_>>()
            };
            let names = within(&source).flat_map(named).collect();
            let branches = within(&source)
                .any(|schema| schema["anyOf"].is_array() || schema["oneOf"].is_array());
            Ok::<_, String>(Arc::new(Self {
                source: source.clone(),
                names,
                branches,
                recursive: is_recursive(&source),
                compiled,
            }))
        });
        (*built)
            .clone()
            .map_err(|error| loader.error(at, format!("this is not a usable JSON Schema, {error}")))
    }

    /// Checks a form, a query, a path or headers, whose values are all text.
    pub fn check_text<'p>(
        &self,
        pairs: impl Iterator<Item = Pair<'p>>,
        part: &str,
        fields: &mut Map<String, Value>,
    ) {
        let mut value = gather(pairs, |name, base| {
            self.names.contains(base) && !self.names.contains(name)
        });
        self.coerce(&mut value, vec![&self.source], false);
        self.check(&value, part, fields);
    }

    /// Reads text as the type that its schemas ask for, where it can be read so.
    fn coerce(&self, value: &mut Value, schemas: Vec<&Value>, in_list: bool) {
        let schemas = self.combined(schemas);
        let wants = |name: &str, is_one: fn(&Value) -> bool| {
            schemas.iter().any(|schema| {
                members(&schema["type"]).iter().any(|wanted| wanted == name)
                    || members(&schema["enum"])
                        .iter()
                        .chain([&schema["const"]])
                        .any(is_one)
            })
        };
        let stays_text = wants("string", Value::is_string);
        if value.is_string() && !in_list && !stays_text && wants("array", Value::is_array) {
            *value = json!([value.take()]);
        }
        if let Value::Object(object) = value
            && wants("array", Value::is_array)
            && object.keys().all(|key| key.parse::<u32>().is_ok())
        {
            // `tags[0]` and `tags[2]`.
            *value = object.values_mut().map(Value::take).collect();
        }
        let bounded = schemas
            .iter()
            .any(|schema| NUMBER_RULES.iter().any(|rule| schema.get(rule).is_some()));
        match value {
            Value::Object(object) => object.iter_mut().for_each(|(name, value)| {
                let own = schemas.iter().filter_map(|schema| {
                    schema["properties"]
                        .get(name)
                        .or(schema.get("additionalProperties"))
                });
                self.coerce(value, own.collect(), false)
            }),
            Value::Array(items) => items.iter_mut().for_each(|item| {
                self.coerce(
                    item,
                    schemas
                        .iter()
                        .filter_map(|schema| schema.get("items"))
                        .collect(),
                    true,
                )
            }),
            Value::String(text) if !stays_text && text.trim() == text => {
                let number = text.parse().ok().filter(|_| {
                    bounded
                        || wants("integer", Value::is_number)
                        || wants("number", Value::is_number)
                });
                let boolean = || {
                    text.parse()
                        .ok()
                        .filter(|_| wants("boolean", Value::is_boolean))
                        .map(Value::Bool)
                };
                if let Some(typed) = number.map(Value::Number).or_else(boolean) {
                    *value = typed;
                }
            }
            _ => {}
        }
    }

    /// The schemas, and those that they refer to or combine.
    fn combined<'s>(&'s self, mut schemas: Vec<&'s Value>) -> Vec<&'s Value> {
        let mut next = 0;
        // The bound ends a cycle of references.
        while let Some(&schema) = schemas.get(next).filter(|_| next < 64) {
            schemas.extend(
                schema["$ref"]
                    .as_str()
                    .and_then(|target| self.source.pointer(target.strip_prefix('#')?)),
            );
            schemas.extend(
                ["allOf", "anyOf", "oneOf"]
                    .iter()
                    .filter_map(|key| schema[key].as_array())
                    .flatten(),
            );
            next += 1;
        }
        schemas
    }

    pub fn check(&self, value: &Value, part: &str, fields: &mut Map<String, Value>) {
        if self.compiled.is_valid(value) {
            return;
        }
        let short = |text: &str| text[..text.floor_char_boundary(MAX_TEXT)].to_owned();
        let errors: Vec<_> = match (weight(value, 0) <= MAX_EXPLAINED, self.branches) {
            (light, true) if !light || self.recursive => Vec::new(),
            (true, _) => self
                .compiled
                .iter_errors(value)
                .take(MAX_FIELDS * MAX_MESSAGES)
                .collect(),
            (false, _) => self.compiled.validate(value).err().into_iter().collect(),
        };
        for error in errors {
            let place = error
                .instance_path()
                .as_str()
                .trim_start_matches('/')
                .replace('/', ".")
                .replace("~1", "/")
                .replace("~0", "~");
            let inside = |name: &str| {
                if place.is_empty() {
                    name.to_owned()
                } else {
                    format!("{place}.{name}")
                }
            };
            let (names, message) = match error.kind() {
                Kind::Required { property } => (
                    vec![inside(property.as_str().unwrap_or_default())],
                    "is required".into(),
                ),
                Kind::AdditionalProperties { unexpected }
                | Kind::UnevaluatedProperties { unexpected } => (
                    unexpected
                        .iter()
                        .take(MAX_FIELDS)
                        .map(|name| inside(name))
                        .collect(),
                    "is not allowed".into(),
                ),
                _ => (
                    vec![if place.is_empty() {
                        part.into()
                    } else {
                        place.clone()
                    }],
                    error.masked().to_string(),
                ),
            };
            for name in names.iter().map(|name| short(name)) {
                if fields.len() < MAX_FIELDS || fields.contains_key(&name) {
                    let messages = fields
                        .entry(name)
                        .or_insert_with(|| json!([]))
                        .as_array_mut();
                    messages
                        .filter(|messages| messages.len() < MAX_MESSAGES)
                        .into_iter()
                        .for_each(|messages| messages.push(short(&message).into()));
                }
            }
        }
        if fields.is_empty() {
            fields.insert(part.into(), json!(["is not valid"]));
        }
    }
}

fn weight(value: &Value, path: usize) -> usize {
    let inner = match value {
        Value::Array(items) => items.iter().map(|item| weight(item, path + 4)).sum(),
        Value::Object(object) => object
            .iter()
            .map(|(name, item)| weight(item, path + name.len()))
            .sum(),
        _ => 0,
    };
    ERROR_SIZE + path + inner
}

/// Whether a reference leads back to itself. One that is not a plain pointer is taken to.
fn is_recursive(root: &Value) -> bool {
    fn references(schema: &Value) -> impl Iterator<Item = &str> {
        within(schema)
            .flat_map(|part| ["$ref", "$dynamicRef", "$recursiveRef"].map(|key| part[key].as_str()))
            .flatten()
    }
    references(root)
        .collect::<HashSet<_>>()
        .into_iter()
        .any(|start| {
            let (mut pending, mut seen) = (vec![start], HashSet::new());
            while let Some(reference) = pending.pop() {
                let Some(target) = reference
                    .strip_prefix('#')
                    .and_then(|pointer| root.pointer(pointer))
                else {
                    return true;
                };
                pending.extend(references(target).filter(|next| seen.insert(*next)));
            }
            seen.contains(start)
        })
}

/// A value and all that it holds.
fn within(value: &Value) -> impl Iterator<Item = &Value> {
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

/// Header names have no case, and requests hold them in lower case.
fn lower_names(schema: &mut Value) {
    match schema {
        Value::Array(parts) => parts.iter_mut().for_each(lower_names),
        Value::Object(parts) => parts.values_mut().for_each(lower_names),
        _ => {}
    }
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        *properties = std::mem::take(properties)
            .into_iter()
            .map(|(name, schema)| (name.to_ascii_lowercase(), schema))
            .collect();
    }
    for name in schema
        .get_mut("required")
        .and_then(Value::as_array_mut)
        .into_iter()
        .flatten()
    {
        if let Value::String(name) = name {
            name.make_ascii_lowercase();
        }
    }
}

/// Makes each object that names its fields refuse others, unless its schema says what to do with
/// them. `whole` is false for a schema that is only one part of an object's description.
fn close(schema: &mut Value, composed: &str, whole: bool) {
    let Some(object) = schema.as_object_mut() else {
        return;
    };
    for (key, child) in object.iter_mut() {
        match (key.as_str(), child) {
            ("properties", Value::Object(children)) => children
                .values_mut()
                .for_each(|child| close(child, composed, true)),
            ("$defs" | "definitions", Value::Object(children)) => children
                .values_mut()
                .for_each(|child| close(child, composed, composed == "additionalProperties")),
            ("allOf" | "anyOf" | "oneOf", Value::Array(children)) => children
                .iter_mut()
                .for_each(|child| close(child, composed, false)),
            ("items" | "additionalProperties", child) => close(child, composed, true),
            _ => {}
        }
    }
    let has = |keys: &[&str]| keys.iter().any(|key| object.contains_key(*key));
    let is_composed = has(&["$ref", "allOf", "anyOf", "oneOf", "if"]);
    if whole
        && !has(&["additionalProperties", "unevaluatedProperties"])
        && (has(&["properties"]) || (is_composed && composed != "additionalProperties"))
    {
        object.insert(
            if is_composed {
                composed
            } else {
                "additionalProperties"
            }
            .into(),
            false.into(),
        );
    }
}
