//! Checks a request's path, query and headers: on the spot if they are short, or else on a worker.
use percent_encoding::percent_decode_str;

use super::fields::FailingFields;
use super::judge::UnknownFields;
use super::schema::Part;
use super::{Schemas, Validator};
use crate::base::headers::HeaderList;
use crate::base::heap::room_for_form;
use crate::envelope::Refusal;
use crate::policy::exchange::Exchange;
use crate::request::BodySource;
use crate::request::field::Pair;

/// Of the path and the query together, as far as each has a schema.
pub const MAX_LIGHT_URL: usize = 2 << 10;
/// Headers are few and never nest, so more of them is light.
pub const MAX_LIGHT_HEADERS: usize = 8 << 10;

/// The most that checking takes for a header, beside its text, and for each byte of that.
const ROOM_PER_HEADER: usize = 512;
const ROOM_PER_BYTE: usize = 6;

impl Validator {
    pub(super) async fn check_head(
        &self,
        exchange: &Exchange<'_>,
        source: &mut dyn BodySource,
    ) -> Result<FailingFields, Refusal> {
        let request = &exchange.request.head;
        let query = request.query.unwrap_or_default();
        let unknown = self.unknown_fields();

        let parameters = exchange.route.into_iter().flat_map(|route| {
            route.pattern.params().filter_map(move |name| {
                let value = route.pattern.param(name, request.path)?;
                let decoded = percent_decode_str(value).decode_utf8_lossy();
                (!value.is_empty()).then_some((name.into(), decoded))
            })
        });
        let schemas = self.schemas.get()?;
        let Some(memory) = schemas.room_if_heavy(request.path, query, request.headers) else {
            return Ok(schemas.check_head(parameters, query, request.headers, unknown));
        };

        let own = |(name, value): Pair| -> Pair<'static> {
            (name.into_owned().into(), value.into_owned().into())
        };
        let parameters = Vec::from_iter(parameters.map(own));
        let (query, headers) = (query.to_owned(), request.headers.clone());
        let check = move || schemas.check_head(parameters.into_iter(), &query, &headers, unknown);
        Box::pin(exchange.request.hand_off(source, memory, check)).await
    }
}

impl Schemas {
    /// The most memory that checking a head can take. `None` if it is light.
    fn room_if_heavy(&self, path: &str, query: &str, headers: &HeaderList) -> Option<usize> {
        let path = if self.path.is_some() { path } else { "" };
        let query = if self.query.is_some() { query } else { "" };
        let in_headers = self.headers.as_ref().map_or(0, |_| headers.size());

        if path.len() + query.len() <= MAX_LIGHT_URL && in_headers <= MAX_LIGHT_HEADERS {
            return None;
        }
        let for_text = ROOM_PER_BYTE * (path.len() + in_headers);
        Some(room_for_form(query.as_bytes()) + ROOM_PER_HEADER * headers.len() + for_text)
    }

    fn check_head<'p>(
        &self,
        parameters: impl Iterator<Item = Pair<'p>>,
        query: &str,
        headers: &HeaderList,
        unknown: UnknownFields,
    ) -> FailingFields {
        let mut fields = FailingFields::default();

        if let Some(schema) = &self.path {
            schema.check_text(parameters, Part::Path, UnknownFields::Pass, &mut fields);
        }

        if let Some(schema) = &self.query {
            let pairs = form_urlencoded::parse(query.as_bytes());
            schema.check_text(pairs, Part::Query, unknown, &mut fields);
        }

        if let Some(schema) = &self.headers {
            let pairs = headers.fields().map(|field| {
                let value = String::from_utf8_lossy(field.value().as_bytes());
                (field.name.into(), value)
            });
            schema.check_text(pairs, Part::Headers, UnknownFields::Pass, &mut fields);
        }
        fields
    }
}
