//! One request, what has been learnt of it, and the reading of sources from it.

use std::borrow::Cow;
use std::cell::OnceCell;

use http::header::{AUTHORIZATION, CONTENT_TYPE, COOKIE, UPGRADE};
use http::{HeaderMap, Method};
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::body::{Body, Upload};
use super::client::{Client, Peer};
use super::field;
use super::throttle::Quota;
use super::{Caller, Gateway, Mark, Policy, Rehearsal, Route, Step, tokens};
use crate::clock::Now;
use crate::config::{At, Source};
use crate::envelope::Refusal;

/// What a check may buffer where `max_body` is not set.
const DEFAULT_MAX_BODY: usize = 1 << 20;

pub struct Request<'a> {
    pub method: &'a Method,
    /// `Host` or `:authority`, as sent.
    pub authority: &'a str,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub headers: &'a HeaderMap,
    /// The body's length, if it is known beforehand.
    pub length: Option<u64>,
    pub peer: &'a Peer,
}

impl Request<'_> {
    pub fn is_grpc(&self) -> bool {
        self.headers
            .get(CONTENT_TYPE)
            .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
    }

    pub fn is_websocket(&self) -> bool {
        self.method == Method::GET
            && self.length == Some(0)
            && tokens(self.headers, UPGRADE).any(|token| token.eq_ignore_ascii_case(b"websocket"))
    }
}

pub struct Exchange<'a> {
    pub gateway: &'a Gateway,
    pub request: Request<'a>,
    pub now: Now,
    pub id: RequestId,
    pub client: Client<'a>,
    pub route: Option<&'a Route>,
    /// The route's, or the defaults until there is one.
    pub policy: &'a Policy,
    pub caller: Caller,
    /// What shadow mode let through.
    pub shadowed: Vec<Refusal>,
    pub rehearsal: Option<&'a Rehearsal>,
    /// Who the caller proved to be, where shadow mode forwards the request as nobody's.
    pub(super) disregarded: Caller,
    pub(super) quotas: Vec<Quota<'a>>,
    pub(super) body: OnceCell<Result<Body, Refusal>>,
    /// The tenant that an anonymous caller named, on a route that forwards it.
    pub(super) named_tenant: Option<String>,
}

/// A source's value. An empty one is absent.
#[derive(Debug, PartialEq)]
pub enum Found<'a> {
    Absent,
    One(Cow<'a, str>),
    /// Sent twice with different values, or not text, so the backend might read another.
    Unclear,
}

impl<'a> Found<'a> {
    fn among(values: impl Iterator<Item = Option<Cow<'a, str>>>) -> Self {
        let mut agreed: Option<Cow<str>> = None;
        for value in values {
            match value {
                Some(value) if agreed.as_ref().is_none_or(|agreed| *agreed == value) => {
                    agreed = Some(value)
                }
                _ => return Self::Unclear,
            }
        }
        agreed.map_or(Self::Absent, Self::text)
    }

    pub fn text(text: impl Into<Cow<'a, str>>) -> Self {
        Some(text.into())
            .filter(|text| !text.is_empty())
            .map_or(Self::Absent, Self::One)
    }

    pub fn json(value: Option<&'a Value>) -> Self {
        match value {
            None | Some(Value::Null) => Self::Absent,
            Some(Value::String(text)) => Self::text(text),
            Some(Value::Array(_) | Value::Object(_)) => Self::Unclear,
            // Past 2^53 a float stands for many integers, and they would all be one caller.
            Some(Value::Number(number))
                if number.is_f64() && number.as_f64().is_some_and(|float| float.abs() >= 9e15) =>
            {
                Self::Unclear
            }
            Some(scalar) => Self::text(scalar.to_string()),
        }
    }

    pub fn one(self) -> Option<Cow<'a, str>> {
        match self {
            Self::One(value) => Some(value),
            _ => None,
        }
    }
}

impl<'a> Exchange<'a> {
    pub fn new(gateway: &'a Gateway, request: Request<'a>, now: Now) -> Self {
        Self {
            client: Client::resolve(
                request.peer,
                request.headers,
                &gateway.config.server.trusted_proxies,
            ),
            gateway,
            request,
            now,
            id: RequestId::new(),
            route: None,
            policy: &gateway.defaults,
            caller: Caller::default(),
            shadowed: Vec::new(),
            disregarded: Caller::default(),
            rehearsal: None,
            quotas: Vec::new(),
            body: OnceCell::new(),
            named_tenant: None,
        }
    }

    /// Where `source` is in the body, [`Self::load_for`] must have run.
    pub fn read(&self, source: &Source) -> Found<'_> {
        let headers = self.request.headers;
        let text = |bytes| std::str::from_utf8(bytes).ok().map(Cow::from);
        match source {
            Source::Ip => Found::text(&*self.client.text),
            Source::Route => Found::text(self.route.map_or("none", |route| &route.name)),
            Source::Tenant => Found::text(self.tenant().unwrap_or_default()),
            Source::Principal | Source::Claim(_) | Source::Cert(_) => self.caller.read(source),
            Source::Bearer => self.authorization("bearer"),
            Source::Header(name) => Found::among(
                headers
                    .get_all(name)
                    .iter()
                    .map(|value| text(value.as_bytes())),
            ),
            Source::Cookie(name) => {
                let values = cookies(headers).filter(|(known, _)| *known == name.as_bytes());
                Found::among(values.map(|(_, value)| {
                    text(
                        value
                            .strip_prefix(b"\"")
                            .and_then(|value| value.strip_suffix(b"\""))
                            .unwrap_or(value),
                    )
                }))
            }
            Source::Query(name) => {
                let pairs =
                    form_urlencoded::parse(self.request.query.unwrap_or_default().as_bytes());
                let alike = pairs.filter(|(sent, _)| field::resembles(sent, name, false));
                Found::among(alike.map(|(sent, value)| (sent == **name).then_some(value)))
            }
            Source::Path(name) => {
                let value = self
                    .route
                    .and_then(|route| route.pattern.param(name, self.request.path));
                Found::among(
                    value
                        .into_iter()
                        .map(|value| percent_decode_str(value).decode_utf8().ok()),
                )
            }
            Source::Body(pointer) => match self.body.get() {
                Some(Ok(body)) if body.bytes.is_empty() => Found::Absent,
                Some(Ok(body)) => body
                    .parsed(headers)
                    .map_or(Found::Unclear, |parsed| field::point(parsed, pointer)),
                _ => Found::Unclear,
            },
        }
    }

    /// The credentials of `Authorization`, if they are of this scheme.
    pub fn authorization(&self, scheme: &str) -> Found<'a> {
        let mut lines = self.request.headers.get_all(AUTHORIZATION).iter();
        match (
            lines
                .next()
                .map(|line| std::str::from_utf8(line.as_bytes())),
            lines.next(),
        ) {
            (None, _) => Found::Absent,
            (Some(Ok(line)), None) => match line.split_once([' ', '\t']) {
                Some((sent, credentials)) if sent.eq_ignore_ascii_case(scheme) => {
                    Found::text(credentials.trim_ascii())
                }
                _ => Found::Absent,
            },
            _ => Found::Unclear,
        }
    }

    /// The one value that these sources have between them.
    pub fn read_agreed(&self, sources: &[Source]) -> Found<'_> {
        let read = |source| {
            if self.has_double(source) {
                Found::Unclear
            } else {
                self.read(source)
            }
        };
        Found::among(
            sources
                .iter()
                .map(read)
                .filter(|found| *found != Found::Absent)
                .map(Found::one),
        )
    }

    /// Whether the request has something more that a backend might take for `source`: a look-alike
    /// cookie, a query field after a `;`, or a list of bodies.
    fn has_double(&self, source: &Source) -> bool {
        match source {
            Source::Cookie(name) => cookies(self.request.headers).any(|(sent, _)| {
                sent != name.as_bytes()
                    && field::resembles(
                        &percent_encoding::percent_decode(sent).decode_utf8_lossy(),
                        name,
                        false,
                    )
            }),
            Source::Query(name) => self
                .request
                .query
                .unwrap_or_default()
                .split(';')
                .skip(1)
                .any(|rest| {
                    form_urlencoded::parse(rest.as_bytes())
                        .next()
                        .is_some_and(|(sent, _)| field::resembles(&sent, name, false))
                }),
            Source::Body(pointer) => {
                let parsed = self
                    .body
                    .get()
                    .and_then(|body| body.as_ref().ok()?.parsed(self.request.headers).ok());
                parsed.is_some_and(|parsed| field::is_in_list(&parsed.value, pointer))
            }
            _ => false,
        }
    }

    pub fn tenant(&self) -> Option<&str> {
        self.caller.tenant().or(self.named_tenant.as_deref())
    }

    pub async fn body(&self, upload: &mut dyn Upload) -> Result<&Body, Refusal> {
        let read = match self.body.get() {
            Some(read) => read,
            None => {
                let bytes = upload
                    .whole(
                        self.policy
                            .keys
                            .max_body
                            .map_or(DEFAULT_MAX_BODY, |size| size.0),
                    )
                    .await;
                self.body.get_or_init(|| bytes.map(Body::new))
            }
        };
        read.as_ref().map_err(Clone::clone)
    }

    /// Reads and parses the body if one of `sources` is in it.
    pub async fn load_for(
        &self,
        sources: &[Source],
        upload: &mut dyn Upload,
    ) -> Result<(), Refusal> {
        if sources
            .iter()
            .any(|source| matches!(source, Source::Body(_)))
        {
            let body = self.body(upload).await?;
            if !body.bytes.is_empty() {
                body.parsed(self.request.headers)?;
            }
        }
        Ok(())
    }

    /// Records a verdict for `explain` and `test`. It costs the server nothing.
    pub fn note(
        &self,
        stage: &'static str,
        mark: Mark,
        verdict: impl FnOnce() -> (String, Option<At>),
    ) {
        if let Some(rehearsal) = self.rehearsal {
            let (text, at) = verdict();
            rehearsal.steps.borrow_mut().push(Step {
                stage,
                mark,
                text,
                at,
            });
        }
    }

    /// Notes the outcome of the check that the policy key `key` asks for.
    pub(super) fn judge(
        &self,
        key: &'static str,
        outcome: Result<(), Refusal>,
        passed: &str,
    ) -> Result<(), Refusal> {
        match &outcome {
            Ok(()) => self.note(key, Mark::Passed, || (passed.into(), self.policy.at(key))),
            Err(refusal) => self.note(key, Mark::Refused, || {
                (refusal.detail.to_string(), self.policy.at(key))
            }),
        }
        outcome
    }
}

/// Names and values, over every `Cookie` line.
pub(super) fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    let pairs = headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(|pair| {
        memchr::memchr(b'=', pair).map(|at| (pair[..at].trim_ascii(), pair[at + 1..].trim_ascii()))
    })
}

/// A random UUID. It identifies, and is no secret.
pub struct RequestId([u8; 36]);

impl RequestId {
    fn new() -> Self {
        let mut bits = fastrand::u128(..);
        Self(
            b"xxxxxxxx-xxxx-4xxx-axxx-xxxxxxxxxxxx".map(|place| match place {
                b'x' => {
                    bits >>= 4;
                    b"0123456789abcdef"[bits as usize & 15]
                }
                fixed => fixed,
            }),
        )
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}
