//! The client's side of one request: its body coming in, and the response going out.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, SystemTime};

use bytes::{Bytes, BytesMut};
use futures_util::future::LocalBoxFuture;
use h2::server::SendResponse;
use http::header::{CONNECTION, CONTENT_LENGTH, DATE};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use crate::request::fields;

use super::state::Drain;
use crate::config::server::Server;
use crate::envelope::{Reason, Refusal};
use crate::policy::Exchange;
use crate::request::{BodySource, BufferPermit, HeaderField, HeaderSink};
use crate::transport::{BodyReader, BodyWriter, BufferedIo, Chunk, Timer, TransportError};

#[derive(Clone, Copy)]
pub enum ResponseSink<'a> {
    Http1 {
        io: &'a BufferedIo,
        version_11: bool,
    },
    Http2(&'a RefCell<SendResponse<Bytes>>),
}

pub struct Responder<'a> {
    pub sink: ResponseSink<'a>,
    pub timer: &'a Timer,
    drain: &'a Drain,
    /// Whether an HTTP/1 connection may serve another request.
    pub keep_alive: Cell<bool>,
    pub body_read: Cell<bool>,
    /// The client is waiting for a 100 before it sends its body.
    pub expects_continue: Cell<bool>,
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
        }
    }

    pub fn informational(&self, status: StatusCode, headers: &HeaderMap) {
        match &self.sink {
            ResponseSink::Http1 {
                io,
                version_11: true,
            } => io.queue(|out| {
                status_line(out, status);
                fields(headers).for_each(|field| out.copy(field));
                out.extend_from_slice(b"\r\n");
            }),
            ResponseSink::Http1 { .. } => {}
            ResponseSink::Http2(stream) => drop(
                stream
                    .borrow_mut()
                    .send_informational(response(status, headers.clone())),
            ),
        }
    }

    pub async fn flush(&self) -> Result<(), TransportError> {
        match &self.sink {
            ResponseSink::Http1 { io, .. } => io.flush().await.map_err(|_| TransportError),
            ResponseSink::Http2(_) => Ok(()),
        }
    }

    /// Starts the response. `length` is the body's, or for HEAD what it would be; `empty` says that
    /// nothing follows the head.
    pub fn head<'f>(
        &self,
        exchange: &Exchange,
        status: StatusCode,
        (headers, sent): (&HeaderMap, impl Iterator<Item = HeaderField<'f>>),
        length: Option<u64>,
        empty: bool,
    ) -> Result<BodyWriter<'a>, TransportError> {
        let shown = exchange.sent_status(status, headers);
        let length = length.filter(|_| status != StatusCode::NO_CONTENT);
        let empty = empty || exchange.request.head.method == Method::HEAD;
        let date = (!headers.contains_key(DATE)).then(|| date(exchange.request.now.unix));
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
                    status_line(out, shown);
                    exchange.response_headers(status, headers, sent, out);
                    date.inspect(|date| out.add(&DATE, date.as_bytes()));
                    match (self.keep_alive.get(), version_11) {
                        _ if status == StatusCode::SWITCHING_PROTOCOLS => {
                            out.extend_from_slice(b"connection: upgrade\r\nupgrade: websocket\r\n")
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
                out.extend(
                    date.map(|date| (DATE, date))
                        .into_iter()
                        .chain(length.map(|length| (CONTENT_LENGTH, length.into()))),
                );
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

    /// Resolves when the client has left. Over HTTP/1 it must not be polled while the body is being read.
    pub async fn gone(&self) {
        match &self.sink {
            ResponseSink::Http1 { io, .. } => io.closed().await,
            // Once the response has begun, its writer watches for a reset.
            ResponseSink::Http2(stream) => {
                poll_fn(|cx| match stream.borrow_mut().poll_reset(cx) {
                    std::task::Poll::Ready(Err(error))
                        if !error.is_io() && !error.is_go_away() && !error.is_reset() =>
                    {
                        std::task::Poll::Pending
                    }
                    other => other.map(drop),
                })
                .await
            }
        }
    }
}

/// The request's body. What a check has read is kept, and is forwarded before the rest.
pub struct RequestBody<'a> {
    reader: BodyReader<'a>,
    responder: &'a Responder<'a>,
    server: &'a Server,
    pub length: Option<u64>,
    held: Bytes,
    /// What has gone to a backend since, while that is little enough to be sent again.
    sent: Option<Vec<u8>>,
    pub trailers: Option<Box<HeaderMap>>,
    pub broke: bool,
    permit: BufferPermit,
}

impl<'a> RequestBody<'a> {
    pub fn new(
        reader: BodyReader<'a>,
        length: Option<u64>,
        responder: &'a Responder<'a>,
        server: &'a Server,
    ) -> Self {
        responder.body_read.set(matches!(reader, BodyReader::Empty));
        Self {
            reader,
            responder,
            server,
            length,
            held: Bytes::new(),
            trailers: None,
            sent: Some(Vec::new()),
            broke: false,
            permit: BufferPermit::default(),
        }
    }

    /// Whether the request has no body at all.
    pub fn is_empty(&self) -> bool {
        self.length == Some(0) && self.responder.body_read.get()
    }

    pub fn can_be_sent_again(&self) -> bool {
        self.sent.is_some()
    }

    /// All that has been read so far, unless some of it has been let go.
    pub fn so_far(&self) -> Option<Bytes> {
        self.sent.as_ref().map(|sent| {
            if sent.is_empty() {
                self.held.clone()
            } else {
                [&self.held[..], sent].concat().into()
            }
        })
    }

    /// Notes a part that goes to a backend, keeping up to `room` bytes in all for another attempt.
    pub fn note_sent(&mut self, part: &[u8], room: usize) {
        self.sent.take_if(|sent| sent.len() + part.len() > room);
        self.sent
            .iter_mut()
            .for_each(|sent| sent.extend_from_slice(part));
    }

    /// The next part that is not held.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let broken = |TransportError| {
            Reason::MalformedRequest.because("The request body is cut short or malformed")
        };
        if self.responder.body_read.get() {
            return Ok(None);
        }
        if self.responder.expects_continue.take() {
            self.responder
                .informational(StatusCode::CONTINUE, &HeaderMap::new());
            self.responder.flush().await.map_err(broken)?;
        }
        match self
            .reader
            .next()
            .await
            .inspect_err(|_| self.broke = true)
            .map_err(broken)?
        {
            Chunk::End(trailers) => {
                self.trailers = trailers;
                self.responder.body_read.set(true);
                Ok(None)
            }
            Chunk::Data(bytes) => Ok(Some(bytes)),
        }
    }

    /// Reads past a small body that nobody wants, so that the connection can serve on.
    pub async fn discard(&mut self) {
        if !self.responder.body_read.get()
            && !self.responder.expects_continue.get()
            && self.length.is_some_and(|length| length <= 64 << 10)
        {
            self.drain(Duration::from_millis(250)).await;
        }
    }

    pub async fn drain(&mut self, time_limit: Duration) {
        let timer = self.responder.timer;
        timer
            .within(
                time_limit,
                Box::pin(async { while let Ok(Some(_)) = self.next().await {} }).as_mut(),
            )
            .await;
    }

    async fn gather(&mut self, limit: usize, all: &mut BytesMut) -> Result<(), Refusal> {
        while self.length.unwrap_or(0).max(all.len() as u64) <= limit as u64 {
            let next = self
                .responder
                .timer
                .within(self.server.body_timeout.0, pin!(self.next()))
                .await;
            let Some(bytes) =
                next.ok_or_else(|| Reason::ClientTimeout.because("the request body stalled"))??
            else {
                return Ok(());
            };
            all.extend_from_slice(&bytes);
            self.permit.grow(bytes.len(), self.server.max_buffered.0)?;
        }
        Err(Refusal::too_large(limit))
    }
}

impl BodySource for RequestBody<'_> {
    fn whole(&mut self, limit: usize) -> LocalBoxFuture<'_, Result<Bytes, Refusal>> {
        Box::pin(async move {
            let mut all = BytesMut::new();
            let outcome = self.gather(limit, &mut all).await;
            self.held = all.freeze();
            outcome.map(|()| self.held.clone())
        })
    }
}

fn status_line(out: &mut Vec<u8>, status: StatusCode) {
    out.extend_from_slice(b"HTTP/1.1 ");
    out.extend_from_slice(status.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(status.canonical_reason().unwrap_or_default().as_bytes());
    out.extend_from_slice(b"\r\n");
}

fn response(status: StatusCode, headers: HeaderMap) -> Response<()> {
    let mut response = Response::new(());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

fn date(unix: Duration) -> HeaderValue {
    thread_local!(static LATEST: RefCell<(u64, HeaderValue)> = const { RefCell::new((0, HeaderValue::from_static(""))) });
    LATEST.with_borrow_mut(|(second, value)| {
        if *second != unix.as_secs()
            && let Ok(text) = httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + unix).try_into()
        {
            (*second, *value) = (unix.as_secs(), text);
        }
        value.clone()
    })
}
