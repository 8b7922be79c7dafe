//! A request's body, where a check reads it. What passes is forwarded byte for byte.

use std::cell::OnceCell;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::field::{Parsed, gather};
use super::strict_json::Strict;
use crate::base::headers::HeaderList;
use crate::base::heap::{room_for_form, room_for_json};
use crate::config::route::BodyType;
use crate::envelope::{Reason, Refusal};

/// Where the body comes from: a client's connection, or the command line.
pub trait BodySource {
    /// The whole body, unless it is longer than `limit`.
    fn whole(&mut self, limit: usize) -> LocalBoxFuture<'_, Result<Bytes, Refusal>>;

    /// Counts memory that the request holds because of its body against `server.max_buffered`.
    fn hold(&mut self, _bytes: usize) -> Result<(), Refusal> {
        Ok(())
    }

    /// From here on, a client that only closes its sending side has not left.
    fn allow_half_close(&mut self) {}

    /// Resolves if the client leaves, with the refusal that ends its request.
    fn abandoned(&mut self) -> LocalBoxFuture<'_, Refusal> {
        Box::pin(std::future::pending())
    }
}

impl BodySource for Bytes {
    fn whole(&mut self, limit: usize) -> LocalBoxFuture<'_, Result<Bytes, Refusal>> {
        Box::pin(async move {
            if self.len() <= limit {
                Ok(self.clone())
            } else {
                Err(Refusal::too_large(limit))
            }
        })
    }
}

impl Refusal {
    pub fn too_large(limit: usize) -> Self {
        Reason::BodyTooLarge.because(format!(
            "The request body is larger than {}",
            crate::config::Size(limit)
        ))
    }
}

/// A JSON or form body, which is parsed when a check first asks for that.
pub struct Content {
    pub kind: BodyType,
    pub bytes: Bytes,
    /// Whether it is looked into on the request's own thread.
    pub(super) is_light: bool,
    parsed: OnceCell<Result<Parsed, Refusal>>,
}

impl Content {
    pub(super) fn new(headers: &HeaderList, bytes: Bytes) -> Result<Self, Refusal> {
        let plain = headers
            .get_all(CONTENT_ENCODING)
            .all(|coding| coding.as_bytes().eq_ignore_ascii_case(b"identity"));
        Reason::UnsupportedBody.unless(plain, "A compressed body cannot be checked")?;

        Ok(Self {
            kind: kind(headers)?,
            bytes,
            is_light: false,
            parsed: OnceCell::new(),
        })
    }

    /// The most memory that parsing it can take.
    pub(super) fn room(&self) -> usize {
        match self.kind {
            BodyType::Form => room_for_form(&self.bytes),
            BodyType::Json => room_for_json(&self.bytes),
        }
    }

    /// The text of a light JSON body that no check has parsed. A heavy body has room for one
    /// reading alone.
    pub fn light_and_unparsed(&self) -> Option<&[u8]> {
        let is_unparsed_json = self.kind == BodyType::Json && self.parsed.get().is_none();
        (self.is_light && is_unparsed_json).then_some(&self.bytes)
    }

    pub fn parsed(&self) -> Result<&Parsed, Refusal> {
        let parsed = self.parsed.get_or_init(|| self.parse());
        parsed.as_ref().map_err(Clone::clone)
    }

    fn parse(&self) -> Result<Parsed, Refusal> {
        let kind = self.kind;
        let value = match kind {
            BodyType::Form => gather(form_urlencoded::parse(&self.bytes), |_, _| false),
            BodyType::Json => match serde_json::from_slice(&self.bytes) {
                Ok(Strict(value)) => value,
                Err(error) => {
                    return Err(Reason::MalformedBody
                        .because(format!("The body is not valid JSON: {error}")));
                }
            },
        };
        Ok(Parsed { kind, value })
    }
}

/// The type of body that `Content-Type` declares (RFC 9110 §8.3).
pub fn kind(headers: &HeaderList) -> Result<BodyType, Refusal> {
    let mut lines = headers.get_all(CONTENT_TYPE);
    let text = lines
        .next()
        .and_then(|line| line.as_ascii())
        .unwrap_or_default()
        .to_ascii_lowercase();
    Reason::MalformedBody.unless(
        lines.next().is_none() && !text.contains(','),
        "The request has more than one Content-Type",
    )?;

    let mut parts = text.split(';').map(str::trim);
    let media_type = parts.next().unwrap_or_default();
    // In another charset, the backend would read other text than was checked.
    let utf8 = parts
        .filter_map(|part| part.strip_prefix("charset"))
        .all(|charset| {
            matches!(
                charset.trim_matches([' ', '=', '"']),
                "utf-8" | "utf8" | "us-ascii"
            )
        });
    Reason::UnsupportedBody.unless(utf8, "The body must be UTF-8")?;

    match media_type.strip_prefix("application/") {
        Some("x-www-form-urlencoded") => Ok(BodyType::Form),
        Some(subtype) if subtype == "json" || subtype.ends_with("+json") => Ok(BodyType::Json),
        None if media_type.is_empty() => {
            Err(Reason::UnsupportedBody.because("This request needs a body with a Content-Type"))
        }
        _ => Err(Reason::UnsupportedBody.because("The body's Content-Type is not accepted here")),
    }
}
