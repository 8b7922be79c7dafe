//! Holds a request's body, query, path and headers to JSON Schemas, or to an OpenAPI document.
//!
//! The `jsonschema` crate says whether a value is valid, by the schema as it was written. Unknown
//! and failing fields are found by walks of our own over a [`graph::Graph`] of the same schema.
//! A walk can only add to a refusal: it never admits what the crate refuses.

mod api;
mod coerce;
mod compile;
mod document;
mod error;
mod evaluate;
mod failures;
mod fields;
mod flat;
mod formats;
mod graph;
mod head;
mod instance;
mod judge;
mod keywords;
mod schema;
mod unknown;

use std::sync::Arc;

use serde_json::json;

pub use self::api::Api;
use self::fields::FailingFields;
use self::judge::UnknownFields;
use self::schema::{Part, Schema};
use super::exchange::Exchange;
use crate::config::route::{BodyType, SchemaSource, Validate};
use crate::config::{ConfigError, KeyPath, Loader, Table, join};
use crate::envelope::{Reason, Refusal};
use crate::request::BodySource;
use crate::request::body::Content;

const TYPE_NOT_ACCEPTED: &str = "The body's Content-Type is not accepted here";

/// A route's `validate` table, with its schemas loaded.
pub struct Validator {
    pub config: Validate,
    schemas: Table<Schemas>,
    api: Option<Table<Api>>,
}

/// The schema of each part of a request.
struct Schemas {
    path: Option<Arc<Schema>>,
    query: Option<Arc<Schema>>,
    headers: Option<Arc<Schema>>,
    body: Option<Arc<Schema>>,
}

impl Schemas {
    /// Whether any of them speaks of a field of this name.
    fn mention(&self, name: &str) -> bool {
        [&self.path, &self.query, &self.headers, &self.body]
            .into_iter()
            .flatten()
            .any(|schema| schema.names.contains(name))
    }
}

impl Exchange<'_> {
    pub(super) async fn validate(&mut self, body: &mut dyn BodySource) -> Result<(), Refusal> {
        let Some(validator) = &self.policy.validator else {
            return Ok(());
        };
        let outcome = if self.leaves_out("validate", |_| Some("bodies, queries and headers")) {
            self.validate_recorded()
        } else {
            Box::pin(validator.check(self, body)).await
        };
        let outcome = self.judge("validate", outcome, "the request fits its schemas");
        self.unless_shadowed(outcome)
    }

    /// A log shows whether there is such an operation, unless the request may be a preflight.
    fn validate_recorded(&self) -> Result<(), Refusal> {
        if let Some(api) = self.policy.api()
            && self.request.head.method != http::Method::OPTIONS
        {
            api.operations_for(self)?;
        }
        self.as_shadowed(&[
            Reason::SchemaViolation,
            Reason::MalformedBody,
            Reason::UnsupportedBody,
        ])
    }
}

impl Validator {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: &Validate,
    ) -> Result<Self, ConfigError> {
        loader.ensure(
            matches!(config.status, None | Some(400 | 422)),
            &at.key("status"),
            "the status is 422 or 400",
        )?;

        let mut load = |part, source: &Option<SchemaSource>| match source {
            Some(source) => Schema::load(loader, at, part, source).map(Some),
            None => Ok(None),
        };
        let schemas = Schemas {
            path: load(Part::Path, &config.path)?,
            query: load(Part::Query, &config.query)?,
            headers: load(Part::Headers, &config.headers)?,
            body: load(Part::Body, &config.body)?,
        };

        let api = match &config.openapi {
            Some(path) => Some(Api::load(loader, &at.key("openapi"), path)?),
            None => None,
        };

        Ok(Self {
            config: config.clone(),
            api: api.map(|api| loader.table(api)),
            schemas: loader.table(schemas.into()),
        })
    }

    /// The document of `openapi`, for as long as its config judges requests.
    pub fn api(&self) -> Option<Arc<Api>> {
        self.api.as_ref()?.get().ok()
    }

    /// For each schema that has a misspelt keyword: its key, what it has, and what was meant.
    pub fn misspelt_keywords(&self) -> Vec<(&'static str, String, &'static str)> {
        let mut found = Vec::new();
        let Ok(schemas) = self.schemas.get() else {
            return found;
        };
        for (key, schema) in [
            ("path", &schemas.path),
            ("query", &schemas.query),
            ("headers", &schemas.headers),
            ("body", &schemas.body),
        ] {
            let misspelt = schema.as_ref().and_then(|schema| schema.misspelt_keyword());
            found.extend(misspelt.map(|(typed, meant)| (key, typed.to_owned(), meant)));
        }
        found
    }

    /// The headers that it checks.
    pub fn headers(&self) -> Vec<http::HeaderName> {
        let schema = self.schemas.with(|schemas| schemas.headers.clone());
        let schema = schema.unwrap_or_default();
        let names = schema.iter().flat_map(|schema| &schema.names);
        names
            .filter_map(|name| name.parse().ok())
            .chain(
                self.api()
                    .iter()
                    .flat_map(|api| api.headers.iter().cloned()),
            )
            .collect()
    }

    pub async fn check(
        &self,
        exchange: &Exchange<'_>,
        body_source: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let mut fields = self.check_head(exchange, body_source).await?;
        if let Some(api) = &self.api {
            let api = api.get()?;
            fields = Box::pin(self.check_operation(&api, exchange, body_source, fields)).await?;
        }
        let fields = self.check_body(exchange, body_source, fields).await?;
        if fields.is_empty() {
            return Ok(());
        }

        // The refusal lasts until its client has read it, which may be never.
        body_source.hold(fields.memory_as_refusal())?;
        Err(self.refusal(exchange, fields))
    }

    /// What becomes of unknown fields in the body and the query.
    fn unknown_fields(&self) -> UnknownFields {
        if self.config.refuse_unknown {
            UnknownFields::Refuse
        } else {
            UnknownFields::Pass
        }
    }

    fn accepts(&self, kind: BodyType) -> bool {
        let types = self.config.types.as_ref();
        types.is_none_or(|types| types.contains(&kind))
    }

    /// Returns `fields` with those of the body added.
    async fn check_body(
        &self,
        exchange: &Exchange<'_>,
        body_source: &mut dyn BodySource,
        mut fields: FailingFields,
    ) -> Result<FailingFields, Refusal> {
        let Some(schema) = self.schemas.with(|schemas| schemas.body.clone())? else {
            return Ok(fields);
        };
        let request = &exchange.request.head;
        let body = exchange.request.body(body_source).await?;

        // A route that serves GET beside POST has no body to check on the GET.
        let may_be_empty = self.config.optional_body
            || matches!(
                request.method.as_str(),
                "GET" | "HEAD" | "OPTIONS" | "DELETE"
            );
        if may_be_empty && body.bytes.is_empty() {
            return Ok(fields);
        }

        let (accepts_form, accepts_json) =
            (self.accepts(BodyType::Form), self.accepts(BodyType::Json));
        let unknown = self.unknown_fields();

        let check = move |content: &Content| {
            match content.kind {
                BodyType::Form => {
                    Reason::UnsupportedBody.unless(accepts_form, TYPE_NOT_ACCEPTED)?;
                    let pairs = form_urlencoded::parse(&content.bytes);
                    schema.check_text(pairs, Part::Body, unknown, &mut fields);
                }
                BodyType::Json if accepts_json => {
                    schema.judge(unknown).check_json(content, &mut fields)?;
                }
                BodyType::Json => {
                    content.parsed()?;
                    return Err(Reason::UnsupportedBody.because(TYPE_NOT_ACCEPTED));
                }
            }
            Ok(fields)
        };
        exchange.request.inspect_body(body_source, check).await
    }

    fn refusal(&self, exchange: &Exchange<'_>, fields: FailingFields) -> Refusal {
        // The detail is logged, and a name that the client made up may be a secret in the wrong
        // place.
        let (schemas, api) = (self.schemas.get().ok(), self.api());
        let is_ours = |step: &str| {
            exchange.request.dry_run.is_some()
                || ["path", "query", "headers", "body"].contains(&step)
                || schemas
                    .as_ref()
                    .is_some_and(|schemas| schemas.mention(step))
                || api.as_ref().is_some_and(|api| api.mentions(step))
        };
        let shown = fields.names().map(|name| {
            let steps = name.split('.');
            join(
                steps.map(|step| if is_ours(step) { step } else { "*" }),
                ".",
            )
        });
        let detail = format!("these fields fail: {}", join(shown, ", "));

        Reason::SchemaViolation
            .because(detail)
            .with_details(json!({ "fields": fields.into_json() }))
    }
}
