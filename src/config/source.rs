//! Sources: the one vocabulary for every place that reads a value.

use std::fmt;
use std::str::FromStr;

use http::HeaderName;
use serde_json::Value;

use super::http_values::InvalidHeaderName;
use super::{ConfigHeaderName, UnknownName, text_value};

/// Where a value comes from: the request, its route, or its verified credential.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Ip,
    Route,
    Principal,
    Tenant,
    Bearer,
    /// The password of `Authorization: Basic`.
    Basic,
    BasicUser,
    /// What follows this scheme in `Authorization`.
    Scheme(String),
    /// The rest of the `Sec-WebSocket-Protocol` entry that starts with this.
    Subprotocol(String),
    Header(HeaderName),
    Cookie(String),
    Query(String),
    Path(String),
    Body(String),
    Claim(ClaimPath),
    Cert(CertField),
}
text_value!(
    Source,
    "a source, such as \"ip\", \"header:X-Name\" or \"claim:sub\""
);

/// A part of a client certificate, as `cert:` names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertField {
    Cn,
    O,
    Ou,
    Dns,
    Uri,
    Email,
}

const CERT_FIELDS: [(&str, CertField); 6] = [
    ("cn", CertField::Cn),
    ("o", CertField::O),
    ("ou", CertField::Ou),
    ("dns", CertField::Dns),
    ("uri", CertField::Uri),
    ("email", CertField::Email),
];

/// A claim's literal name, dots and all, or a JSON pointer (RFC 6901) if it starts with `/`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClaimPath(pub String);
text_value!(ClaimPath, "a claim's name, or a JSON pointer to it");

impl ClaimPath {
    pub fn find<'a>(&self, claims: &'a Value) -> Option<&'a Value> {
        let found = if self.0.starts_with('/') {
            claims.pointer(&self.0)
        } else {
            claims.get(&self.0)
        };
        found.filter(|value| !value.is_null())
    }
}

/// A JSON list's members, where one value may stand alone.
pub fn members(value: &Value) -> &[Value] {
    match value {
        Value::Array(list) => list,
        one => std::slice::from_ref(one),
    }
}

impl FromStr for ClaimPath {
    type Err = InvalidSource;

    fn from_str(text: &str) -> Result<Self, InvalidSource> {
        match text.strip_prefix("claim:").unwrap_or(text) {
            "" => Err(InvalidSource::MissingClaim),
            name => Ok(Self(name.into())),
        }
    }
}

impl fmt::Display for ClaimPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Source {
    /// Whether a verified credential supplies the value, which then needs authentication first.
    pub fn is_identity(&self) -> bool {
        matches!(
            self,
            Self::Principal | Self::Tenant | Self::Claim(_) | Self::Cert(_)
        )
    }

    pub fn is_authorization(&self) -> bool {
        match self {
            Self::Bearer | Self::Basic | Self::BasicUser | Self::Scheme(_) => true,
            Self::Header(name) => name == http::header::AUTHORIZATION,
            _ => false,
        }
    }

    pub fn is_basic(&self) -> bool {
        matches!(self, Self::Basic | Self::BasicUser)
    }

    pub fn is_in_body(&self) -> bool {
        matches!(self, Self::Body(_))
    }

    /// Whether the client writes the value.
    pub fn is_sent(&self) -> bool {
        !self.is_identity() && !matches!(self, Self::Ip | Self::Route)
    }
}

/// Why a text names no [`Source`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InvalidSource {
    #[error("`{0}` takes no name")]
    UnexpectedName(String),
    #[error("`{0}` needs a name: \"{0}:NAME\"")]
    MissingName(String),
    #[error("the claim's name is missing")]
    MissingClaim,
    #[error("`body` takes a JSON pointer: \"body:/{0}\"")]
    NotAPointer(String),
    #[error(
        "write \"basic\" for the password of Basic credentials, or \"basic:user\" for the user"
    )]
    BasicPart,
    #[error("{0:?} cannot be sent: it must be one word, with no space, comma, colon or slash")]
    NotAToken(String),
    #[error(transparent)]
    Header(#[from] InvalidHeaderName),
    #[error(transparent)]
    Unknown(#[from] UnknownName),
}

impl FromStr for CertField {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        for (known, field) in CERT_FIELDS {
            if known.eq_ignore_ascii_case(name) {
                return Ok(field);
            }
        }
        let known = CERT_FIELDS.map(|(known, _)| known);
        Err(UnknownName::new("certificate field", name, known))
    }
}

impl FromStr for Source {
    type Err = InvalidSource;

    fn from_str(text: &str) -> Result<Self, InvalidSource> {
        const BARE: [&str; 5] = ["ip", "route", "principal", "tenant", "bearer"];
        const NAMED: [&str; 9] = [
            "scheme",
            "subprotocol",
            "header",
            "cookie",
            "query",
            "path",
            "body",
            "claim",
            "cert",
        ];

        let (kind, name) = text.split_once(':').unwrap_or((text, ""));
        let kind = kind.trim().to_ascii_lowercase();
        let name = name.trim();

        if BARE.contains(&kind.as_str()) && !name.is_empty() {
            return Err(InvalidSource::UnexpectedName(kind));
        }
        if NAMED.contains(&kind.as_str()) && name.is_empty() {
            return Err(InvalidSource::MissingName(kind));
        }

        Ok(match kind.as_str() {
            "ip" => Self::Ip,
            "route" => Self::Route,
            "principal" => Self::Principal,
            "tenant" => Self::Tenant,
            "bearer" => Self::Bearer,
            "basic" if name.is_empty() => Self::Basic,
            "basic" if name.eq_ignore_ascii_case("user") => Self::BasicUser,
            "basic" => return Err(InvalidSource::BasicPart),
            "scheme" if name.eq_ignore_ascii_case("basic") => return Err(InvalidSource::BasicPart),
            "scheme" if name.eq_ignore_ascii_case("bearer") => Self::Bearer,
            "scheme" => Self::Scheme(token(name)?),
            "subprotocol" => Self::Subprotocol(token(name)?),
            "header" => Self::Header(name.parse::<ConfigHeaderName>()?.0),
            "cookie" => Self::Cookie(name.into()),
            "query" => Self::Query(name.into()),
            "path" => Self::Path(name.into()),
            "body" if name.starts_with('/') => Self::Body(name.into()),
            "body" => return Err(InvalidSource::NotAPointer(name.into())),
            "claim" => Self::Claim(ClaimPath(name.into())),
            "cert" => Self::Cert(name.parse()?),
            kind => {
                let known = BARE.into_iter().chain(["basic"]).chain(NAMED);
                return Err(UnknownName::new("source", kind, known).into());
            }
        })
    }
}

/// A scheme and a subprotocol are tokens (RFC 9110 §11.1, RFC 6455 §4.1), as a header's name is.
fn token(name: &str) -> Result<String, InvalidSource> {
    match name.parse::<HeaderName>() {
        Ok(_) => Ok(name.into()),
        Err(_) => Err(InvalidSource::NotAToken(name.into())),
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip => f.write_str("ip"),
            Self::Route => f.write_str("route"),
            Self::Principal => f.write_str("principal"),
            Self::Tenant => f.write_str("tenant"),
            Self::Bearer => f.write_str("bearer"),
            Self::Basic => f.write_str("basic"),
            Self::BasicUser => f.write_str("basic:user"),
            Self::Scheme(name) => write!(f, "scheme:{name}"),
            Self::Subprotocol(prefix) => write!(f, "subprotocol:{prefix}"),
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
            Self::Query(name) => write!(f, "query:{name}"),
            Self::Path(name) => write!(f, "path:{name}"),
            Self::Body(pointer) => write!(f, "body:{pointer}"),
            Self::Claim(path) => write!(f, "claim:{path}"),
            Self::Cert(field) => write!(f, "cert:{}", CERT_FIELDS[*field as usize].0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_print_in_one_spelling() {
        for (text, printed) in [
            (" IP ", "ip"),
            ("Header: X-Name", "header:x-name"),
            ("query:Name", "query:Name"),
            ("body:/a/0", "body:/a/0"),
            (
                "claim:https://a.example/role",
                "claim:https://a.example/role",
            ),
            ("cert:OU", "cert:ou"),
            ("Basic", "basic"),
            ("basic:User", "basic:user"),
            ("scheme:Token", "scheme:Token"),
            ("scheme:bearer", "bearer"),
            ("subprotocol:Key.", "subprotocol:Key."),
        ] {
            assert_eq!(text.parse::<Source>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn a_bad_source_says_why() {
        for (text, message) in [
            ("ip:x", "`ip` takes no name"),
            ("query", "`query` needs a name: \"query:NAME\""),
            ("body:a", "`body` takes a JSON pointer: \"body:/a\""),
            ("header:a b", "\"a b\" is not a header name"),
            ("scheme", "`scheme` needs a name: \"scheme:NAME\""),
            ("basic:password", &InvalidSource::BasicPart.to_string()),
            ("scheme:basic", &InvalidSource::BasicPart.to_string()),
            (
                "subprotocol:a,b",
                &InvalidSource::NotAToken("a,b".into()).to_string(),
            ),
            ("heder:a", "unknown source `heder`; did you mean `header`?"),
        ] {
            assert_eq!(text.parse::<Source>().unwrap_err().to_string(), message);
        }
    }
}
