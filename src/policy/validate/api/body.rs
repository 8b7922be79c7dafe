//! A request's body, held to its operation's `requestBody`. One that is not parsed is not read.

use std::sync::Arc;

use http::header::CONTENT_TYPE;

use super::form;
use super::media::{Fit, MediaRange};
use super::rules::{Body, Content, Rules};
use crate::config::route::BodyType;
use crate::envelope::{Reason, Refusal};
use crate::policy::exchange::Exchange;
use crate::policy::validate::fields::FailingFields;
use crate::policy::validate::judge::WHOLE_BODY;
use crate::policy::validate::{TYPE_NOT_ACCEPTED, Validator};
use crate::request::{BodySource, body};

impl Validator {
    /// Returns `fields` with those of the body added.
    pub(super) async fn check_payload(
        &self,
        rules: &Rules,
        exchange: &Exchange<'_>,
        source: &mut dyn BodySource,
        mut fields: FailingFields,
    ) -> Result<FailingFields, Refusal> {
        let (request, head) = (&exchange.request, &exchange.request.head);
        let Some(body) = &rules.body else {
            if self.config.refuse_unknown && !is_empty(exchange, source).await? {
                return Err(Reason::UnsupportedBody.because("This request takes no body"));
            }
            return Ok(fields);
        };
        let is_required = body.required && !self.config.optional_body && head.method != "HEAD";
        if body.contents.is_empty() || (head.length == Some(0) && !is_required) {
            return Ok(fields);
        }

        let declared = MediaRange::declared(head.headers)?;
        let kind = declared.as_ref().and_then(MediaRange::kind);
        let content = body
            .content_for(declared.as_ref())
            .filter(|_| kind.is_none_or(|kind| self.accepts(kind)));
        let parsed = content.and_then(|content| Some((content, content.schema?, kind?)));
        if content.is_some() && parsed.is_none() && head.length != Some(0) {
            return Ok(fields);
        }

        if is_empty(exchange, source).await? {
            // An empty file is a file, and an empty form is a form.
            let has_empty_value = content.is_some()
                && kind != Some(BodyType::Json)
                && declared
                    .as_ref()
                    .is_some_and(|sent| !sent.essence.starts_with("multipart/"));
            if is_required && !has_empty_value {
                fields.add(&WHOLE_BODY, "is required");
            }
            if !is_required || !has_empty_value || parsed.is_none() {
                return Ok(fields);
            }
        }

        let Some(declared) = declared else {
            return Err(
                Reason::UnsupportedBody.because("This request needs a body with a Content-Type")
            );
        };
        let Some((content, schema, kind)) = parsed else {
            return Err(Reason::UnsupportedBody.because(TYPE_NOT_ACCEPTED));
        };

        let (schemas, content, unknown) = (
            rules.schemas.clone(),
            content.clone(),
            self.unknown_fields(),
        );
        let check = move |sent: &body::Content| {
            let (graph, judge) = (&schemas.graph, schemas.judge(schema, unknown));
            match kind {
                BodyType::Json => judge.check_json(sent, &mut fields)?,
                BodyType::Form => {
                    let form =
                        form::read(graph, schema, &content.encodings, &sent.bytes, &mut fields);
                    judge.check(&form, &WHOLE_BODY, &mut fields);
                }
            }
            Ok(fields)
        };
        if declared.essence.starts_with("application/") {
            return request.inspect_body(source, check).await;
        }

        // ASP.NET's documents list `text/json`, which must be no way around the schema.
        let respelt = format!("application/json;{}", declared.parameters.join(";"));
        let respelt = respelt
            .parse()
            .map_err(|_| Reason::UnsupportedBody.because(TYPE_NOT_ACCEPTED))?;
        let mut headers = head.headers.clone();
        headers.insert(&CONTENT_TYPE, &respelt);
        request.inspect_body_under(&headers, source, check).await
    }
}

/// Only a body of unstated length is read to find out.
async fn is_empty(exchange: &Exchange<'_>, source: &mut dyn BodySource) -> Result<bool, Refusal> {
    match exchange.request.head.length {
        Some(length) => Ok(length == 0),
        None => Ok(exchange.request.body(source).await?.bytes.is_empty()),
    }
}

impl Body {
    /// The most specific that fits (OpenAPI 3.1.0 §4.8.13.1).
    fn content_for(&self, declared: Option<&MediaRange>) -> Option<&Arc<Content>> {
        let closest = |sent: &MediaRange| {
            let fitting = self
                .contents
                .iter()
                .filter_map(|one| Some((one.range.fit(sent)?, one)));
            fitting.min_by(|(one, _), (other, _)| one.cmp(other))
        };

        // With no type, a body is bytes (RFC 9110 §8.3), unless a backend might take it for JSON.
        let Some(sent) = declared else {
            let is_checked =
                |one: &Arc<Content>| one.schema.is_some() && one.range.kind().is_some();
            let bytes = closest(&MediaRange::parse("application/octet-stream"))?.1;
            return (!self.contents.iter().any(is_checked)).then_some(bytes);
        };

        // To a backend, a `+json` type that only a wide range admits is JSON like any other.
        let (fit, content) = closest(sent)?;
        if fit >= Fit::Type
            && sent.kind() == Some(BodyType::Json)
            && let Some((_, json)) = closest(&MediaRange::parse("application/json"))
        {
            return Some(json);
        }
        Some(content)
    }
}
