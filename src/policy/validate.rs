//! Holds a request's body, query, path and headers to JSON Schemas.

use std::sync::Arc;

use jsonschema::error::ValidationErrorKind as Kind;
use serde_json::{Map, Value, json};

use super::body::gather;
use super::{Exchange, Upload};
use crate::config::route::{BodyType, SchemaSource, Validate};
use crate::config::{At, Fault, Form, Loader, Source};
use crate::envelope::{Reason, Refusal};

const MAX_FIELDS: usize = 50;
const MAX_MESSAGES: usize = 5;
const MAX_TEXT: usize = 200;

pub struct Validator {
    pub config: Validate,
    /// Of the path, the query, the headers and the body.
    pub schemas: [Option<Arc<Schema>>; 4],
}

pub struct Schema {
    pub source: Value,
    compiled: jsonschema::Validator,
}

impl Validator {
    pub fn compile(loader: &mut Loader, at: &At, config: &Validate) -> Result<Self, Fault> {
        loader.ensure(
            matches!(config.status, None | Some(400 | 422)),
            &at.key("status"),
            "the status is 422 or 400",
        )?;
        let mut schema = |key, source: &Option<SchemaSource>| {
            let closed = config.refuse_unknown && matches!(key, "body" | "query");
            source
                .as_ref()
                .map(|source| Schema::compile(loader, &at.key(key), source, closed, key == "headers"))
                .transpose()
        };
        let schemas = [
            schema("path", &config.path)?,
            schema("query", &config.query)?,
            schema("headers", &config.headers)?,
            schema("body", &config.body)?,
        ];
        Ok(Self { config: config.clone(), schemas })
    }

    pub async fn check(&self, exchange: &Exchange<'_>, upload: &mut dyn Upload) -> Result<(), Refusal> {
        let (request, [path, query, headers, body]) = (&exchange.request, &self.schemas);
        let mut fields = Map::new();
        if let Some(schema) = path {
            let names = exchange.route.iter().flat_map(|route| route.pattern.params());
            let pairs =
                names.filter_map(|name| Some((name.into(), exchange.read(&Source::Path(name.into())).one()?.into())));
            schema.check_text(gather(pairs), "path", &mut fields);
        }
        if let Some(schema) = query {
            let pairs = form_urlencoded::parse(request.query.unwrap_or_default().as_bytes());
            schema.check_text(gather(pairs.map(|(name, value)| (name.into(), value.into()))), "query", &mut fields);
        }
        if let Some(schema) = headers {
            let pairs = request
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()));
            schema.check_text(gather(pairs), "headers", &mut fields);
        }
        // A route that serves GET beside POST has no body to check on the GET.
        let bodiless =
            request.length == Some(0) && matches!(request.method.as_str(), "GET" | "HEAD" | "OPTIONS" | "DELETE");
        if let Some(schema) = body.as_ref().filter(|_| !bodiless) {
            let parsed = exchange.body(upload).await?.parsed(request.headers)?;
            let accepted = self.config.types.as_ref().is_none_or(|types| types.contains(&parsed.kind));
            Reason::UnsupportedBody.unless(accepted, "The body's Content-Type is not accepted here")?;
            match (parsed.kind, &parsed.value) {
                (BodyType::Form, Value::Object(form)) => schema.check_text(form.clone(), "body", &mut fields),
                (_, value) => schema.check(value, "body", &mut fields),
            }
        }
        if fields.is_empty() {
            return Ok(());
        }
        let detail = format!("these fields fail: {}", crate::config::join(fields.keys(), ", "));
        Err(Reason::SchemaViolation.because(detail).with_details(json!({ "fields": fields })))
    }
}

impl Schema {
    fn compile(
        loader: &mut Loader,
        at: &At,
        source: &SchemaSource,
        closed: bool,
        headers: bool,
    ) -> Result<Arc<Self>, Fault> {
        let mut source: Value = match source {
            Form::Table(inline) => inline.clone().into(),
            Form::Short(path) => {
                let path = loader.path(path);
                let text = loader.files.text(&path).map_err(|cause| loader.fault(at, cause))?;
                serde_json::from_str(&text)
                    .map_err(|error| loader.fault(at, format!("{} is not valid JSON: {error}", path.display())))?
            }
        };
        if headers {
            lower_names(&mut source);
        }
        if closed {
            let draft = source["$schema"].as_str().is_some_and(|draft| draft.contains("draft-0"));
            close(&mut source, if draft { "additionalProperties" } else { "unevaluatedProperties" }, true);
        }
        let built = loader.keep(source.to_string(), || {
            let options = jsonschema::options().should_validate_formats(true);
            options
                .build(&source)
                .map(|compiled| Arc::new(Self { source: source.clone(), compiled }))
                .map_err(|error| error.to_string())
        });
        (*built).clone().map_err(|error| loader.fault(at, format!("this is not a usable JSON Schema: {error}")))
    }

    fn check_text(&self, mut object: Map<String, Value>, part: &str, fields: &mut Map<String, Value>) {
        for (name, value) in &mut object {
            let schemas = self.branches(vec![&self.source]);
            self.coerce(
                value,
                schemas
                    .iter()
                    .filter_map(|schema| schema["properties"].get(name).or(schema.get("additionalProperties")))
                    .collect(),
            );
        }
        self.check(&object.into(), part, fields);
    }

    /// Reads text as the type that its schemas ask for, where it can be read so.
    fn coerce(&self, value: &mut Value, schemas: Vec<&Value>) {
        let schemas = self.branches(schemas);
        let types = schemas
            .iter()
            .flat_map(|schema| schema["type"].as_array().map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice));
        let wants = |name: &str| types.clone().any(|wanted| wanted == name);
        if value.is_string() && wants("array") && !wants("string") {
            *value = json!([value.take()]);
        }
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| {
                self.coerce(
                    item,
                    schemas
                        .iter()
                        .filter_map(|schema| schema.get("items"))
                        .filter(|items| items["type"] != "array")
                        .collect(),
                )
            }),
            Value::String(text) if !wants("string") && text.trim() == text => match text.parse() {
                Ok(number @ Value::Number(_)) if wants("integer") || wants("number") => *value = number,
                Ok(boolean @ Value::Bool(_)) if wants("boolean") => *value = boolean,
                _ => {}
            },
            _ => {}
        }
    }

    /// The schemas, and those that they refer to or combine.
    fn branches<'s>(&'s self, mut schemas: Vec<&'s Value>) -> Vec<&'s Value> {
        let mut next = 0;
        // The bound ends a cycle of references.
        while let Some(&schema) = schemas.get(next).filter(|_| next < 64) {
            schemas.extend(schema["$ref"].as_str().and_then(|target| self.source.pointer(target.strip_prefix('#')?)));
            schemas.extend(["allOf", "anyOf", "oneOf"].iter().filter_map(|key| schema[key].as_array()).flatten());
            next += 1;
        }
        schemas
    }

    fn check(&self, value: &Value, part: &str, fields: &mut Map<String, Value>) {
        if self.compiled.is_valid(value) {
            return;
        }
        let short = |text: &str| text[..text.floor_char_boundary(MAX_TEXT)].to_owned();
        for error in self.compiled.iter_errors(value).take(MAX_FIELDS * MAX_MESSAGES) {
            let place = error
                .instance_path()
                .as_str()
                .trim_start_matches('/')
                .replace('/', ".")
                .replace("~1", "/")
                .replace("~0", "~");
            let within = |name: &str| if place.is_empty() { name.to_owned() } else { format!("{place}.{name}") };
            let (names, message) = match error.kind() {
                Kind::Required { property } => {
                    (vec![within(property.as_str().unwrap_or_default())], "is required".into())
                }
                Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
                    (unexpected.iter().take(MAX_FIELDS).map(|name| within(name)).collect(), "is not allowed".into())
                }
                _ => (vec![if place.is_empty() { part.into() } else { place.clone() }], error.masked().to_string()),
            };
            for name in names.iter().map(|name| short(name)) {
                if fields.len() < MAX_FIELDS || fields.contains_key(&name) {
                    let messages = fields.entry(name).or_insert_with(|| json!([])).as_array_mut();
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

/// Header names have no case, and requests hold them in lower case.
fn lower_names(schema: &mut Value) {
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        *properties =
            std::mem::take(properties).into_iter().map(|(name, schema)| (name.to_ascii_lowercase(), schema)).collect();
    }
    for name in schema.get_mut("required").and_then(Value::as_array_mut).into_iter().flatten() {
        if let Value::String(name) = name {
            name.make_ascii_lowercase();
        }
    }
}

/// Makes each object that names its fields refuse others, unless its schema says what to do with
/// them. `whole` is false for a schema that is only one part of an object's description.
fn close(schema: &mut Value, composed: &str, whole: bool) {
    let Some(object) = schema.as_object_mut() else { return };
    for (key, child) in object.iter_mut() {
        match (key.as_str(), child) {
            ("properties", Value::Object(children)) => {
                children.values_mut().for_each(|child| close(child, composed, true))
            }
            ("$defs" | "definitions", Value::Object(children)) => {
                children.values_mut().for_each(|child| close(child, composed, composed == "additionalProperties"))
            }
            ("allOf" | "anyOf" | "oneOf", Value::Array(children)) => {
                children.iter_mut().for_each(|child| close(child, composed, false))
            }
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
        object.insert(if is_composed { composed } else { "additionalProperties" }.into(), false.into());
    }
}
