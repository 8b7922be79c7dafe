//! Header names and methods, as the config writes them.

use std::fmt;
use std::str::FromStr;

use http::{HeaderName, Method};

use super::{UnknownName, text_value};

/// A header's name, in any case (RFC 9110 §5.1).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ConfigHeaderName(pub HeaderName);
text_value!(ConfigHeaderName, "a header name");

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0:?} is not a header name")]
pub struct InvalidHeaderName(String);

impl FromStr for ConfigHeaderName {
    type Err = InvalidHeaderName;

    fn from_str(text: &str) -> Result<Self, InvalidHeaderName> {
        text.trim()
            .parse()
            .map(Self)
            .map_err(|_| InvalidHeaderName(text.into()))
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
