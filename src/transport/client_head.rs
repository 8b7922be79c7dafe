//! A client's request head, and the reading of one from HTTP/1 text (RFC 9112 §3 and §5).
//!
//! Pingora says what a head means, and whether it is refused. Nearly every head is plain, and could
//! mean only one thing. Such a head is taken as httparse reads it, with no copy. A test holds the two
//! ways to the same result.

use std::io::Cursor;
use std::mem::MaybeUninit;
use std::pin::pin;

use bytes::BytesMut;
use futures_util::FutureExt;
use http::uri::{self, PathAndQuery};
use http::{Method, Uri, Version};
use pingora_core::protocols::http::v1::server::HttpSession;
use pingora_http::RequestHeader;
use tokio::task::unconstrained;

use super::error::TransportError;
use super::framing::Framing;
use super::limits::MAX_HEADERS;
use crate::base::ByteSet;
use crate::base::headers::{HeaderList, Layout};
use crate::envelope::{Reason, Refusal};

/// The digits that any length may have, and not overflow.
const MAX_PLAIN_LENGTH: usize = 18;

/// What no URL may hold, and scripts send all the same.
const FORBIDDEN: &[u8] = b"\"<>`";
static IN_PLAIN_TARGET: ByteSet = ByteSet::NONE
    .with_range(b'!', 0xff)
    .without(FORBIDDEN)
    .without(b"#");

/// The default stands in for a head that could not be read.
#[derive(Default)]
pub struct ClientHead {
    pub method: Method,
    pub version: Version,
    pub uri: Uri,
    pub headers: HeaderList,
    /// The target as it was sent, if that is not what `uri` holds.
    other_target: Option<Box<[u8]>>,
}

impl ClientHead {
    /// Reads a whole head, and says how its body is framed.
    pub fn parse(mut text: BytesMut) -> Result<(Self, Framing), Refusal> {
        let head = match Self::plain(&mut text) {
            Some(head) => head,
            None => Self::by_pingora(text)?,
        };

        let framing = Framing::stated(&head.headers).map_err(|TransportError| {
            Reason::MalformedRequest.because("The only transfer coding accepted is chunked")
        })?;
        Ok((head, framing.unwrap_or(Framing::Sized(0))))
    }

    /// What it takes to refuse a head that there is no room to keep.
    pub fn outline(&self) -> Self {
        let mut outline = Self {
            version: self.version,
            ..Self::default()
        };
        if self.method == Method::HEAD {
            outline.method = Method::HEAD;
        }
        outline
    }

    pub fn target(&self) -> &[u8] {
        self.other_target
            .as_deref()
            .unwrap_or(path_and_query(&self.uri))
    }

    /// Takes `text` if it is plain: its target is a path that needs no escaping, its lines are in
    /// the usual form, and nothing puts its host or its length in doubt.
    fn plain(text: &mut BytesMut) -> Option<Self> {
        let mut room = [MaybeUninit::uninit(); MAX_HEADERS];
        let mut head = httparse::Request::new(&mut []);
        let parsed = head.parse_with_uninit_headers(text, &mut room);
        if parsed != Ok(httparse::Status::Complete(text.len())) || !are_plain(head.headers) {
            return None;
        }

        let method = Method::from_bytes(head.method?.as_bytes()).ok()?;
        let target = head.path?.as_bytes();
        if method == Method::CONNECT
            || !target.starts_with(b"/")
            || !IN_PLAIN_TARGET.holds_all(target)
        {
            return None;
        }

        let uri = PathAndQuery::try_from(target).ok()?.into();
        let version = match head.version? {
            0 => Version::HTTP_10,
            _ => Version::HTTP_11,
        };
        let layout = Layout::of(text, head.headers)?;
        Some(Self {
            method,
            version,
            uri,
            headers: HeaderList::over(std::mem::take(text), layout),
            other_target: None,
        })
    }

    #[cold]
    fn by_pingora(text: BytesMut) -> Result<Self, Refusal> {
        let malformed = Reason::MalformedRequest;
        let length = text.len();
        Reason::HeadTooLarge.unless(
            memchr::memchr_iter(b'\n', &text).count() <= MAX_HEADERS + 2,
            "The request has more than 256 headers",
        )?;

        // It is given the whole head, and so never reads.
        let mut session = HttpSession::new(Box::new(Cursor::new(Vec::new())));
        session.set_read_timeout(None);
        session.set_pipelining_enabled(true);
        session.set_pipelined_prefix(escape_target(text));
        let parsed = pin!(unconstrained(session.read_request())).now_or_never();
        malformed.unless(
            matches!(parsed, Some(Ok(Some(read))) if read >= length),
            "The request is not valid HTTP",
        )?;

        let head = session.req_header();
        malformed.unless(head.raw_path_is_utf8(), "The URL is not UTF-8")?;

        // Pingora drops the length where there are both, so the raw head has to be asked.
        let has_length = |line: &[u8]| {
            line.get(..15)
                .is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"))
        };
        let raw = session.get_headers_raw_bytes();
        malformed.unless(
            !head.headers.contains_key(http::header::TRANSFER_ENCODING)
                || !raw.split(|byte| *byte == b'\n').any(has_length),
            "The request has both Transfer-Encoding and Content-Length",
        )?;
        Ok(head.into())
    }
}

/// It is a copy, since what a parser gives holds on to the whole buffer that it was read into.
impl From<&RequestHeader> for ClientHead {
    fn from(head: &RequestHeader) -> Self {
        let mut headers = HeaderList::new();
        if head.has_case() {
            // Pingora keeps the client's spellings in the headers' own order.
            for ((name, value), (spelling, _)) in head.headers.iter().zip(head.case_header_iter()) {
                headers.append_spelt(name, spelling.as_slice(), value);
            }
        } else {
            headers = HeaderList::from(&head.headers);
        }

        let is_other = head.raw_path() != path_and_query(&head.uri);
        Self {
            method: head.method.clone(),
            version: head.version,
            uri: copy_of(&head.uri).unwrap_or_else(|| head.uri.clone()),
            headers,
            other_target: is_other.then(|| head.raw_path().into()),
        }
    }
}

fn path_and_query(uri: &Uri) -> &[u8] {
    uri.path_and_query()
        .map_or("", PathAndQuery::as_str)
        .as_bytes()
}

fn copy_of(uri: &Uri) -> Option<Uri> {
    let mut parts = uri::Parts::default();
    parts.scheme = uri.scheme().cloned();
    if let Some(authority) = uri.authority() {
        parts.authority = Some(authority.as_str().parse().ok()?);
    }
    parts.path_and_query = Some(uri.path_and_query()?.as_str().parse().ok()?);
    Uri::from_parts(parts).ok()
}

/// At most one `Host`, with no user in it; at most one length, all digits; no transfer coding.
fn are_plain(fields: &[httparse::Header<'_>]) -> bool {
    let (mut hosts, mut lengths) = (0, 0);
    for httparse::Header { name, value } in fields {
        let is_plain = if name.eq_ignore_ascii_case("host") {
            hosts += 1;
            !value.contains(&b'@')
        } else if name.eq_ignore_ascii_case("content-length") {
            lengths += 1;
            (1..=MAX_PLAIN_LENGTH).contains(&value.len()) && value.iter().all(u8::is_ascii_digit)
        } else {
            !name.eq_ignore_ascii_case("transfer-encoding")
        };
        if !is_plain {
            return false;
        }
    }
    hosts <= 1 && lengths <= 1
}

/// Scripts send `?filter={"a":1}` as it is typed. What no URL may hold is escaped, as a
/// browser would.
fn escape_target(head: BytesMut) -> BytesMut {
    let is_forbidden = |byte: &u8| FORBIDDEN.contains(byte);
    let (line, rest) = head.split_at(memchr::memchr(b'\n', &head).unwrap_or_default());
    let method = line.split(|byte| *byte == b' ').next().unwrap_or(line);
    if !line.iter().any(is_forbidden) || method.iter().any(is_forbidden) {
        return head;
    }

    let mut escaped = BytesMut::new();
    let mut in_query = false;
    for byte in line {
        in_query |= *byte == b'?';
        if is_forbidden(byte) && !(in_query && *byte == b'`') {
            escaped.extend_from_slice(percent_encoding::percent_encode_byte(*byte).as_bytes());
        } else {
            escaped.extend_from_slice(&[*byte]);
        }
    }
    escaped.extend_from_slice(rest);
    escaped
}

#[cfg(any(test, feature = "fuzz"))]
impl ClientHead {
    /// Panics if `text` is taken for plain, and Pingora reads it otherwise. Says whether it was.
    pub fn assert_both_ways_agree(text: &[u8]) -> bool {
        let Some(ours) = Self::plain(&mut text.into()) else {
            return false;
        };
        let theirs = Self::by_pingora(text.into()).expect("a plain head is never refused");

        let outline = |head: &Self| {
            let lines = Vec::from_iter(head.headers.fields().map(|field| field.line().to_vec()));
            let target = (head.uri.to_string(), head.target().to_vec());
            (head.method.clone(), head.version, target, lines)
        };
        assert_eq!(outline(&ours), outline(&theirs));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_head_is_read_as_pingora_reads_it() {
        let methods = [
            "GET", "GET", "GET", "POST", "get", "CONNECT", "M`", "OPTIONS",
        ];
        let starts = ["/", "/", "/", "/", "/", "//", "", "*", "?", "http://a/"];
        let versions = ["HTTP/1.1", "HTTP/1.1", "HTTP/1.0", "HTTP/1.2"];
        let names = [
            "Host",
            "HOST",
            "Content-Length",
            "transfer-encoding",
            "a",
            "A",
            "b_`",
        ];
        let values = [
            "a", "a", "1", "1", "007", "1, 1", "", "u@a", "chunked", "é", "a\tb", "+1",
        ];
        let forms = [
            ": {}\r\n", ": {}\r\n", ": {}\r\n", ": {}\r\n", ":{}\r\n", ": {} \n",
        ];

        let mut random = fastrand::Rng::with_seed(1);
        let mut plain = 0;
        for _ in 0..20_000 {
            let (bytes, fields) = (random.usize(..4), random.usize(..4));
            let target = Vec::from_iter((0..bytes).map(|_| random.u8(b' '..0x84)));
            let mut pick = |options: &[&'static str]| options[random.usize(..options.len())];

            let mut text = format!("{} {}", pick(&methods), pick(&starts)).into_bytes();
            text.extend(target);
            text.extend(format!("{} {}\r\n", pick(&["", "", "é"]), pick(&versions)).bytes());
            for _ in 0..fields {
                text.extend(pick(&names).bytes());
                text.extend(pick(&forms).replace("{}", pick(&values)).bytes());
            }
            text.extend(pick(&["\r\n", "\r\n", "\n"]).bytes());

            plain += usize::from(ClientHead::assert_both_ways_agree(&text));
        }
        assert!(plain > 1000, "{plain}");
    }
}
