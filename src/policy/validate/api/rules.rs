//! What one operation demands of a request, with its schemas compiled.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde_json::Value;

use super::media::MediaRange;
use crate::base::heap::HeapSize;
use crate::base::sha256;
use crate::config::{ConfigError, KeyPath, Loader};
use crate::openapi::{Document, Location, Operation, Serialization};
use crate::policy::validate::graph::{Graph, NodeId, ROOT};
use crate::policy::validate::judge::{Judge, UnknownFields};
use crate::policy::validate::{compile, document};
use crate::request::is_per_hop;

/// An unchanged operation keeps its graph alive. Past this many, all are compiled afresh.
const MAX_GRAPHS: usize = 4;

/// About what compiling takes, to each byte that the schemas do.
const COMPILED_PER_BYTE: usize = 4;

pub struct Rules {
    /// Of all that a verdict depends on.
    pub digest: [u8; 32],
    pub schemas: Arc<Schemas>,
    pub parameters: Vec<Parameter>,
    pub body: Option<Body>,
}

/// The schemas of the operations that were compiled together.
pub struct Schemas {
    pub graph: Graph,
    /// Of the parameters and the fields that they speak of.
    pub names: HashSet<String>,
}

impl Schemas {
    pub fn judge(&self, schema: NodeId, unknown: UnknownFields) -> Judge<'_> {
        Judge {
            graph: &self.graph,
            schema,
            whole: None,
            unknown,
        }
    }
}

pub struct Parameter {
    pub name: String,
    pub location: Location,
    pub required: bool,
    pub may_be_empty: bool,
    pub serialization: Serialization,
    pub schema: NodeId,
}

pub struct Body {
    pub required: bool,
    pub contents: Vec<Arc<Content>>,
}

/// One media type that a body may have.
pub struct Content {
    pub range: MediaRange,
    pub schema: Option<NodeId>,
    pub encodings: Vec<(String, Serialization)>,
}

impl Rules {
    /// For each of the document's operations. Any of `known` that still holds is used again.
    pub fn compile_all(
        loader: &Loader,
        at: &KeyPath,
        document: &Document,
        known: &[Arc<Self>],
    ) -> Result<Vec<Arc<Self>>, ConfigError> {
        let graphs: HashSet<_> = known
            .iter()
            .map(|rules| Arc::as_ptr(&rules.schemas))
            .collect();
        let mut by_digest = HashMap::new();
        if graphs.len() < MAX_GRAPHS {
            by_digest.extend(known.iter().map(|rules| (rules.digest, rules.clone())));
        }

        let digests = Vec::from_iter(document.operations.iter().map(|one| digest(document, one)));
        let mut new = Vec::from_iter(document.operations.iter().zip(&digests));
        new.retain(|(_, digest)| !by_digest.contains_key(*digest));

        let written = Vec::from_iter(new.iter().flat_map(|(operation, _)| schemas_of(operation)));
        let bundle = document.definitions.bundle(&written);
        loader.ensure_room(at, COMPILED_PER_BYTE * bundle.heap_size())?;

        let mut names = document::field_names(&bundle);
        let parameters = new.iter().flat_map(|(operation, _)| &operation.parameters);
        names.extend(parameters.map(|parameter| parameter.name.clone()));
        let graph = compile::graph(&bundle).map_err(|error| loader.error(at, error))?;
        let schemas = Arc::new(Schemas { graph, names });

        let mut ids = schemas.graph[ROOT].first_items.iter().copied();
        for (operation, &digest) in new {
            let rules = Self::new(operation, digest, &schemas, &mut ids);
            by_digest.insert(digest, Arc::new(rules));
        }
        Ok(digests
            .iter()
            .map(|digest| by_digest[digest].clone())
            .collect())
    }

    /// `ids` go on with those of [`schemas_of`] the operation.
    fn new(
        operation: &Operation,
        digest: [u8; 32],
        schemas: &Arc<Schemas>,
        ids: &mut impl Iterator<Item = NodeId>,
    ) -> Self {
        let mut parameters = Vec::new();
        for (written, schema) in operation.parameters.iter().zip(&mut *ids) {
            // The backend gets these from the gateway, and HTTP/2 has no `Host`.
            let is_transport = is_per_hop(&written.name) || written.name == "host";
            if written.location != Location::Header || !is_transport {
                parameters.push(Parameter {
                    name: written.name.clone(),
                    location: written.location,
                    required: written.required,
                    may_be_empty: written.may_be_empty,
                    serialization: written.serialization,
                    schema,
                });
            }
        }

        let body = operation.body.as_ref().map(|body| {
            let contents = body.media_types.iter().map(|media| Content {
                range: MediaRange::parse(&media.name),
                schema: media.schema.as_ref().and_then(|_| ids.next()),
                encodings: media.encodings.clone(),
            });
            Body {
                required: body.required,
                contents: contents.map(Arc::new).collect(),
            }
        });

        Self {
            digest,
            schemas: schemas.clone(),
            parameters,
            body,
        }
    }
}

fn schemas_of(operation: &Operation) -> impl Iterator<Item = &Value> {
    let media_types = operation.body.iter().flat_map(|body| &body.media_types);
    let of_parameters = operation
        .parameters
        .iter()
        .map(|parameter| &parameter.schema);
    of_parameters.chain(media_types.filter_map(|media| media.schema.as_ref()))
}

fn digest(document: &Document, operation: &Operation) -> [u8; 32] {
    let parameters = Vec::from_iter(operation.parameters.iter().map(|one| {
        (
            &one.name,
            one.location,
            one.required,
            one.may_be_empty,
            one.serialization,
        )
    }));
    let body = operation.body.as_ref().map(|body| {
        let media_types = body.media_types.iter();
        let outlines =
            media_types.map(|media| (&media.name, media.schema.is_some(), &media.encodings));
        (body.required, Vec::from_iter(outlines))
    });
    let schemas = document
        .definitions
        .digest(&Vec::from_iter(schemas_of(operation)));
    sha256(format!("{:?}", (parameters, body, schemas)).as_bytes())
}
