//! Forwards an admitted request and brings its response back, both directions at once.

use std::cell::Cell;
use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST, TE, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::RequestHeader;

use super::backend::{Answer, Link, content_length};
use super::body::{Broken, Chunk, Writer};
use super::downstream::{Incoming, Outlet, Responder, spelt};
use crate::clock;
use crate::envelope::{MAX_ERROR_BODY, Reason, Refusal};
use crate::observe::Ending;
use crate::policy::{Admitted, Exchange, Fields, Reply, tokens};
use crate::upstream::{Endpoint, Server, Upstream};

const MAX_INFORMATIONAL: usize = 16;
/// For the body of an error that is to be rewritten. Past it, the envelope goes out without.
const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(5);

/// Why an attempt ended early.
enum Stop {
    ClientLeft,
    /// The client's fault.
    Refused(Refusal),
    /// The backend's fault.
    Failed(Refusal),
}

struct Relay<'r> {
    exchange: &'r Exchange<'r>,
    admitted: &'r Admitted<'r>,
    head: &'r RequestHeader,
    responder: &'r Responder<'r>,
    upstream: &'r Upstream,
    /// The true status, once the backend has given one.
    status: Cell<Option<StatusCode>>,
    /// The client has been sent a head, so no envelope can follow.
    responding: Cell<bool>,
    awaiting_client: Cell<bool>,
    uploaded: Cell<bool>,
}

/// `Ok(Some(_))` is a rewritten error that is still to be sent, as is a refusal left in `ending`.
pub async fn relay(
    exchange: &Exchange<'_>,
    admitted: &Admitted<'_>,
    head: &RequestHeader,
    incoming: &mut Incoming<'_>,
    responder: &Responder<'_>,
    ending: &mut Ending,
) -> Result<Option<Box<Reply>>, Broken> {
    let upstream = admitted.upstream();
    let relay = Relay {
        exchange,
        admitted,
        head,
        responder,
        upstream,
        status: Cell::default(),
        responding: Cell::default(),
        awaiting_client: Cell::default(),
        uploaded: Cell::default(),
    };
    let outcome = relay.attempts(incoming).await;
    if let Some(status) = relay.status.get() {
        (ending.status, ending.forwarded) = (status.as_u16(), true);
    }
    match outcome {
        Ok(reply) => Ok(reply),
        Err(Stop::ClientLeft) => Err(Broken),
        Err(Stop::Refused(refusal) | Stop::Failed(refusal)) => {
            ending.refusal = Some(refusal);
            if relay.responding.get() { Err(Broken) } else { Ok(None) }
        }
    }
}

impl Relay<'_> {
    async fn attempts(&self, incoming: &mut Incoming<'_>) -> Result<Option<Box<Reply>>, Stop> {
        let (upstream, exchange, now) = (self.upstream, self.exchange, self.exchange.now.steady);
        let key = upstream
            .config
            .hash
            .as_ref()
            .map(|source| exchange.read(source).one().unwrap_or((*exchange.client.text).into()));
        let mut tried = Vec::new();
        loop {
            let Some((server, endpoint)) = upstream.pick(key.as_deref(), &tried, now) else {
                let unresolved = upstream.servers.iter().all(|server| server.endpoints.load().is_empty());
                let refusal = if unresolved {
                    Reason::UpstreamUnreachable.because("no server's name resolves")
                } else {
                    Reason::UpstreamUnhealthy.because("every server fails its health check")
                };
                return Err(Stop::Failed(refusal));
            };
            // A retry takes a new connection, since the pooled ones may all be as stale as the last.
            let pooled = if tried.is_empty() { Link::pooled(upstream, &endpoint, now) } else { None };
            let reused = pooled.is_some();
            let link = match pooled {
                Some(link) => Ok(link),
                None => Box::pin(self.connect(server, &endpoint)).await,
            };
            let (refusal, repeatable) = match link {
                Err(refusal) => (refusal, true),
                Ok(link) => match self.attempt(link, server, &endpoint, incoming).await {
                    Err(Stop::Failed(refusal)) if self.status.get().is_none() => {
                        let repeatable = self.head.method.is_safe()
                            && !incoming.streamed
                            && refusal.reason != Reason::UpstreamTimeout;
                        (refusal, repeatable)
                    }
                    outcome => return outcome,
                },
            };
            if !reused || refusal.reason == Reason::UpstreamTimeout {
                upstream.note_failure(&endpoint);
            }
            if !repeatable || tried.len() >= upstream.config.retries.into() {
                return Err(Stop::Failed(refusal));
            }
            tried.push(endpoint.id);
        }
    }

    async fn connect(&self, server: &Server, endpoint: &Endpoint) -> Result<Link, Refusal> {
        let link = self
            .responder
            .timer
            .within(self.upstream.config.connect_timeout.0, Link::connect(self.upstream, server, endpoint))
            .await;
        let link = link.ok_or_else(|| "no answer".to_owned()).and_then(|link| link.map_err(|error| error.to_string()));
        let link = link.map_err(|cause| {
            Reason::UpstreamUnreachable.because(format!("cannot connect to {}: {cause}", endpoint.address))
        })?;
        if matches!(link, Link::Http2(_)) {
            link.clone().release(self.upstream, endpoint, self.exchange.now.steady);
        }
        Ok(link)
    }

    async fn attempt(
        &self,
        link: Link,
        server: &Server,
        endpoint: &Endpoint,
        incoming: &mut Incoming<'_>,
    ) -> Result<Option<Box<Reply>>, Stop> {
        let bodiless = incoming.length == Some(0) && self.responder.body_read.get();
        let (mut writer, mut answer) = self.send_head(&link, server, bodiless).await.map_err(|Broken| {
            if let Link::Http2(shared) = &link {
                shared.closed.set(true);
            }
            failed("the backend did not take the request")
        })?;
        self.uploaded.set(false);
        self.wait_on(false);
        let outcome = {
            let both = pin!(async {
                tokio::select! {
                    biased;
                    stop = self.upload(incoming, &mut writer) => Err(stop),
                    outcome = self.download(&mut answer, endpoint) => outcome,
                }
            });
            self.responder.timer.bound(both).await
        };
        let (reply, complete) = match outcome {
            Some(outcome) => outcome?,
            None if self.awaiting_client.get() && !self.responding.get() => {
                return Err(Stop::Refused(Reason::ClientTimeout.because("the request body stalled")));
            }
            None => match (self.status.get(), answer.head()) {
                (Some(status), Some(head)) if !self.responding.get() => {
                    (Some(self.exchange.rewritten(status, &head.headers, None).into()), false)
                }
                (None, _) => {
                    return Err(Stop::Failed(Reason::UpstreamTimeout.because("the backend did not answer in time")));
                }
                _ => return Err(Stop::Failed(Reason::UpstreamTimeout.because("the response stopped moving"))),
            },
        };
        if let (Some(StatusCode::SWITCHING_PROTOCOLS), Link::Http1(backend), Outlet::Http1 { wire, .. }) =
            (self.status.get(), &link, &self.responder.outlet)
        {
            self.responder.keep_alive.set(false);
            Box::pin(super::tunnel::run(self.exchange, self.responder.timer, wire, backend)).await;
        } else if let Some(link) =
            (complete && self.uploaded.get()).then(|| answer.reusable(self.head.method == Method::HEAD)).flatten()
        {
            link.release(self.upstream, endpoint, self.exchange.now.steady);
        }
        Ok(reply)
    }

    fn upgrades(&self) -> bool {
        matches!(self.responder.outlet, Outlet::Http1 { version_11: true, .. }) && self.exchange.request.is_websocket()
    }

    async fn send_head(&self, link: &Link, server: &Server, bodiless: bool) -> Result<(Writer, Answer), Broken> {
        let (exchange, head) = (self.exchange, self.head);
        let target = exchange.forwarded_target(self.admitted);
        let host =
            Some(exchange.forwarded_host(self.admitted)).filter(|host| !host.is_empty()).unwrap_or(server.authority());
        let sent = spelt(&head.headers, head.case_header_iter().map(|(name, _)| name.as_slice()));
        let states_length = !bodiless
            || head.headers.contains_key(CONTENT_LENGTH)
            || matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
        let length = exchange.request.length.filter(|_| states_length);
        match link {
            Link::Http1(wire) => {
                let chunked = exchange.request.length.is_none();
                wire.queue(|out| {
                    for part in [head.method.as_str(), " ", &target, " HTTP/1.1\r\n"] {
                        out.extend_from_slice(part.as_bytes());
                    }
                    out.add(&HOST, host.as_bytes());
                    exchange.forwarded_headers(self.admitted, sent, out);
                    if self.upgrades() {
                        out.extend_from_slice(b"Connection: Upgrade\r\nUpgrade: websocket\r\n");
                    }
                    Writer::frame(out, length, chunked);
                });
                Ok((
                    Writer::Http1 { wire: wire.clone(), chunked },
                    Answer::Http1(wire.clone(), HttpSession::new(wire.stream()).into()),
                ))
            }
            Link::Http2(shared) => {
                let uri = format!("{}://{host}{target}", server.scheme());
                let mut request =
                    http::Request::builder().method(&head.method).uri(uri).body(()).map_err(|_| Broken)?;
                let out = request.headers_mut();
                exchange.forwarded_headers(self.admitted, sent, out);
                out.extend(length.map(|length| (CONTENT_LENGTH, HeaderValue::from(length))));
                if tokens(&head.headers, TE).any(|token| token.eq_ignore_ascii_case(b"trailers")) {
                    out.add(&TE, b"trailers");
                }
                let mut sender = Box::pin(shared.sender.clone().ready()).await.map_err(|_| Broken)?;
                let (response, stream) = sender.send_request(request, bodiless).map_err(|_| Broken)?;
                Ok((if bodiless { Writer::Ended } else { Writer::Http2(stream) }, Answer::Awaited(response)))
            }
        }
    }

    /// Moves the deadline. Every wait is for the next sign of life, so a body that keeps moving is never cut.
    fn wait_on(&self, client: bool) {
        let server = &self.exchange.gateway.config.server;
        self.awaiting_client.set(client && self.status.get().is_none());
        self.responder.timer.set(match (self.status.get(), client) {
            (Some(_), _) if !self.responding.get() => return,
            (Some(_), _) => server.stream_timeout.0,
            (None, true) if self.exchange.request.is_grpc() => server.stream_timeout.0,
            (None, true) => server.body_timeout.0,
            (None, false) => self.exchange.policy.keys.timeout.unwrap_or(self.upstream.config.timeout).0,
        });
    }

    /// Sends the body, then watches for the client to leave.
    async fn upload(&self, incoming: &mut Incoming<'_>, writer: &mut Writer) -> Stop {
        let sent = match incoming.length == Some(0) && self.responder.body_read.get() {
            true => Ok(writer.finish(None).await.is_ok()),
            false => Box::pin(self.send_body(incoming, writer)).await,
        };
        match sent {
            Err(refusal) => return Stop::Refused(refusal),
            // A backend may answer and stop reading. Its answer, or the lack of one, decides.
            Ok(whole) => self.uploaded.set(whole),
        }
        if self.responder.body_read.get() {
            self.responder.gone().await
        } else {
            pending().await
        }
        Stop::ClientLeft
    }

    async fn send_body(&self, incoming: &mut Incoming<'_>, writer: &mut Writer) -> Result<bool, Refusal> {
        let limit = self.exchange.policy.keys.max_body.map_or(usize::MAX, |size| size.0);
        let (mut next, mut total) = (Some(incoming.held.clone()), 0usize);
        while let Some(bytes) = next {
            total = total.saturating_add(bytes.len());
            if total > limit {
                return Err(Refusal::too_large(limit));
            }
            if writer.send(Chunk::Owned(bytes)).await.is_err() {
                return Ok(false);
            }
            self.wait_on(true);
            let read = writer.while_flushing(incoming.next()).await;
            self.wait_on(false);
            let Some(read) = read else { return Ok(false) };
            next = read?;
            incoming.streamed |= next.is_some();
        }
        let passing = |all: &HeaderMap| {
            all.iter()
                .filter(|(name, _)| self.exchange.passes(name))
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect::<HeaderMap>()
                .into()
        };
        Ok(writer.finish(incoming.trailers.as_deref().map(passing)).await.is_ok())
    }

    /// Returns a rewritten error if there is one, and whether the backend's response was read to its end.
    async fn download(&self, answer: &mut Answer, endpoint: &Endpoint) -> Result<(Option<Box<Reply>>, bool), Stop> {
        let (exchange, to_head, started) = (self.exchange, self.head.method == Method::HEAD, clock::steady());
        let mut informational = 0;
        let status = loop {
            let head = answer
                .read_head()
                .await
                .map_err(|Broken| failed("the backend closed the connection, or sent no valid head"))?;
            informational += 1;
            match head.status.as_u16() {
                101 if self.upgrades()
                    && tokens(&head.headers, UPGRADE).any(|token| token.eq_ignore_ascii_case(b"websocket")) =>
                {
                    break head.status;
                }
                100 | 102..200 if informational > MAX_INFORMATIONAL => {
                    return Err(failed("the backend sent too many informational responses"));
                }
                101 | 600.. => return Err(failed("the backend's status makes no sense here")),
                // The gateway sends its own 100.
                100 => {}
                102..200 => {
                    let headers = head
                        .headers
                        .iter()
                        .filter(|(name, _)| exchange.returns(name))
                        .map(|(name, value)| (name.clone(), value.clone()));
                    self.responder.informational(head.status, &headers.collect());
                    self.responder.flush().await.map_err(|Broken| Stop::ClientLeft)?;
                }
                _ => break exchange.true_status(head.status, &head.headers),
            }
        };
        self.status.set(Some(status));
        self.upstream.note_success(endpoint);
        self.upstream.latency.observe((clock::steady() - started).as_secs_f64());
        if exchange.rewrites(status) {
            return Box::pin(self.rewrite(answer, status)).await;
        }

        let switching = status == StatusCode::SWITCHING_PROTOCOLS;
        let (empty, head) = (switching || answer.is_bodiless(to_head), answer.head().ok_or_else(|| failed("no head"))?);
        let unstated = (empty && !to_head && !matches!(status.as_u16(), 101 | 304)).then_some(0);
        let length = content_length(&head.headers).filter(|_| !switching).or(unstated);
        let sent = spelt(&head.headers, head.case_header_iter().map(|(name, _)| name.as_slice()))
            .filter(|(name, ..)| exchange.returns(name));
        self.responding.set(true);
        let left = |Broken| Stop::ClientLeft;
        let mut writer = self.responder.head(exchange, status, (&head.headers, sent), length, empty).map_err(left)?;
        let mut reader = answer.body(to_head || switching);
        loop {
            self.wait_on(false);
            let chunk = writer.while_flushing(reader.next()).await.ok_or(Stop::ClientLeft)?;
            self.responder.timer.set(exchange.gateway.config.server.body_timeout.0);
            match chunk {
                Ok(Chunk::End(trailers)) => break writer.finish(trailers).await.map_err(left)?,
                Ok(chunk) => writer.send(chunk).await.map_err(left)?,
                Err(Broken) => {
                    return self
                        .responder
                        .flush()
                        .await
                        .map_err(left)
                        .and(Err(failed("the backend's response was cut short")));
                }
            }
        }
        self.responder.open_ended.set(false);
        Ok((None, true))
    }

    async fn rewrite(&self, answer: &mut Answer, status: StatusCode) -> Result<(Option<Box<Reply>>, bool), Stop> {
        self.responder.timer.set(ERROR_BODY_TIMEOUT.min(self.upstream.config.timeout.0));
        let (mut reader, mut body) = (answer.body(self.head.method == Method::HEAD), Vec::new());
        let complete = loop {
            match reader.next().await {
                Ok(Chunk::End(_)) => break true,
                Ok(chunk) if body.len() + chunk.bytes().len() <= MAX_ERROR_BODY => {
                    body.extend_from_slice(chunk.bytes())
                }
                _ => break false,
            }
        };
        let mut headers = answer.head().map(|head| head.headers.clone()).unwrap_or_default();
        crate::policy::nominated(&headers).iter().for_each(|name| drop(headers.remove(name)));
        Ok((Some(self.exchange.rewritten(status, &headers, complete.then_some(&body)).into()), complete))
    }
}

fn failed(detail: &'static str) -> Stop {
    Stop::Failed(Reason::UpstreamFailed.because(detail))
}
