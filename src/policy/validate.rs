//! Holds a request's body, query, path and headers to JSON Schemas.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde_json::{Map, json};

use super::exchange::Exchange;
use super::schema::Schema;
use crate::config::route::{BodyType, SchemaSource, Validate};
use crate::config::{ConfigError, KeyPath, Loader, join};
use crate::envelope::{Reason, Refusal};
use crate::request::BodySource;

pub struct Validator {
    pub config: Validate,
    /// Of the path, the query, the headers and the body.
    pub schemas: [Option<Arc<Schema>>; 4],
}

impl Exchange<'_> {
    pub(super) async fn validate(&mut self, body: &mut dyn BodySource) -> Result<(), Refusal> {
        let Some(validator) = &self.policy.validator else {
            return Ok(());
        };
        let outcome = Box::pin(validator.check(self, body)).await;
        let outcome = self.judge("validate", outcome, "the request fits its schemas");
        self.unless_shadowed(outcome)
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
        let mut schema = |key, source: &Option<SchemaSource>| {
            let closed = config.refuse_unknown && matches!(key, "body" | "query");
            source
                .as_ref()
                .map(|source| {
                    Schema::compile(loader, &at.key(key), source, closed, key == "headers")
                })
                .transpose()
        };
        let schemas = [
            schema("path", &config.path)?,
            schema("query", &config.query)?,
            schema("headers", &config.headers)?,
            schema("body", &config.body)?,
        ];
        Ok(Self {
            config: config.clone(),
            schemas,
        })
    }

    /// The headers that it checks.
    pub fn headers(&self) -> impl Iterator<Item = http::HeaderName> {
        self.schemas[2]
            .iter()
            .flat_map(|schema| &schema.names)
            .filter_map(|name| name.parse().ok())
    }

    pub async fn check(
        &self,
        exchange: &Exchange<'_>,
        body_source: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let (request, [path, query, headers, body]) = (&exchange.request.head, &self.schemas);
        let mut fields = Map::new();
        if let Some((schema, route)) = path.as_ref().zip(exchange.route) {
            let pairs = route.pattern.params().filter_map(|name| {
                let value = route
                    .pattern
                    .param(name, request.path)
                    .filter(|value| !value.is_empty())?;
                Some((name.into(), percent_decode_str(value).decode_utf8_lossy()))
            });
            schema.check_text(pairs, "path", &mut fields);
        }
        if let Some(schema) = query {
            let pairs = form_urlencoded::parse(request.query.unwrap_or_default().as_bytes());
            schema.check_text(pairs, "query", &mut fields);
        }
        if let Some(schema) = headers {
            let pairs = request.headers.iter().map(|(name, value)| {
                (
                    name.as_str().into(),
                    String::from_utf8_lossy(value.as_bytes()),
                )
            });
            schema.check_text(pairs, "headers", &mut fields);
        }
        // A route that serves GET beside POST has no body to check on the GET.
        let may_be_empty = self.config.optional_body
            || matches!(
                request.method.as_str(),
                "GET" | "HEAD" | "OPTIONS" | "DELETE"
            );
        if let Some(schema) = body {
            let body = exchange.request.body(body_source).await?;
            if !(may_be_empty && body.bytes.is_empty()) {
                let parsed = body.parsed(request.headers)?;
                let accepted = self
                    .config
                    .types
                    .as_ref()
                    .is_none_or(|types| types.contains(&parsed.kind));
                Reason::UnsupportedBody
                    .unless(accepted, "The body's Content-Type is not accepted here")?;
                match parsed.kind {
                    BodyType::Form => {
                        schema.check_text(form_urlencoded::parse(&body.bytes), "body", &mut fields)
                    }
                    BodyType::Json => schema.check(&parsed.value, "body", &mut fields),
                }
            }
        }
        if fields.is_empty() {
            return Ok(());
        }
        // The detail is logged, and a name that the client made up may be a secret in the wrong place.
        let is_ours = |step: &str| {
            exchange.request.dry_run.is_some()
                || ["path", "query", "headers", "body"].contains(&step)
                || self
                    .schemas
                    .iter()
                    .flatten()
                    .any(|schema| schema.names.contains(step))
        };
        let shown = fields.keys().map(|name| {
            join(
                name.split('.')
                    .map(|step| if is_ours(step) { step } else { "*" }),
                ".",
            )
        });
        let detail = format!("these fields fail: {}", join(shown, ", "));
        Err(Reason::SchemaViolation
            .because(detail)
            .with_details(json!({ "fields": fields })))
    }
}
