//! A backend's response, in either HTTP version.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::BytesMut;
use h2::client::ResponseFuture;
use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderName, HeaderValue, StatusCode};

use super::body::BodyReader;
use super::buffered_io::BufferedIo;
use super::error::TransportError;
use super::framing::{Framing, content_length};
use super::limits::{MAX_HEADERS, MAX_RESPONSE_HEAD};
use crate::base::headers::{HeaderList, Layout};
use crate::request::tokens;

/// A request whose head has been sent.
pub enum PendingResponse<'a> {
    Http1(&'a BufferedIo),
    Http2(ResponseFuture),
}

/// Why a request got no response.
#[derive(Debug, thiserror::Error)]
pub enum NoResponse {
    #[error("the backend closed the connection, or sent no valid head")]
    Broken,
    /// An HTTP/2 backend ended this one stream (RFC 9113 §5.4.2).
    #[error("the backend reset the stream")]
    Reset,
    /// The backend says that it has not acted on the request (RFC 9113 §8.7).
    #[error("the backend declined the request")]
    Declined,
}

/// A backend's response whose head has been read.
pub struct UpstreamResponse<'a> {
    pub status: StatusCode,
    pub headers: HeaderList,
    /// The body's, or for HEAD and 304 what it would be.
    pub length: Option<u64>,
    /// `Empty` if nothing follows the head, whatever the backend sends.
    pub body: BodyReader<'a>,
    /// How long the backend will keep the connection once the body is read.
    pub keeps_for: Option<Duration>,
}

impl<'a> PendingResponse<'a> {
    /// The next head, which may be an informational one.
    pub async fn next(&mut self, to_head: bool) -> Result<UpstreamResponse<'a>, NoResponse> {
        match self {
            Self::Http1(io) => {
                let raw = io
                    .head(MAX_RESPONSE_HEAD)
                    .await
                    .map_err(|_| NoResponse::Broken)?;
                UpstreamResponse::parse(io, raw, to_head)
                    .map_err(|TransportError| NoResponse::Broken)
            }
            Self::Http2(response) => {
                if let Some(interim) = poll_fn(|cx| response.poll_informational(cx)).await {
                    let (head, ()) = interim?.into_parts();
                    return Ok(UpstreamResponse::of_http2(&head));
                }

                let (head, body) = response.await?.into_parts();
                let mut response = UpstreamResponse::of_http2(&head);
                let length = content_length(&response.headers)
                    .map_err(|TransportError| NoResponse::Broken)?;
                (response.length, response.body) = if is_bodiless(head.status, to_head) {
                    (length, BodyReader::Empty)
                } else if body.is_end_stream() {
                    (Some(0), BodyReader::Empty)
                } else {
                    (length, BodyReader::Http2(body))
                };
                Ok(response)
            }
        }
    }
}

impl From<h2::Error> for NoResponse {
    fn from(error: h2::Error) -> Self {
        match error.reason().filter(|_| error.is_remote()) {
            Some(h2::Reason::REFUSED_STREAM) => Self::Declined,
            // Whatever its code, a GOAWAY ends only the streams past its last (RFC 9113 §6.8).
            Some(_) if error.is_go_away() => Self::Declined,
            Some(_) => Self::Reset,
            _ => Self::Broken,
        }
    }
}

impl<'a> UpstreamResponse<'a> {
    /// Whether another head follows. Any number may (RFC 9110 §15.2), but none after a 101.
    pub fn is_interim(&self) -> bool {
        self.status.is_informational() && self.status != StatusCode::SWITCHING_PROTOCOLS
    }

    /// With no body yet.
    fn of_http2(head: &http::response::Parts) -> Self {
        Self {
            status: head.status,
            headers: HeaderList::from(&head.headers),
            length: None,
            body: BodyReader::Empty,
            keeps_for: None,
        }
    }

    fn parse(io: &'a BufferedIo, raw: BytesMut, to_head: bool) -> Result<Self, TransportError> {
        let (StatusLine { status, version_11 }, headers) = read_head(raw)?;

        let bodiless = is_bodiless(status, to_head);
        let framing = Framing::stated(&headers)?.unwrap_or(Framing::UntilClose);
        let sure_of_its_end = match framing {
            Framing::Chunked(_) => version_11 && !headers.contains_key(CONTENT_LENGTH),
            _ => bodiless || framing != Framing::UntilClose,
        };
        Ok(Self {
            status,
            length: framing.length().filter(|_| !status.is_informational()),
            body: if bodiless {
                BodyReader::Empty
            } else {
                BodyReader::Http1(io, framing, None)
            },
            keeps_for: (sure_of_its_end && persists(&headers, version_11))
                .then(|| hinted_life(&headers)),
            headers,
        })
    }
}

struct StatusLine {
    status: StatusCode,
    version_11: bool,
}

/// A head whose lines are in the usual form is not copied.
fn read_head(raw: BytesMut) -> Result<(StatusLine, HeaderList), TransportError> {
    let mut room = [MaybeUninit::uninit(); MAX_HEADERS];
    let mut parser = httparse::ParserConfig::default();
    if let Ok((line, fields)) = split_head(&parser, &raw, &mut room)
        && let Some(layout) = Layout::of(&raw, fields)
    {
        return Ok((line, HeaderList::over(raw, layout)));
    }

    // RFC 9112 §5 has a proxy mend these two in a response.
    parser
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    let (line, fields) = split_head(&parser, &raw, &mut room)?;

    let mut headers = HeaderList::with_capacity(fields.len(), raw.len());
    for field in fields {
        let spelling = field.name.as_bytes();
        let name = HeaderName::from_bytes(spelling).map_err(|_| TransportError)?;
        headers.append_spelt(&name, spelling, &unfold(field.value)?);
    }
    Ok((line, headers))
}

fn split_head<'f, 'b>(
    parser: &httparse::ParserConfig,
    raw: &'b [u8],
    room: &'f mut [MaybeUninit<httparse::Header<'b>>],
) -> Result<(StatusLine, &'f [httparse::Header<'b>]), TransportError> {
    let mut head = httparse::Response::new(&mut []);
    let parsed = parser.parse_response_with_uninit_headers(&mut head, raw, room);
    if parsed != Ok(httparse::Status::Complete(raw.len())) {
        return Err(TransportError);
    }

    let code = head.code.ok_or(TransportError)?;
    let line = StatusLine {
        status: StatusCode::from_u16(code).map_err(|_| TransportError)?,
        version_11: head.version == Some(1),
    };
    Ok((line, head.headers))
}

/// RFC 9112 §6.3.
fn is_bodiless(status: StatusCode, to_head: bool) -> bool {
    to_head || matches!(status.as_u16(), 100..200 | 204 | 304)
}

/// Joins a value that goes on over several lines (RFC 9112 §5.2).
fn unfold(value: &[u8]) -> Result<HeaderValue, TransportError> {
    let lines: Vec<_> = value
        .split(|byte| *byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .collect();
    HeaderValue::from_bytes(&lines.join(&b' ')).map_err(|_| TransportError)
}

/// Whether the sender of an HTTP/1 message will keep the connection (RFC 9112 §9.3).
/// `close` outweighs `keep-alive`.
pub fn persists(headers: &HeaderList, version_11: bool) -> bool {
    let mut persists = version_11;
    for option in tokens(headers, CONNECTION) {
        if option.eq_ignore_ascii_case(b"close") {
            return false;
        }
        persists |= option.eq_ignore_ascii_case(b"keep-alive");
    }
    persists
}

/// A little less than `Keep-Alive: timeout=N`, so that no request meets the backend's close
/// halfway.
fn hinted_life(headers: &HeaderList) -> Duration {
    let seconds =
        tokens(headers, const { HeaderName::from_static("keep-alive") }).find_map(|hint| {
            std::str::from_utf8(hint.strip_prefix(b"timeout=")?)
                .ok()?
                .parse()
                .ok()
        });
    seconds
        .map(Duration::from_secs)
        .map_or(Duration::MAX, |life| {
            life - (life / 2).min(Duration::from_secs(1))
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_persists_by_its_version_unless_told_otherwise() {
        for (options, in_10, in_11) in [
            ("", false, true),
            ("Keep-Alive", true, true),
            ("CLOSE", false, false),
            ("keep-alive, close", false, false),
            ("closed", false, true),
        ] {
            let headers = HeaderList::of(&[("connection", options)]);
            assert_eq!(persists(&headers, false), in_10, "{options}");
            assert_eq!(persists(&headers, true), in_11, "{options}");
        }
    }
}
