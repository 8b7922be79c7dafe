//! Reading and writing header fields (RFC 9110 §5), and which of them belong to one hop (§7.6.1).

use std::borrow::Cow;
use std::collections::BTreeSet;

use http::header::{CONNECTION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::percent_encode_byte;

use crate::base::ByteSet;
use crate::base::headers::{HeaderField, HeaderList, spelling};
use crate::config::ConfigHeaderName;

/// Where outgoing headers go: straight onto an HTTP/1 connection, or into a map.
pub trait HeaderSink {
    /// A header that is passed on, with its name as the sender spelt it.
    fn copy(&mut self, field: HeaderField<'_>);
    /// One of the gateway's own, in its usual spelling. `value` must be a valid header value.
    fn add(&mut self, name: &HeaderName, value: &[u8]);
    /// As [`Self::add`], with the name as the config spells it.
    fn add_configured(&mut self, name: &ConfigHeaderName, value: &[u8]) {
        self.add(&name.0, value);
    }
    /// As [`Self::add`], with the value that `write` appends.
    fn add_written(&mut self, name: &HeaderName, write: impl FnOnce(&mut Vec<u8>)) {
        let mut value = Vec::with_capacity(128);
        write(&mut value);
        self.add(name, &value);
    }
}

/// Who wrote a request's headers.
#[derive(Clone, Copy, PartialEq)]
pub enum Sender {
    Client,
    /// A peer in `trusted_proxies`.
    Proxy,
    /// A trusted proxy, or a client whose bytes it relays after a PROXY header that names nobody.
    Either,
}

/// Knows the headers that are not a client's to send, whatever the route.
pub trait HeaderScreen {
    fn lets_through(&self, name: &str, sender: Sender) -> bool;
    /// Whether a cookie of this name is the gateway's own, such as a login's session.
    fn owns_cookie(&self, name: &[u8]) -> bool;
    /// Whether the host that a trusted proxy has `forwarded` has the same routes as `authority`.
    fn routes_alike(&self, forwarded: &str, authority: &str) -> bool;
}

impl HeaderSink for HeaderMap {
    fn copy(&mut self, field: HeaderField<'_>) {
        if let Some((name, value)) = field.to_owned() {
            self.append(name, value);
        }
    }

    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            self.append(name, value);
        }
    }
}

impl HeaderSink for HeaderList {
    fn copy(&mut self, field: HeaderField<'_>) {
        self.push(field);
    }

    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        self.append_if_valid(name, value);
    }
}

/// The members of a comma-separated header, over all its lines (RFC 9110 §5.6.1).
#[inline(always)]
pub fn tokens(headers: &HeaderList, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let members = headers
        .get_all(name)
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    members
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// The names that a message's `Connection` marks as being for this hop only, in lower case.
#[derive(Default)]
pub struct Nominated(BTreeSet<String>);

impl Nominated {
    pub fn has_trailer(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    /// Never `Host`, nor a header that the gateway reads for this hop.
    pub fn has_header(&self, name: &str) -> bool {
        self.0.contains(name) && !is_per_hop(name) && name != "host"
    }
}

pub fn nominated(headers: &HeaderList) -> Nominated {
    // By far the commonest value, and it names no field but one that never goes on.
    let mut lines = headers.get_all(CONNECTION);
    if lines.all(|line| line.as_bytes().eq_ignore_ascii_case(b"keep-alive")) {
        return Nominated::default();
    }

    // Collecting would hold every repeat at once.
    let mut names = BTreeSet::new();
    let options = tokens(headers, CONNECTION).map(<[u8]>::to_ascii_lowercase);
    names.extend(options.flat_map(String::from_utf8));
    Nominated(names)
}

/// A request's go before any check, so that no check reads a header that the backend will not see.
pub fn remove_nominated(headers: &mut HeaderList) {
    let nominated = nominated(headers);
    if !nominated.0.is_empty() {
        headers.retain(|name| !nominated.has_header(name));
    }
}

/// Hop-by-hop headers, and the framing, which is restated for the next hop.
pub fn is_per_hop(name: &str) -> bool {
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

/// Whether this is the header that a 407 must have (RFC 9110 §15.5.8). It is for one hop, so it
/// stays only where the gateway itself is the proxy that refuses.
pub fn is_proxy_challenge(status: StatusCode, name: &str) -> bool {
    status == StatusCode::PROXY_AUTHENTICATION_REQUIRED && name == "proxy-authenticate"
}

/// Whether a backend might read `sent` as `name`: CGI and its heirs treat all punctuation alike.
pub fn reads_as(sent: &str, name: &str) -> bool {
    sent.len() == name.len()
        && sent
            .bytes()
            .zip(name.bytes())
            .all(|(a, b)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric()))
}

/// Percent-encodes what is not printable ASCII, `%`, and spaces that would be trimmed or, in a
/// list's member, would split it. So a value is one line, and two values never look alike.
pub fn encode_value(text: &str, in_list: bool) -> Cow<'_, str> {
    const VISIBLE: ByteSet = ByteSet::NONE.with_range(b'!', b'~').without(b"%");
    const WITH_SPACES: ByteSet = VISIBLE.with(b" ");

    let keeps_spaces = !in_list && text.trim_ascii().len() == text.len();
    let plain = if keeps_spaces { &WITH_SPACES } else { &VISIBLE };
    if plain.holds_all(text.as_bytes()) {
        return text.into();
    }

    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        if plain.holds(byte) {
            encoded.push(char::from(byte));
        } else {
            encoded.push_str(percent_encode_byte(byte));
        }
    }
    encoded.into()
}

/// Names and values, over every `Cookie` line (RFC 6265 §4.2.1).
pub fn cookies(headers: &HeaderList) -> impl Iterator<Item = (&[u8], &[u8])> {
    let pairs = headers
        .get_all(COOKIE)
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs.filter_map(|pair| {
        let equals = memchr::memchr(b'=', pair)?;
        Some((pair[..equals].trim_ascii(), pair[equals + 1..].trim_ascii()))
    })
}

impl HeaderSink for Vec<u8> {
    fn copy(&mut self, field: HeaderField<'_>) {
        self.extend_from_slice(field.line());
    }

    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        self.add_written(name, |out| out.extend_from_slice(value));
    }

    fn add_configured(&mut self, name: &ConfigHeaderName, value: &[u8]) {
        self.extend_from_slice(name.spelling().as_bytes());
        self.extend_from_slice(b": ");
        self.extend_from_slice(value);
        self.extend_from_slice(b"\r\n");
    }

    fn add_written(&mut self, name: &HeaderName, write: impl FnOnce(&mut Vec<u8>)) {
        let (name, start) = (name.as_str(), self.len());
        match spelling::known(name) {
            Some(spelling) => self.extend_from_slice(spelling.as_bytes()),
            None => {
                self.extend_from_slice(name.as_bytes());
                spelling::capitalise(&mut self[start..]);
            }
        }

        self.extend_from_slice(b": ");
        write(self);
        self.extend_from_slice(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_encoded_onto_one_line() {
        for (text, alone, in_list) in [
            ("a b", "a b", "a%20b"),
            (" a", "%20a", "%20a"),
            ("é%\n", "%C3%A9%25%0A", "%C3%A9%25%0A"),
        ] {
            assert_eq!(encode_value(text, false), alone);
            assert_eq!(encode_value(text, true), in_list);
        }
        assert!(matches!(encode_value("a b", false), Cow::Borrowed(_)));
    }

    #[test]
    fn connection_nominates_only_end_to_end_headers() {
        let mut headers = HeaderList::new();
        headers.add(&CONNECTION, b"keep-alive, X-A,, host, te, x-absent");
        for name in ["x-a", "host", "te"] {
            headers.add(&HeaderName::from_static(name), b"1");
        }
        assert!(nominated(&headers).has_trailer("x-absent"));

        remove_nominated(&mut headers);
        assert!(headers.names().eq(["connection", "host", "te"]));
    }
}
