//! Media types and their ranges (RFC 9110 §8.3.1, §12.5.1).
use http::header::CONTENT_TYPE;

use crate::base::headers::HeaderList;
use crate::config::route::BodyType;
use crate::envelope::{Reason, Refusal};

/// A media type, in lower case. A document's may have a `*`.
pub struct MediaRange {
    pub essence: String,
    /// Each as `name=value`, with no quotes.
    pub parameters: Vec<String>,
}

/// How closely a range fits a type. The least is the closest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    WithParameters,
    Essence,
    WithOtherParameters,
    /// `application/*+json`.
    Suffix,
    /// `image/*`.
    Type,
    Any,
}

impl MediaRange {
    pub fn parse(text: &str) -> Self {
        let text = text.to_ascii_lowercase();
        let mut parts = text.split(';').map(str::trim);
        Self {
            essence: parts.next().unwrap_or_default().to_owned(),
            parameters: parts.map(|parameter| parameter.replace('"', "")).collect(),
        }
    }

    /// What `Content-Type` says, unless backends could differ on that.
    pub fn declared(headers: &HeaderList) -> Result<Option<Self>, Refusal> {
        let mut lines = headers.get_all(CONTENT_TYPE);
        let Some(line) = lines.next() else {
            return Ok(None);
        };
        let text = String::from_utf8_lossy(line.as_bytes());

        // A multipart boundary may hold a comma, in quotes.
        let has_list = text
            .split('"')
            .step_by(2)
            .any(|unquoted| unquoted.contains(','));
        Reason::MalformedBody.unless(
            lines.next().is_none() && !has_list,
            "The request has more than one Content-Type",
        )?;

        // Under `*/*`, a backend that reads `application/json x` as JSON would get it unchecked.
        let declared = Self::parse(&text);
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/!#$&-^_.+*".contains(&byte);
        Reason::UnsupportedBody.unless(
            declared.essence.bytes().all(is_plain),
            "The body's Content-Type is not a media type",
        )?;
        Ok(Some(declared).filter(|declared| !declared.essence.is_empty()))
    }

    /// `None` for a type that is not parsed.
    pub fn kind(&self) -> Option<BodyType> {
        match &*self.essence {
            "application/x-www-form-urlencoded" => Some(BodyType::Form),
            essence if essence.ends_with("/json") || essence.ends_with("+json") => {
                Some(BodyType::Json)
            }
            _ => None,
        }
    }

    pub fn fit(&self, sent: &Self) -> Option<Fit> {
        if self.essence == sent.essence {
            let has_all = self
                .parameters
                .iter()
                .all(|one| sent.parameters.contains(one));
            return Some(match (has_all, self.parameters.is_empty()) {
                (true, false) => Fit::WithParameters,
                (true, true) => Fit::Essence,
                (false, _) => Fit::WithOtherParameters,
            });
        }

        match self.essence.split_once('*')? {
            ("", _) => Some(Fit::Any),
            (start, _) if !sent.essence.starts_with(start) => None,
            (_, "") => Some(Fit::Type),
            (_, suffix) => {
                let fits = sent.essence.ends_with(suffix)
                    || sent.essence == self.essence.replace("*+", "");
                fits.then_some(Fit::Suffix)
            }
        }
    }
}
