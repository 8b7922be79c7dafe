//! Refuses state-changing requests that another site made a browser send.
//!
//! A WebSocket handshake counts as state-changing: it is a GET that carries cookies, and CORS does
//! not guard it.

use http::Method;
use http::header::ORIGIN;

use super::cors::{self, Origins};
use crate::config::route::{self, BodyType, CsrfMode};
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable};
use crate::envelope::{Reason, Refusal};
use crate::request::{RequestContext, body};

/// A route's `csrf`, where it is not off.
pub struct Csrf {
    pub mode: CsrfMode,
    pub origins: Origins,
    pub except_json: bool,
}

impl Csrf {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: &ShortOrTable<CsrfMode, route::Csrf>,
    ) -> Result<Option<Self>, ConfigError> {
        let (mode, origins, except_json) = match config {
            ShortOrTable::Short(mode) => (*mode, &[][..], false),
            ShortOrTable::Table(table) => (table.mode, &table.origins[..], table.except_json),
        };
        let origins = Origins::compile(loader, &at.key("origins"), origins)?;
        loader.ensure(
            !origins.0.iter().any(|origin| origin == "*"),
            at,
            "trusting every origin is the same as `csrf = \"off\"`",
        )?;
        Ok((mode != CsrfMode::Off).then_some(Self {
            mode,
            origins,
            except_json,
        }))
    }

    pub fn check(&self, context: &RequestContext) -> Result<(), Refusal> {
        let request = &context.head;
        let headers = request.headers;
        let origin = cors::origin(headers);
        let has_origin = headers.contains_key(ORIGIN);

        let only_reads = matches!(
            *request.method,
            Method::GET | Method::HEAD | Method::OPTIONS
        );
        if only_reads && !(has_origin && request.is_websocket()) {
            return Ok(());
        }
        if origin.is_some_and(|origin| self.origins.holds(origin)) {
            return Ok(());
        }
        // A page cannot send JSON to another origin without a preflight.
        if self.except_json && body::kind(headers).is_ok_and(|kind| kind == BodyType::Json) {
            return Ok(());
        }

        if self.mode == CsrfMode::Browser {
            if let Some(site) = headers.get("sec-fetch-site") {
                return Reason::Csrf.unless(
                    site == "same-origin" || site == "none",
                    "Sec-Fetch-Site says that another origin sent this",
                );
            }
            if !has_origin {
                return Ok(());
            }
        }

        Reason::Csrf.unless(has_origin, "Origin is missing")?;
        let host = context.client.host.unwrap_or(request.authority);
        let same = origin.is_some_and(|origin| names_host(origin, host));
        Reason::Csrf.unless(same, "Origin is not this host")
    }
}

/// An origin leaves out its scheme's default port (RFC 6454 §6.2), which a `Host` may have.
fn names_host(origin: &str, host: &str) -> bool {
    let Some((scheme, authority)) = origin.split_once("://") else {
        return false;
    };
    let default_port = if scheme == "https" { ":443" } else { ":80" };
    authority.eq_ignore_ascii_case(host.strip_suffix(default_port).unwrap_or(host))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::Now;
    use crate::base::headers::HeaderList;
    use crate::request::{Peer, RequestHead};

    #[test]
    fn only_another_sites_changes_are_refused() {
        let csrf = Csrf {
            mode: CsrfMode::Browser,
            origins: Origins(vec!["https://friend.test".into()]),
            except_json: false,
        };
        let peer = Peer::new([192, 0, 2, 1].into(), true, None);

        for (method, name, value, passes) in [
            (Method::GET, "origin", "https://b.test", true),
            (Method::POST, "user-agent", "curl", true),
            (Method::POST, "origin", "https://a.test", true),
            (Method::POST, "origin", "https://friend.test", true),
            (Method::POST, "origin", "https://b.test", false),
            (Method::POST, "origin", "http://a.test", false),
            (Method::POST, "origin", "null", false),
            (Method::PUT, "sec-fetch-site", "same-origin", true),
            (Method::PUT, "sec-fetch-site", "same-site", false),
        ] {
            let headers = HeaderList::of(&[(name, value)]);
            let head = RequestHead {
                method: &method,
                authority: "a.test:443",
                path: "/",
                query: None,
                headers: &headers,
                length: Some(0),
                peer: &peer,
            };

            let context = RequestContext::new(head, &Default::default(), Now::read());
            assert_eq!(csrf.check(&context).is_ok(), passes, "{method} {value}");
        }
    }
}
