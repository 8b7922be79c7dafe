//! Header names, methods and protocols, as the config writes them.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use http::{HeaderName, Method};

use super::{UnknownName, text_value};

/// A header's name, which is compared in any case (RFC 9110 §5.1) and sent as it is written.
#[derive(Clone, Debug)]
pub struct ConfigHeaderName(pub HeaderName, Box<str>);
text_value!(ConfigHeaderName, "a header name");

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0:?} is not a header name")]
pub struct InvalidHeaderName(String);

impl FromStr for ConfigHeaderName {
    type Err = InvalidHeaderName;

    fn from_str(text: &str) -> Result<Self, InvalidHeaderName> {
        let written = text.trim();
        match written.parse() {
            Ok(name) => Ok(Self(name, written.into())),
            Err(_) => Err(InvalidHeaderName(text.into())),
        }
    }
}

impl ConfigHeaderName {
    /// The name in the case that it was written in.
    pub fn spelling(&self) -> &str {
        &self.1
    }
}

impl PartialEq for ConfigHeaderName {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for ConfigHeaderName {}

impl Hash for ConfigHeaderName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl Ord for ConfigHeaderName {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.as_str().cmp(other.0.as_str())
    }
}

impl PartialOrd for ConfigHeaderName {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// A known request method (RFC 9110 §9), written in any case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigMethod(pub Method);
text_value!(ConfigMethod, "an HTTP method");

impl ConfigMethod {
    /// `GET` covers `HEAD` (RFC 9110 §9.3.2).
    pub fn covers(&self, method: &Method) -> bool {
        self.0 == method || (self.0 == Method::GET && method == Method::HEAD)
    }
}

impl FromStr for ConfigMethod {
    type Err = UnknownName;

    fn from_str(text: &str) -> Result<Self, UnknownName> {
        // A misspelt method would leave the real one to a looser route, so only known ones pass.
        const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE QUERY PURGE SEARCH \
            LINK UNLINK COPY MOVE LOCK UNLOCK MKCOL PROPFIND PROPPATCH REPORT MKCALENDAR MERGE ACL";

        let upper = text.trim().to_ascii_uppercase();
        match upper.parse() {
            Ok(method) if KNOWN.split(' ').any(|known| known == upper) => Ok(Self(method)),
            _ => Err(UnknownName::new("method", &upper, KNOWN.split(' '))),
        }
    }
}

impl fmt::Display for ConfigMethod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A protocol as `Upgrade` names it (RFC 9110 §7.8), such as "websocket" or "SPDY/3.1".
#[derive(Clone, Debug)]
pub struct UpgradeProtocol(String);
text_value!(UpgradeProtocol, "a protocol's name");

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InvalidProtocol {
    #[error("{0:?} is not one protocol's name, such as \"websocket\" or \"SPDY/3.1\"")]
    Malformed(String),
    #[error("{0:?} cannot be tunnelled: the requests inside it would pass no check")]
    CarriesHttp(String),
}

impl UpgradeProtocol {
    pub const WEBSOCKET: &str = "websocket";

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is(&self, token: &[u8]) -> bool {
        self.0.as_bytes().eq_ignore_ascii_case(token)
    }
}

impl FromStr for UpgradeProtocol {
    type Err = InvalidProtocol;

    fn from_str(text: &str) -> Result<Self, InvalidProtocol> {
        // A name and a version are each a token, as a header's name is.
        let written = text.trim();
        let mut parts = written.splitn(2, '/');
        if !parts.all(|part| part.parse::<HeaderName>().is_ok()) {
            return Err(InvalidProtocol::Malformed(text.into()));
        }

        // Drafts of HTTP/2 went by such names as "h2c-14". HTTP goes on inside "TLS" (RFC 2817).
        let family = written.split(['/', '-']).next().unwrap_or_default();
        if ["h2c", "h2", "http", "tls"].contains(&&*family.to_ascii_lowercase()) {
            return Err(InvalidProtocol::CarriesHttp(text.into()));
        }
        Ok(Self(written.into()))
    }
}

impl PartialEq for UpgradeProtocol {
    fn eq(&self, other: &Self) -> bool {
        self.is(other.0.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_protocol_is_one_name_and_never_carries_http() {
        for text in [
            "websocket",
            " SPDY/3.1 ",
            "tcp",
            "tailscale-control-protocol",
        ] {
            assert!(text.parse::<UpgradeProtocol>().is_ok(), "{text}");
        }
        for text in [
            "h2c", " H2C", "h2c-14", "h2c/1", "h2", "HTTP/2.0", "TLS/1.0",
        ] {
            let error = InvalidProtocol::CarriesHttp(text.into());
            assert_eq!(text.parse::<UpgradeProtocol>(), Err(error));
        }
        for text in ["", "websocket, h2c", "a b", "a/", "a/b/c", "a\r\nb: c"] {
            let error = InvalidProtocol::Malformed(text.into());
            assert_eq!(text.parse::<UpgradeProtocol>(), Err(error));
        }
    }
}
