//! The request as the backend receives it: the client's headers filtered, then the gateway's own.

use std::borrow::Cow;
use std::sync::Arc;

use base64::Engine;
use http::header::{AUTHORIZATION, CONNECTION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use super::{Admitted, Exchange, Found};
use crate::auth::Authenticator;
use crate::config::Source;

/// Where outgoing headers go: straight onto an HTTP/1 connection, or into a map.
pub trait Fields {
    /// A header that is passed on, with its name as the sender spelt it.
    fn copy(&mut self, field: Field<'_>);
    /// `value` must be a valid header value.
    fn add(&mut self, name: &HeaderName, value: &[u8]);
}

pub type Field<'a> = (&'a HeaderName, &'a [u8], &'a HeaderValue);

/// Headers with no spelling but their own.
pub fn fields(headers: &HeaderMap) -> impl Iterator<Item = Field<'_>> {
    headers
        .iter()
        .map(|(name, value)| (name, name.as_str().as_bytes(), value))
}

impl Fields for HeaderMap {
    fn copy(&mut self, (name, _, value): Field<'_>) {
        self.append(name, value.clone());
    }

    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            self.append(name, value);
        }
    }
}

/// The members of a comma-separated header, over all its lines.
pub fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let members = headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    members
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// The headers that `Connection` marks as being for this hop only. They are removed from a request
/// before any check, so that no check reads a header that the backend will not see.
pub fn nominated(headers: &HeaderMap) -> Vec<HeaderName> {
    let names = tokens(headers, CONNECTION)
        .filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|token| HeaderName::from_bytes(token).ok());
    names
        .filter(|name| !is_per_hop(name.as_str()) && name != "host" && headers.contains_key(name))
        .collect()
}

/// Hop-by-hop headers, and the framing, which is restated for the next hop.
pub(super) fn is_per_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
            | "content-length"
    )
}

/// Whether a backend might read `sent` as `name`: CGI and its heirs treat all punctuation alike.
pub(super) fn reads_as(sent: &str, name: &str) -> bool {
    sent.len() == name.len()
        && sent
            .bytes()
            .zip(name.bytes())
            .all(|(a, b)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric()))
}

/// Percent-encodes what is not printable ASCII, `%`, and spaces that would be trimmed or, in a list's
/// member, would split it. So a value is one line, and two values never look alike.
pub(super) fn encode(text: &str, in_list: bool) -> Cow<'_, str> {
    let keeps_spaces = !in_list && text.trim_ascii().len() == text.len();
    let plain =
        |byte: u8| (byte.is_ascii_graphic() && byte != b'%') || (byte == b' ' && keeps_spaces);
    if text.bytes().all(plain) {
        return text.into();
    }
    text.bytes()
        .map(|byte| {
            if plain(byte) {
                char::from(byte).to_string()
            } else {
                format!("%{byte:02X}")
            }
        })
        .collect::<String>()
        .into()
}

fn encode_list<'t>(members: impl Iterator<Item = &'t str>) -> String {
    members
        .map(|member| encode(member, true))
        .collect::<Vec<_>>()
        .join(" ")
}

impl Exchange<'_> {
    /// The path and query to send.
    pub fn forwarded_target(&self, _: &Admitted) -> Cow<'_, str> {
        let path = self.request.path;
        // The prefix is whole segments that the route's pattern starts with.
        let path = match self.policy.strip_segments {
            0 => path,
            count => path
                .match_indices('/')
                .nth(count)
                .map_or("/", |(at, _)| &path[at..]),
        };
        let Some(query) = self.request.query else {
            return path.into();
        };
        let withheld = |pair: &&str| {
            self.withheld().any(|source| matches!(source, Source::Query(name) if form_urlencoded::parse(pair.as_bytes()).any(|(sent, _)| sent == **name)))
        };
        match query
            .split('&')
            .filter(|pair| !withheld(pair))
            .collect::<Vec<_>>()
        {
            kept if kept.is_empty() => path.into(),
            kept => format!("{path}?{}", kept.join("&")).into(),
        }
    }

    pub fn forwarded_host<'s>(&'s self, admitted: &Admitted<'s>) -> &'s str {
        admitted
            .upstream()
            .config
            .host
            .as_deref()
            .unwrap_or(self.request.authority)
    }

    /// Every header but `Host` and the framing.
    pub fn forwarded_headers<'f>(
        &self,
        _: &Admitted,
        sent: impl Iterator<Item = Field<'f>>,
        out: &mut impl Fields,
    ) {
        for field in sent.filter(|(name, ..)| *name != COOKIE && self.passes(name)) {
            out.copy(field);
        }
        if self.request.headers.contains_key(COOKIE) && self.passes(&COOKIE) {
            self.forward_cookies(out);
        }

        let names = &self.gateway.config.headers;
        out.add(&names.request_id.0, self.id.as_str().as_bytes());
        out.add(&names.forwarded_for.0, self.client.text.as_bytes());
        out.add(
            &names.forwarded_proto.0,
            if self.client.https { b"https" } else { b"http" },
        );
        out.add(
            &names.forwarded_host.0,
            self.client
                .host
                .unwrap_or(self.request.authority)
                .as_bytes(),
        );
        if let Some(tenant) = self.tenant() {
            out.add(&names.tenant.0, encode(tenant, false).as_bytes());
        }
        if let Some(identity) = self.caller.principal() {
            out.add(
                &names.principal.0,
                encode(&identity.principal, false).as_bytes(),
            );
            out.add(&names.auth_method.0, identity.auth.as_bytes());
            for (name, list) in [
                (&names.roles, &identity.roles),
                (&names.scopes, &identity.scopes),
            ] {
                if !list.is_empty() {
                    out.add(
                        &name.0,
                        encode_list(list.iter().map(String::as_str)).as_bytes(),
                    );
                }
            }
        }
        if self.policy.keys.forward_client_cert == Some(true)
            && let Some(certificate) = self
                .caller
                .identities()
                .find_map(|identity| identity.certificate.as_ref())
        {
            out.add(
                &names.client_cert.0,
                format!(
                    ":{}:",
                    base64::engine::general_purpose::STANDARD.encode(&certificate.der)
                )
                .as_bytes(),
            );
        }
        for (name, sources) in self.policy.keys.forward_headers.iter().flatten() {
            if let Some(value) = sources.iter().find_map(|source| self.header_text(source)) {
                out.add(&name.0, value.as_bytes());
            }
        }
        for (name, value) in &self.policy.request_edits.set {
            out.add(name, value.as_bytes());
        }
    }

    /// Whether a client's header, or trailer, goes on to the backend.
    pub fn passes(&self, name: &HeaderName) -> bool {
        let text = name.as_str();
        let disguised = !text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        let plain: Cow<str> = if disguised {
            text.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
                .into()
        } else {
            text.into()
        };
        // These would let a client choose its own address, path or identity in the backend's eyes.
        let misleading = matches!(
            &*plain,
            "host"
                | "expect"
                | "forwarded"
                | "x-real-ip"
                | "x-original-url"
                | "x-rewrite-url"
                | "client-cert-chain"
                | "proxy"
        ) || (plain.starts_with("x-forwarded-")
            && (disguised || !self.client.via_proxy));
        // A look-alike of a header that a check read could give the backend another value.
        let look_alike = disguised
            && self
                .gateway
                .read_headers
                .iter()
                .any(|read| read != name && reads_as(text, read.as_str()));
        let withheld = |source: &Source| match source {
            Source::Header(withheld) => withheld == name,
            source => *source == Source::Bearer && name == AUTHORIZATION,
        };
        !(is_per_hop(&plain)
            || misleading
            || look_alike
            || self.gateway.owned_headers.contains(&*plain)
            || self.policy.request_edits.touches(name)
            || self.withheld().any(withheld))
    }

    /// Where the credentials are that the backend must not see. `Authorization` may carry another's
    /// credential, so it is withheld only if it is what this authenticator passed.
    fn withheld(&self) -> impl Iterator<Item = &Source> {
        let applies = |(auth, source): &&(Arc<Authenticator>, Source)| {
            let mut passed = self
                .caller
                .identities()
                .chain(self.disregarded.identities());
            !source.is_authorization()
                || (passed.any(|identity| identity.auth == auth.name)
                    && auth.sources().iter().find_map(|sent| self.read(sent).one())
                        == self.read(source).one())
        };
        self.policy
            .withheld
            .iter()
            .filter(applies)
            .map(|(_, source)| source)
    }

    /// As one line, since HTTP/2 clients send each cookie as a field of its own.
    fn forward_cookies(&self, out: &mut impl Fields) {
        let withheld = |pair: &[u8]| {
            let name = pair
                .split(|byte| *byte == b'=')
                .next()
                .unwrap_or(pair)
                .trim_ascii();
            self.withheld().any(
                |source| matches!(source, Source::Cookie(withheld) if withheld.as_bytes() == name),
            )
        };
        let lines = self
            .request
            .headers
            .get_all(COOKIE)
            .into_iter()
            .map(HeaderValue::as_bytes);
        let all = lines.collect::<Vec<_>>().join(&b"; "[..]);
        let kept = all
            .split(|byte| *byte == b';')
            .filter(|pair| !withheld(pair))
            .collect::<Vec<_>>()
            .join(&b';');
        if !kept.is_empty() {
            out.add(&COOKIE, kept.trim_ascii());
        }
    }

    /// A claim that is a list becomes its members, separated by spaces.
    fn header_text(&self, source: &Source) -> Option<String> {
        match (self.read(source), source, self.caller.principal()) {
            (Found::One(value), ..) => Some(encode(&value, false).into()),
            (Found::Unclear, Source::Claim(path), Some(identity)) => {
                match path.find(&identity.claims)? {
                    Value::Array(members) if members.iter().all(Value::is_string) => {
                        Some(encode_list(members.iter().filter_map(Value::as_str)))
                    }
                    other => Some(encode(&other.to_string(), false).into()),
                }
            }
            _ => None,
        }
    }
}
