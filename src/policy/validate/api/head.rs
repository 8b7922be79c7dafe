//! A request's path, query, headers and cookies, held to its operation's parameters: on the spot
//! if they are short, or else on a worker.

use http::header::COOKIE;
use percent_encoding::percent_decode;
use serde_json::Value;
use std::borrow::Cow;
use std::sync::Arc;

use super::Api;
use super::pairs::Pairs;
use super::rules::{Parameter, Rules};
use super::styles::{Field, Unreadable};
use crate::base::headers::HeaderList;
use crate::base::heap::{room_for_form, room_for_json};
use crate::config::Source;
use crate::envelope::Refusal;
use crate::openapi::{Location, Serialization};
use crate::policy::exchange::Exchange;
use crate::policy::validate::Validator;
use crate::policy::validate::fields::{FailingFields, Place};
use crate::policy::validate::head::{MAX_LIGHT_HEADERS, MAX_LIGHT_URL};
use crate::policy::validate::judge::UnknownFields;
use crate::request::{BodySource, cookies, reads_as};

/// A value is held as it was split, as it is tried, and as it first failed.
const COPIES: usize = 3;

/// All that checking one head needs, but for the query and the headers.
pub struct Check {
    rules: Arc<Rules>,
    path_values: Vec<(String, String)>,
    unknown: UnknownFields,
    /// The query's credentials, which are never unknown.
    credentials: Vec<String>,
    /// The required headers that the backend gets from the gateway.
    supplied: Vec<String>,
}

impl Check {
    pub fn new(
        validator: &Validator,
        api: &Api,
        rules: &Arc<Rules>,
        exchange: &Exchange<'_>,
        path_values: Vec<(String, String)>,
    ) -> Self {
        let unknown = validator.unknown_fields();
        let mut credentials = Vec::new();
        if unknown == UnknownFields::Refuse && exchange.request.head.query.is_some() {
            credentials.extend(api.key_parameters.iter().cloned());
            for source in exchange.policy.sources_read() {
                if let Source::Query(name) = source {
                    credentials.push(name.clone());
                }
            }
        }

        let required = rules
            .parameters
            .iter()
            .filter(|one| one.required && one.location == Location::Header);
        let supplied = required.filter(|header| exchange.supplies_header(&header.name));
        Self {
            supplied: supplied.map(|header| header.name.clone()).collect(),
            rules: rules.clone(),
            path_values,
            unknown,
            credentials,
        }
    }

    /// Returns `fields` with those of the head added.
    pub async fn run(
        self,
        exchange: &Exchange<'_>,
        source: &mut dyn BodySource,
        fields: FailingFields,
    ) -> Result<FailingFields, Refusal> {
        let head = &exchange.request.head;
        let reads_query = self.unknown == UnknownFields::Refuse || self.reads(Location::Query);
        let query = head.query.filter(|_| reads_query).unwrap_or_default();

        let Some(memory) = self.room_if_heavy(query, head.headers) else {
            return Ok(self.check(query, head.headers, fields));
        };
        let (query, headers) = (query.to_owned(), head.headers.clone());
        let check = move || self.check(&query, &headers, fields);
        Box::pin(exchange.request.hand_off(source, memory, check)).await
    }

    fn parameters(&self, location: Location) -> impl Iterator<Item = &Parameter> {
        self.rules
            .parameters
            .iter()
            .filter(move |one| one.location == location)
    }

    fn reads(&self, location: Location) -> bool {
        self.parameters(location).next().is_some()
    }

    /// About the most memory that checking can take. `None` if the head is light.
    fn room_if_heavy(&self, query: &str, headers: &HeaderList) -> Option<usize> {
        let in_url = self
            .path_values
            .iter()
            .map(|(_, value)| value.as_bytes())
            .chain([query.as_bytes()]);
        let names = self
            .parameters(Location::Header)
            .map(|header| &*header.name);
        let names = names.chain(self.reads(Location::Cookie).then_some(COOKIE.as_str()));
        let in_headers = Vec::from_iter(
            names
                .flat_map(|name| headers.get_all(name))
                .map(|line| line.as_bytes()),
        );

        let url_length: usize = in_url.clone().map(<[u8]>::len).sum();
        let headers_length: usize = in_headers.iter().map(|line| line.len()).sum();
        if url_length <= MAX_LIGHT_URL && headers_length <= MAX_LIGHT_HEADERS {
            return None;
        }
        let rooms = in_url
            .chain(in_headers)
            .map(|text| room_for_form(text) + room_for_json(text));
        Some(COPIES * rooms.sum::<usize>())
    }

    fn check(&self, query: &str, headers: &HeaderList, mut fields: FailingFields) -> FailingFields {
        for parameter in self.parameters(Location::Path) {
            // One that the template lacks is a slip of the document's, and no fault of a client's.
            let mut values = self.path_values.iter();
            if let Some((_, text)) = values.find(|(name, _)| *name == parameter.name) {
                self.judge(
                    parameter,
                    Some(self.field(parameter).read(text)),
                    &mut fields,
                );
            }
        }

        self.check_query(query, &mut fields);
        for parameter in self.parameters(Location::Header) {
            self.judge(parameter, self.read_header(parameter, headers), &mut fields);
        }
        if self.reads(Location::Cookie) {
            self.check_cookies(headers, &mut fields);
        }
        fields
    }

    fn check_query(&self, query: &str, fields: &mut FailingFields) {
        let names = self.parameters(Location::Query).map(|one| &*one.name);
        let mut pairs = Pairs::new(form_urlencoded::parse(query.as_bytes()), names);

        for parameter in self.parameters(Location::Query) {
            let may_pass = parameter.may_be_empty && pairs.is_blank(&parameter.name);
            let value = pairs.take(self.field(parameter), parameter.required);
            if !may_pass {
                self.judge(parameter, value, fields);
            }
        }

        let whole = Place::Whole("query");
        for ((sent, _), alike) in pairs.rest() {
            if fields.is_full() {
                return;
            }
            if let Some(name) = alike {
                fields.add(
                    &Place::Field(&whole, name),
                    &Unreadable::LookAlike.to_string(),
                );
            } else if self.unknown == UnknownFields::Refuse
                && !self.credentials.iter().any(|name| *name == sent)
            {
                fields.add(&Place::Field(&whole, &sent), "is not allowed");
            }
        }
    }

    /// Other sites on a domain set cookies too, so none is unknown, and none looks like another.
    fn check_cookies(&self, headers: &HeaderList, fields: &mut FailingFields) {
        for parameter in self.parameters(Location::Cookie) {
            let field = self.field(parameter);
            let read = |decode: fn(&[u8]) -> Cow<'_, str>| {
                let sent = cookies(headers).map(|(name, value)| {
                    // RFC 6265 §4.1.1.
                    let unquoted = value
                        .strip_prefix(b"\"")
                        .and_then(|rest| rest.strip_suffix(b"\""));
                    (
                        String::from_utf8_lossy(name),
                        decode(unquoted.unwrap_or(value)),
                    )
                });
                let names = self.parameters(Location::Cookie).map(|one| &*one.name);
                Pairs::new(sent, names).take(field, parameter.required)
            };

            // Some clients and frameworks escape a cookie's value, and others do not.
            let mut value = read(|value| percent_decode(value).decode_utf8_lossy());
            if matches!(&value, Some(Ok(decoded)) if !field.passes(decoded)) {
                value = read(String::from_utf8_lossy);
            }
            self.judge(parameter, value, fields);
        }
    }

    fn read_header(
        &self,
        parameter: &Parameter,
        headers: &HeaderList,
    ) -> Option<Result<Value, Unreadable>> {
        let (name, field) = (&*parameter.name, self.field(parameter));

        // Forwarding drops `x_id` where `x-id` is checked, but cannot do the reverse.
        let is_declared = |sent: &str| {
            self.parameters(Location::Header)
                .any(|one| one.name == sent)
        };
        let is_alike = |sent: &str| reads_as(sent, name) && !is_declared(sent);
        if name.contains(['_', '.']) && headers.names().any(is_alike) {
            return Some(Err(Unreadable::LookAlike));
        }

        let lines = headers.get_all(name);
        let lines = Vec::from_iter(lines.map(|line| String::from_utf8_lossy(line.as_bytes())));
        let types = field.types();
        let is_list = matches!(parameter.serialization, Serialization::Styled { .. })
            && (types.array || types.object)
            && !types.string;
        match &lines[..] {
            [] => None,
            _ if is_list => {
                // RFC 9110 §5.3, §5.6.1.
                let members = lines
                    .iter()
                    .flat_map(|line| line.split(','))
                    .map(str::trim_ascii);
                Some(field.read(&Vec::from_iter(members).join(",")))
            }
            [only] => Some(field.read(only)),
            _ => Some(Err(Unreadable::Repeated)),
        }
    }

    fn field<'f>(&'f self, parameter: &'f Parameter) -> Field<'f> {
        Field {
            name: &parameter.name,
            serialization: parameter.serialization,
            graph: &self.rules.schemas.graph,
            schemas: std::slice::from_ref(&parameter.schema),
        }
    }

    fn judge(
        &self,
        parameter: &Parameter,
        value: Option<Result<Value, Unreadable>>,
        fields: &mut FailingFields,
    ) {
        let whole = Place::Whole("parameters");
        let place = Place::Field(&whole, &parameter.name);
        let is_supplied =
            parameter.location == Location::Header && self.supplied.contains(&parameter.name);

        match value {
            None if parameter.required && !is_supplied => fields.add(&place, "is required"),
            None => {}
            Some(Err(cause)) => fields.add(&place, &cause.to_string()),
            Some(Ok(_))
                if parameter.serialization == Serialization::Opaque
                    && !self.field(parameter).types().string => {}
            Some(Ok(value)) => {
                let schemas = &self.rules.schemas;
                let judge = schemas.judge(parameter.schema, self.unknown);
                judge.check(&value, &place, fields);
            }
        }
    }
}

impl Exchange<'_> {
    /// Whether the gateway writes a header, so that a client need not. A request id is the
    /// client's to send, if its document says so.
    fn supplies_header(&self, name: &str) -> bool {
        let (policy, owned) = (self.policy, &self.gateway.config.headers);
        let set = policy.request_edits.set.iter().map(|(name, _)| name);
        let mapped = policy
            .keys
            .forward_headers
            .iter()
            .flatten()
            .map(|(name, _)| name);

        let is_identity = self.caller.identities().next().is_some()
            && self.gateway.owned_headers.contains(name)
            && owned.request_id.0 != name;
        is_identity || set.chain(mapped).any(|written| written.0 == name)
    }
}
