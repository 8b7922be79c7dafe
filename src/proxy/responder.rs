//! The response going out to a client, in either HTTP version.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use h2::server::SendResponse;
use http::header::{CONNECTION, CONTENT_LENGTH, DATE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::state::Drain;
use super::trailers;
use crate::base::headers::{HeaderField, HeaderList};
use crate::policy::Exchange;
use crate::request::HeaderSink;
use crate::transport::{BodyWriter, BufferedIo, Timer, TransportError};

/// How every HTTP/1 response starts.
const VERSION: &[u8] = b"HTTP/1.1 ";

/// Where a response is written: a whole connection, or one stream of one.
#[derive(Clone, Copy)]
pub enum ResponseSink<'a> {
    Http1 {
        io: &'a BufferedIo,
        version_11: bool,
    },
    Http2(&'a RefCell<SendResponse<Bytes>>),
}

/// Writes one request's response, and knows what that leaves of the client's connection.
pub struct Responder<'a> {
    pub sink: ResponseSink<'a>,
    pub timer: &'a Timer,
    pub drain: &'a Drain,
    /// Whether an HTTP/1 connection may serve another request.
    pub keep_alive: Cell<bool>,
    pub body_read: Cell<bool>,
    /// The client is waiting for a 100 before it sends its body.
    pub expects_continue: Cell<bool>,
    /// A response that broke off has said so in its trailers, which a reset would discard.
    pub failure_told: Cell<bool>,
    /// How many bytes of the next status line have gone already.
    pub sent_ahead: Cell<u8>,
}

impl<'a> Responder<'a> {
    pub fn new(
        sink: ResponseSink<'a>,
        timer: &'a Timer,
        drain: &'a Drain,
        keep_alive: bool,
    ) -> Self {
        Self {
            sink,
            timer,
            drain,
            keep_alive: keep_alive.into(),
            body_read: false.into(),
            expects_continue: false.into(),
            failure_told: false.into(),
            sent_ahead: 0.into(),
        }
    }

    /// Whether the client of this request is sent trailers. Over HTTP/1.1 it has to ask.
    pub fn takes_trailers(&self, request: &HeaderList) -> bool {
        match self.sink {
            ResponseSink::Http1 { version_11, .. } => version_11 && trailers::are_accepted(request),
            ResponseSink::Http2(_) => true,
        }
    }

    /// Queues a 1xx response, which an HTTP/1.0 client is never sent (RFC 9110 §15.2).
    pub fn informational(&self, status: StatusCode, headers: &HeaderList) {
        match &self.sink {
            ResponseSink::Http1 {
                io,
                version_11: true,
            } => io.queue(|out| {
                self.status_line(out, status);
                headers.fields().for_each(|field| out.copy(field));
                out.extend_from_slice(b"\r\n");
            }),
            ResponseSink::Http1 { .. } => {}
            ResponseSink::Http2(stream) => drop(
                stream
                    .borrow_mut()
                    .send_informational(response(status, headers.into())),
            ),
        }
    }

    pub async fn flush(&self) -> Result<(), TransportError> {
        match &self.sink {
            ResponseSink::Http1 { io, .. } => io.flush().await.map_err(|_| TransportError),
            ResponseSink::Http2(_) => Ok(()),
        }
    }

    /// Sends an HTTP/1 client one more byte of its status line, while that is the same for any status.
    pub async fn send_ahead(&self) -> Result<(), TransportError> {
        let sent = self.sent_ahead.get();
        if let ResponseSink::Http1 { io, .. } = self.sink
            && let Some(byte) = VERSION.get(usize::from(sent))
        {
            io.queue(|out| out.push(*byte));
            self.sent_ahead.set(sent + 1);
        }
        self.flush().await
    }

    fn status_line(&self, out: &mut Vec<u8>, status: StatusCode) {
        out.extend_from_slice(&VERSION[self.sent_ahead.take().into()..]);
        out.extend_from_slice(status.as_str().as_bytes());
        out.push(b' ');
        out.extend_from_slice(status.canonical_reason().unwrap_or_default().as_bytes());
        out.extend_from_slice(b"\r\n");
    }

    /// Starts the response. `length` is the body's, or for HEAD what it would be; `empty` says that
    /// nothing follows the head.
    pub fn head<'f>(
        &self,
        exchange: &Exchange,
        status: StatusCode,
        (headers, sent): (&HeaderList, impl Iterator<Item = HeaderField<'f>>),
        length: Option<u64>,
        empty: bool,
    ) -> Result<BodyWriter<'a>, TransportError> {
        exchange.conclude(status);

        let shown = exchange.sent_status(status, headers);
        let length = length.filter(|_| status != StatusCode::NO_CONTENT);
        let empty = empty || exchange.request.head.method == Method::HEAD;
        let date = (!headers.contains_key(DATE)).then(|| date(exchange.request.now.unix));
        let returns_trailer = |name: &_| exchange.returns_aside(name);

        match self.sink {
            ResponseSink::Http1 { io, version_11 } => {
                let unsized_body = length.is_none() && !empty;
                // The response's end is then the connection's.
                let open_ended = unsized_body && !version_11;
                io.reset_on_close(open_ended);
                if open_ended || !self.body_read.get() || self.drain.has_begun() {
                    self.keep_alive.set(false);
                }

                let chunked = unsized_body && version_11;
                io.queue(|out| {
                    self.status_line(out, shown);
                    exchange.response_headers(status, headers, sent, out);
                    if let Some(date) = date {
                        out.add(&DATE, date.as_bytes());
                    }
                    if chunked && self.takes_trailers(exchange.request.head.headers) {
                        trailers::announce(headers, returns_trailer, out);
                    }
                    match (self.keep_alive.get(), version_11) {
                        _ if status == StatusCode::SWITCHING_PROTOCOLS => {
                            if let Some(upgrade) = exchange.upgrade() {
                                upgrade.add_headers(out);
                            }
                        }
                        (false, _) => out.add(&CONNECTION, b"close"),
                        (true, false) => out.add(&CONNECTION, b"keep-alive"),
                        (true, true) => {}
                    }
                    BodyWriter::frame(out, length, chunked);
                });
                Ok(if empty {
                    BodyWriter::Ended
                } else {
                    BodyWriter::Http1 { io, chunked }
                })
            }
            ResponseSink::Http2(stream) => {
                let mut out = HeaderMap::with_capacity(headers.len() + 8);
                exchange.response_headers(status, headers, sent, &mut out);
                if let Some(date) = date {
                    out.insert(DATE, date);
                }
                if let Some(length) = length {
                    out.insert(CONTENT_LENGTH, length.into());
                }
                trailers::announce(headers, returns_trailer, &mut out);

                let stream = stream
                    .borrow_mut()
                    .send_response(response(shown, out), empty)
                    .map_err(|_| TransportError)?;
                Ok(if empty {
                    BodyWriter::Ended
                } else {
                    BodyWriter::Http2(stream)
                })
            }
        }
    }

    /// As [`Self::gone`], for a request that only waits, and whose body may lie unread.
    pub async fn hung_up(&self) {
        match &self.sink {
            ResponseSink::Http1 { io, .. } => io.hung_up().await,
            ResponseSink::Http2(_) => self.gone().await,
        }
    }

    /// Resolves when the client has left. Over HTTP/1 it must not be polled
    /// while the body is being read.
    pub async fn gone(&self) {
        match &self.sink {
            ResponseSink::Http1 { io, .. } => io.closed().await,
            // Once the response has begun, its writer watches for a reset.
            ResponseSink::Http2(stream) => {
                poll_fn(|cx| match stream.borrow_mut().poll_reset(cx) {
                    Poll::Ready(Err(error))
                        if !error.is_io() && !error.is_go_away() && !error.is_reset() =>
                    {
                        Poll::Pending
                    }
                    other => other.map(drop),
                })
                .await
            }
        }
    }
}

fn response(status: StatusCode, headers: HeaderMap) -> Response<()> {
    let mut response = Response::new(());
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// The `Date` of a response that has none (RFC 9110 §6.6.1), formatted once a second.
fn date(unix: Duration) -> HeaderValue {
    thread_local! {
        static LATEST: RefCell<(u64, HeaderValue)> =
            const { RefCell::new((0, HeaderValue::from_static(""))) };
    }

    LATEST.with_borrow_mut(|(second, value)| {
        if *second != unix.as_secs()
            && let Ok(text) = httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + unix).try_into()
        {
            (*second, *value) = (unix.as_secs(), text);
        }
        value.clone()
    })
}
