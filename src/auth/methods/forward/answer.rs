//! Reads the service's answer: a yes with its claims, or a denial for the client.

use http::StatusCode;
use http::header::{DATE, LOCATION, SERVER, SET_COOKIE};
use serde_json::{Map, Value};

use crate::base::headers::{FieldValue, HeaderList};
use crate::envelope::{Reply, describes_body};
use crate::outbound::{Answer, FetchError};
use crate::request::{is_per_hop, is_proxy_challenge, remove_nominated};

/// What a service says of a request.
pub enum Ruling {
    Admit(HeaderList),
    Deny(Reply),
}

impl Ruling {
    /// Anything but a 2xx, a redirect and a 4xx means that the service could not decide.
    pub fn read(answer: Answer) -> Result<Self, FetchError> {
        let (head, body) = answer.into_parts();
        let (status, mut headers) = (head.status, HeaderList::from(&head.headers));
        remove_nominated(&mut headers);
        headers.retain(|name| !is_per_hop(name) || is_proxy_challenge(status, name));

        if status.is_success() {
            return Ok(Self::Admit(headers));
        }
        let redirects = status.is_redirection()
            && status != StatusCode::NOT_MODIFIED
            && headers.contains_key(LOCATION);
        if !redirects && !status.is_client_error() {
            return Err(FetchError::Status(status));
        }

        let body = body.unwrap_or_default();
        headers.retain(|name| {
            name != DATE && name != SERVER && !(body.is_empty() && describes_body(name))
        });
        Ok(Self::Deny(Reply {
            status,
            headers,
            body: body.into(),
        }))
    }
}

/// A header whose lines differ is a list. Cookies are the client's alone, and are no claims.
pub fn claims_of(headers: &HeaderList) -> Value {
    let mut claims = Map::new();
    for name in headers.names() {
        if name == SET_COOKIE || claims.contains_key(name) {
            continue;
        }
        let mut lines = Vec::from_iter(headers.get_all(name).map(text_of));
        lines.dedup();

        let claim = match <[String; 1]>::try_from(lines) {
            Ok([line]) => line.into(),
            Err(lines) => lines.into(),
        };
        claims.insert(name.into(), claim);
    }
    claims.into()
}

/// Go sends text as UTF-8, and Python and Node as Latin-1 (RFC 9110 §5.5).
fn text_of(value: FieldValue<'_>) -> String {
    match std::str::from_utf8(value.as_bytes()) {
        Ok(text) => text.into(),
        Err(_) => value.as_bytes().iter().copied().map(char::from).collect(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::request::HeaderSink;

    #[test]
    fn headers_become_claims() {
        let mut headers = HeaderList::new();
        for (name, value) in [
            ("latin", &b"Jos\xe9"[..]),
            ("utf8", "José".as_bytes()),
            ("same", b"a"),
            ("same", b"a"),
            ("list", b"a"),
            ("list", b"b"),
            ("set-cookie", b"a=b"),
        ] {
            headers.add(&http::HeaderName::from_static(name), value);
        }

        let expected = json!({ "latin": "José", "utf8": "José", "same": "a", "list": ["a", "b"] });
        assert_eq!(claims_of(&headers), expected);
    }
}
