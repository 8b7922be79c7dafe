//! One JSON Schema: its loading, and the checking of a value against it.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value;

use super::error::SchemaError;
use super::fields::{FailingFields, Place};
use super::graph::{Graph, ROOT};
use super::instance::Validator;
use super::judge::{Judge, UnknownFields};
use super::{coerce, compile, document, formats};
use crate::base::heap::{HeapSize, room_for_json};
use crate::base::json::within;
use crate::base::sha256;
use crate::config::route::SchemaSource;
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable};
use crate::request::field::{Pair, gather};

/// About what each takes once it is compiled, in bytes.
const PER_SUBSCHEMA: usize = 6 << 10;
const PER_PATTERN: usize = 48 << 10;

/// The part of a request that a schema describes.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Path,
    Query,
    Headers,
    Body,
}

impl Part {
    /// Its key in the config, and its name in `details.fields`.
    fn name(self) -> &'static str {
        match self {
            Self::Path => "path",
            Self::Query => "query",
            Self::Headers => "headers",
            Self::Body => "body",
        }
    }
}

/// A loaded schema. Routes with the same one share it, across reloads too.
pub struct Schema {
    source: Value,
    /// Of the fields that it speaks of, at any depth.
    pub names: HashSet<String>,
    validator: Validator,
    graph: Graph,
}

type Built = Result<Arc<Schema>, SchemaError>;

impl Schema {
    /// `table` is where the `validate` table stands in the config.
    pub fn load(
        loader: &mut Loader,
        table: &KeyPath,
        part: Part,
        source: &SchemaSource,
    ) -> Result<Arc<Self>, ConfigError> {
        let at = &table.key(part.name());
        let mut source: Value = match source {
            ShortOrTable::Table(inline) => inline.clone().into(),
            ShortOrTable::Short(path) => {
                let path = loader.path(path);
                let text = loader.text(at, &path)?;
                loader.ensure_room(at, 2 * room_for_json(text.as_bytes()))?;
                serde_json::from_str(&text).map_err(|error| {
                    loader.error(at, format!("{} is not valid JSON: {error}", path.display()))
                })?
            }
        };
        if part == Part::Headers {
            document::lower_names(&mut source);
        }

        let digest = sha256(source.to_string().as_bytes());
        if loader.kept::<Built>(digest).is_none() {
            loader.ensure_room(at, room_to_build(&source))?;
        }
        let built = loader.keep::<Built>(digest, || Self::build(source).map(Arc::new));
        (*built).clone().map_err(|error| loader.error(at, error))
    }

    fn build(source: Value) -> Result<Self, SchemaError> {
        document::ensure_is_schema(&source)?;

        Ok(Self {
            validator: formats::options().build(&source)?,
            graph: compile::graph(&source)?,
            names: document::field_names(&source),
            source,
        })
    }

    pub fn misspelt_keyword(&self) -> Option<(&str, &'static str)> {
        super::keywords::misspelt(&self.source)
    }

    /// Checks a form, a query, a path or headers, whose values are all text.
    pub fn check_text<'p>(
        &self,
        pairs: impl Iterator<Item = Pair<'p>>,
        part: Part,
        unknown: UnknownFields,
        fields: &mut FailingFields,
    ) {
        let mut value = gather(pairs, |name, base| {
            self.names.contains(base) && !self.names.contains(name)
        });
        coerce::read_as_types(&self.graph, &mut value);
        let whole = Place::Whole(part.name());
        self.judge(unknown).check(&value, &whole, fields);
    }

    pub fn judge(&self, unknown: UnknownFields) -> Judge<'_> {
        Judge {
            graph: &self.graph,
            schema: ROOT,
            whole: Some(&self.validator),
            unknown,
        }
    }
}

/// About the most memory that compiling `source` takes.
fn room_to_build(source: &Value) -> usize {
    let mut room = 3 * source.heap_size();
    // Only the part of an API's description that `$ref` picks is compiled.
    if document::describes_api(source) {
        return room;
    }

    for value in within(source) {
        if value.is_object() || value.is_boolean() {
            room += PER_SUBSCHEMA;
        }
        if value.get("pattern").is_some() {
            room += PER_PATTERN;
        }
    }
    room
}
