//! `map_redirects` in a response: the backend's URLs become the public ones.
//!
//! What names a foreign host, or a path that has no public counterpart, is left as it is.

use http::HeaderValue;
use percent_encoding::utf8_percent_encode;
use url::Url;

use super::exchange::Exchange;
use super::path_map::SEPARATORS;
use super::pipeline::Admitted;
use super::reference::{Reference, is_same_authority, is_same_host, unusual_port};
use crate::base::headers::HeaderList;
use crate::request::path::{self, AmbiguousPath};
use crate::request::pattern::Segment;
use crate::upstream::Server;

impl Exchange<'_> {
    pub fn map_redirects(&self, admitted: &Admitted, server: &Server, headers: &mut HeaderList) {
        if !self.policy.maps_redirects() {
            return;
        }
        let map = ResponseMap {
            exchange: self,
            server,
            sent_host: self.forwarded_host(admitted, server),
        };

        headers.change_values(|field| {
            let value = field.value().as_bytes();
            let mapped = match field.name {
                "location" | "content-location" => map.url(value)?.into_bytes(),
                "set-cookie" => map.cookie(value)?,
                _ => return None,
            };
            HeaderValue::try_from(mapped).ok()
        });
    }

    /// The host that the client asked for.
    pub(super) fn public_authority(&self) -> &str {
        let request = &self.request;
        request.client.host.unwrap_or(request.head.authority)
    }
}

/// The way from one server's URLs to those of one request's client.
struct ResponseMap<'m> {
    exchange: &'m Exchange<'m>,
    server: &'m Server,
    /// The `Host` that the server was sent.
    sent_host: &'m str,
}

impl ResponseMap<'_> {
    fn url(&self, value: &[u8]) -> Option<String> {
        let url = Reference::parse(std::str::from_utf8(value).ok()?)?;
        let origin = match url.authority {
            Some(authority) => self.public_origin(url.https, authority)?,
            None => String::new(),
        };

        let path = if !url.path.starts_with('/') {
            self.public_path(&self.resolve(url.path)?)?
        } else if path::inspect(url.path) == Err(AmbiguousPath::DotSegment) {
            self.public_path(on_backend(url.path)?.path())?
        } else {
            self.public_path(url.path)?
        };
        Some([&origin, &path, url.tail].concat())
    }

    /// `None` for a foreign host.
    fn public_origin(&self, https: Option<bool>, authority: &str) -> Option<String> {
        let public = self.exchange.public_authority();
        let client_https = self.exchange.request.client.https;

        if is_same_authority(authority, public) {
            // A backend that sends its client to HTTPS means it.
            if https == Some(true) && !client_https {
                return Some(format!("https://{authority}"));
            }
        } else if !is_same_authority(authority, self.sent_host)
            && !is_same_authority(authority, self.server.authority())
            && !self.is_sent_host_at_own_port(https, authority)
        {
            return None;
        }

        Some(match (public, client_https) {
            ("", _) => String::new(),
            (_, true) => format!("https://{public}"),
            (_, false) => format!("http://{public}"),
        })
    }

    /// nginx names itself by the name in `Host`, with the scheme and the port that it listens on.
    fn is_sent_host_at_own_port(&self, https: Option<bool>, authority: &str) -> bool {
        https == Some(self.server.scheme() == "https")
            && is_same_host(authority, self.sent_host)
            && unusual_port(authority) == unusual_port(self.server.authority())
    }

    /// A relative path, as the backend means it (RFC 3986 §5.2). `None` where it means the same to
    /// the client, and needs no mapping.
    fn resolve(&self, relative: &str) -> Option<String> {
        let exchange = self.exchange;
        let backend = exchange.backend_path();

        // The backend gets `/` for `/shop`, which to the client is no folder.
        let gained_slash = backend == "/" && !exchange.request.head.path.ends_with('/');
        let climbs = relative.split('/').filter(|segment| *segment == "..");
        let may_leave_root = climbs.count() >= backend.matches('/').count();
        let may_differ = exchange.rewritten_path.is_some() || gained_slash || may_leave_root;
        if !may_differ || relative.is_empty() || relative.contains('\\') {
            return None;
        }

        let request = on_backend(&[&self.server.base_path, backend].concat())?;
        Some(request.join(relative).ok()?.path().into())
    }

    fn public_path(&self, written: &str) -> Option<String> {
        let exchange = self.exchange;
        let prefix = exchange.public_prefix();
        let below_base = path::below(written, &self.server.base_path)?;

        let public = match &exchange.policy.rewrite {
            Some(rewrite) => {
                let (pattern, sent) = (&exchange.route?.pattern, exchange.request.head.path);
                let backend = if below_base.is_empty() {
                    "/"
                } else {
                    below_base
                };
                prefix + &rewrite.reverse(pattern, backend, sent)?
            }
            None if self.has_prefix_already(below_base, &prefix) => below_base.into(),
            None => prefix + below_base,
        };

        match public.as_bytes() {
            [] => Some("/".into()),
            // A browser would take what follows for a host.
            [b'/', b'/' | b'\\' | b'\t', ..] => None,
            _ => Some(public),
        }
    }

    /// A backend that heeds `X-Forwarded-Prefix` writes public paths by itself. One whose own paths
    /// start like the prefix shows that in the request's path.
    fn has_prefix_already(&self, written: &str, prefix: &str) -> bool {
        path::below(written, prefix).is_some()
            && path::below(self.exchange.backend_path(), prefix).is_none()
    }

    /// A `Set-Cookie` line with its `Path` mapped (RFC 6265 §5.2.4).
    fn cookie(&self, line: &[u8]) -> Option<Vec<u8>> {
        let mut parts = line.split(|byte| *byte == b';');
        let mut mapped = parts.next()?.to_vec();

        // Browsers refuse such a cookie with any path but `/`.
        let name_start = mapped.get(.."__Host-".len());
        if name_start.is_some_and(|start| start.eq_ignore_ascii_case(b"__Host-")) {
            return None;
        }

        for attribute in parts {
            mapped.push(b';');
            match self.path_attribute(attribute) {
                Some(attribute) => mapped.extend(attribute.bytes()),
                None => mapped.extend(attribute),
            }
        }
        Some(mapped)
    }

    fn path_attribute(&self, attribute: &[u8]) -> Option<String> {
        let (name, written) = std::str::from_utf8(attribute).ok()?.split_once('=')?;
        let written = written.trim();
        if !name.trim().eq_ignore_ascii_case("path") || !written.starts_with('/') {
            return None;
        }

        let public = self.cookie_path(written)?;

        // A client compares bytes (RFC 6265 §5.1.4), so the backend's own comma must stay one.
        let escaped = if written.contains(',') {
            const { &SEPARATORS.remove(b',') }
        } else {
            SEPARATORS
        };
        Some(format!("{name}={}", utf8_percent_encode(&public, escaped)))
    }

    /// A cookie's path covers all below it, so one that lies above what is mapped covers all of
    /// that.
    fn cookie_path(&self, written: &str) -> Option<String> {
        let exchange = self.exchange;
        let base = &self.server.base_path;
        let lies_above = |lower: &str| path::below(lower, written.trim_end_matches('/')).is_some();

        let mut public = exchange.public_prefix();
        match &exchange.rewritten_path {
            None if lies_above(base) => {}
            None => return self.public_path(written),
            // Other routes may lead to the same backend, and need the cookie too.
            Some(_) if lies_above(base) => {}
            Some(rewritten) => match self.public_path(written) {
                Some(mapped) => return Some(mapped),
                None if lies_above(&format!("{base}{rewritten}")) => {
                    public += self.fixed_start()?
                }
                None => return None,
            },
        }

        if public.is_empty() {
            public.push('/');
        }
        Some(public)
    }

    /// The request's path, as far as the match has no parameter.
    fn fixed_start(&self) -> Option<&str> {
        let segments = self.exchange.route?.pattern.segments.iter();
        let literals = segments.take_while(|segment| matches!(segment, Segment::Literal(_)));
        Some(path::split_after(self.exchange.request.head.path, literals.count()).0)
    }
}

/// A URL with this path, less its dot segments (RFC 3986 §5.2.4).
fn on_backend(path: &str) -> Option<Url> {
    Url::parse(&format!("http://backend.invalid{path}")).ok()
}
