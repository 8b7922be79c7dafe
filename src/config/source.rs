//! Sources: the one vocabulary for every place that reads a value.

use std::fmt;
use std::str::FromStr;

use http::HeaderName;
use serde_json::Value;

use super::{ConfigHeaderName, text_value, unknown};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Ip,
    Route,
    Principal,
    Tenant,
    Bearer,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CertField {
    Cn,
    O,
    Ou,
    Dns,
    Uri,
}

const CERT_FIELDS: [(&str, CertField); 5] = [
    ("cn", CertField::Cn),
    ("o", CertField::O),
    ("ou", CertField::Ou),
    ("dns", CertField::Dns),
    ("uri", CertField::Uri),
];

/// A claim's literal name, dots and all, or a JSON pointer if it starts with `/`.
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
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}

impl FromStr for ClaimPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("claim:").unwrap_or(text) {
            "" => Err("the claim's name is missing".into()),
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
    /// Whether a verified credential supplies the value, so that it exists only after authentication.
    pub fn is_identity(&self) -> bool {
        matches!(
            self,
            Self::Principal | Self::Tenant | Self::Claim(_) | Self::Cert(_)
        )
    }

    pub fn is_authorization(&self) -> bool {
        matches!(self, Self::Bearer)
            || matches!(self, Self::Header(name) if name == http::header::AUTHORIZATION)
    }

    pub fn is_in_body(&self) -> bool {
        matches!(self, Self::Body(_))
    }

    /// Whether the client writes the value.
    pub fn is_sent(&self) -> bool {
        !self.is_identity() && !matches!(self, Self::Ip | Self::Route)
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (kind, name) = text.split_once(':').unwrap_or((text, ""));
        let (kind, name) = (kind.trim().to_ascii_lowercase(), name.trim());
        const BARE: [&str; 5] = ["ip", "route", "principal", "tenant", "bearer"];
        const NAMED: [&str; 7] = ["header", "cookie", "query", "path", "body", "claim", "cert"];
        Ok(match kind.as_str() {
            kind if BARE.contains(&kind) && !name.is_empty() => {
                return Err(format!("`{kind}` takes no name"));
            }
            kind if NAMED.contains(&kind) && name.is_empty() => {
                return Err(format!("`{kind}` needs a name: \"{kind}:NAME\""));
            }
            "ip" => Self::Ip,
            "route" => Self::Route,
            "principal" => Self::Principal,
            "tenant" => Self::Tenant,
            "bearer" => Self::Bearer,
            "header" => Self::Header(name.parse::<ConfigHeaderName>()?.0),
            "cookie" => Self::Cookie(name.into()),
            "query" => Self::Query(name.into()),
            "path" => Self::Path(name.into()),
            "body" if name.starts_with('/') => Self::Body(name.into()),
            "body" => return Err(format!("`body` takes a JSON pointer: \"body:/{name}\"")),
            "claim" => Self::Claim(ClaimPath(name.into())),
            "cert" => match CERT_FIELDS
                .iter()
                .find(|(known, _)| known.eq_ignore_ascii_case(name))
            {
                Some((_, field)) => Self::Cert(*field),
                None => {
                    return Err(unknown(
                        "certificate field",
                        name,
                        CERT_FIELDS.map(|(known, _)| known),
                    ));
                }
            },
            kind => return Err(unknown("source", kind, BARE.into_iter().chain(NAMED))),
        })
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
