//! Forwards an admitted request and brings its response back, both directions at once.

mod download;
mod upload;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use http::StatusCode;
use pingora_http::RequestHeader;

use super::backend::Link;
use super::body::Broken;
use super::downstream::{Incoming, Outlet, Responder};
use crate::clock;
use crate::envelope::{Reason, Refusal};
use crate::observe::Ending;
use crate::policy::{Admitted, Exchange, Reply};
use crate::upstream::{Endpoint, Server, Upstream};

/// A wait for a response that casts doubt on the connection, if the client then gives up.
const SUSPICIOUS: Duration = Duration::from_secs(1);

/// Why an attempt ended early.
enum Stop {
    ClientLeft,
    /// The client's fault.
    Refused(Refusal),
    /// The backend's fault.
    Failed(Refusal),
    /// The backend's fault, and it is known not to have acted on the request.
    Declined(Refusal),
}

/// The side that a direction is waiting for.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    Client,
    Backend,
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
    upload_awaits: Cell<Side>,
    download_awaits: Cell<Side>,
    uploaded: Cell<bool>,
}

/// A response that has come to its end.
struct Finished {
    /// An error that is still to be sent.
    rewritten: Option<Box<Reply>>,
    /// Until when, on the steady clock, the connection may take another request.
    reusable_until: Option<Duration>,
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
    let relay = Relay {
        exchange,
        admitted,
        head,
        responder,
        upstream: admitted.upstream(),
        status: Cell::default(),
        responding: Cell::default(),
        upload_awaits: Side::Backend.into(),
        download_awaits: Side::Backend.into(),
        uploaded: Cell::default(),
    };
    let outcome = relay.attempts(incoming).await;
    if let Some(status) = relay.status.get() {
        (ending.status, ending.forwarded) = (status.as_u16(), true);
    }
    match outcome {
        Ok(reply) => Ok(reply),
        Err(Stop::ClientLeft) => Err(Broken),
        Err(Stop::Refused(refusal) | Stop::Failed(refusal) | Stop::Declined(refusal)) => {
            ending.refusal = Some(refusal);
            if relay.responding.get() {
                Err(Broken)
            } else {
                Ok(None)
            }
        }
    }
}

impl Relay<'_> {
    async fn attempts(&self, incoming: &mut Incoming<'_>) -> Result<Option<Box<Reply>>, Stop> {
        let (upstream, exchange, now) = (self.upstream, self.exchange, self.exchange.now.steady);
        let key = upstream.config.hash.as_ref().map(|source| {
            exchange
                .read(source)
                .one()
                .unwrap_or((*exchange.client.text).into())
        });
        let mut tried = Vec::new();
        loop {
            let Some((server, endpoint)) = upstream.pick(key.as_deref(), &tried, now) else {
                let unresolved = upstream
                    .servers
                    .iter()
                    .all(|server| server.endpoints.load().is_empty());
                let refusal = if unresolved {
                    Reason::UpstreamUnreachable.because("no server's name resolves")
                } else {
                    Reason::UpstreamUnhealthy.because("every server fails its health check")
                };
                return Err(Stop::Failed(refusal));
            };
            // A retry takes a new connection, since the pooled ones may all be as stale as the last.
            let pooled = if tried.is_empty() {
                Link::pooled(upstream, &endpoint, now)
            } else {
                None
            };
            let reused = pooled.is_some();
            let link = match pooled {
                Some(link) => Ok(link),
                None => Box::pin(self.connect(server, &endpoint)).await,
            };
            let outcome = match link {
                Ok(link) => self.attempt(link, server, &endpoint, incoming).await,
                Err(refusal) => Err(Stop::Declined(refusal)),
            };
            let (repeatable, refusal) = match outcome {
                Err(Stop::Declined(refusal)) => (true, refusal),
                Err(Stop::Failed(refusal)) if self.status.get().is_none() => (
                    self.head.method.is_safe() && refusal.reason != Reason::UpstreamTimeout,
                    refusal,
                ),
                outcome => return outcome,
            };
            if !reused || refusal.reason == Reason::UpstreamTimeout {
                upstream.note_failure(&endpoint);
            }
            if !repeatable
                || !incoming.can_be_sent_again()
                || tried.len() >= upstream.config.retries.into()
            {
                return Err(Stop::Failed(refusal));
            }
            tried.push(endpoint.id);
        }
    }

    async fn connect(&self, server: &Server, endpoint: &Endpoint) -> Result<Link, Refusal> {
        let config = &self.upstream.config;
        let link = pin!(Link::connect(self.upstream, server, endpoint));
        let link = self
            .responder
            .timer
            .within(config.connect_timeout.0, link)
            .await;
        let link = link
            .ok_or_else(|| "no answer".to_owned())
            .and_then(|link| link.map_err(|error| error.to_string()));
        let link = link.map_err(|cause| {
            Reason::UpstreamUnreachable
                .because(format!("cannot connect to {}: {cause}", endpoint.address))
        })?;
        if matches!(link, Link::Http2(_)) {
            link.clone()
                .release(endpoint, self.exchange.now.steady + config.idle_timeout.0);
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
        self.uploaded.set(false);
        self.upload_awaits.set(Side::Backend);
        let outcome = match self.send_head(&link, server, incoming.is_empty()) {
            Ok((mut writer, mut awaited)) => {
                let mut upload = pin!(self.upload(incoming, &mut writer));
                let mut download = pin!(self.download(&mut awaited, endpoint));
                let both = poll_fn(|cx| match upload.as_mut().poll(cx) {
                    Poll::Ready(stop) => Poll::Ready(Err(stop)),
                    Poll::Pending => download.as_mut().poll(cx),
                });
                let outcome = self
                    .responder
                    .timer
                    .within(self.patience(), pin!(both))
                    .await;
                outcome.unwrap_or_else(|| Err(self.timed_out()))
            }
            Err(stop) => Err(stop),
        };
        // A connection that declines or stays silent may be going away, or dead without knowing it.
        let finished = outcome.inspect_err(|stop| match stop {
            Stop::Declined(_) => link.retire(),
            Stop::Failed(refusal) if refusal.reason == Reason::UpstreamTimeout => link.retire(),
            Stop::ClientLeft
                if self.status.get().is_none()
                    && clock::steady() > self.exchange.now.steady + SUSPICIOUS =>
            {
                link.retire()
            }
            _ => {}
        })?;
        if let (
            Some(StatusCode::SWITCHING_PROTOCOLS),
            Link::Http1(backend),
            Outlet::Http1 { wire, .. },
        ) = (self.status.get(), &link, self.responder.outlet)
        {
            self.responder.keep_alive.set(false);
            Box::pin(super::tunnel::run(
                self.exchange,
                self.responder.timer,
                wire,
                backend,
            ))
            .await;
        } else if let Some(until) = finished.reusable_until.filter(|_| self.uploaded.get()) {
            link.release(endpoint, until);
        }
        Ok(finished.rewritten)
    }

    fn upgrades(&self) -> bool {
        matches!(
            self.responder.outlet,
            Outlet::Http1 {
                version_11: true,
                ..
            }
        ) && self.exchange.request.is_websocket()
    }

    /// Says what a direction waits for now, and moves the deadline. Every wait is for the next sign of
    /// life, so a body that keeps moving is never cut.
    fn wait(&self, direction: &Cell<Side>, side: Side) {
        direction.set(side);
        self.responder.timer.set(self.patience());
    }

    fn patience(&self) -> Duration {
        let server = &self.exchange.gateway.config.server;
        match (self.status.get(), self.upload_awaits.get()) {
            _ if self.download_awaits.get() == Side::Client => server.body_timeout.0,
            (Some(_), _) if self.responding.get() => server.stream_timeout.0,
            (Some(_), _) => 2 * download::ERROR_BODY_TIMEOUT,
            // A gRPC client may think between the messages of a stream.
            (None, Side::Client)
                if self.upstream.config.http2 && self.exchange.request.is_grpc() =>
            {
                server.stream_timeout.0
            }
            (None, Side::Client) => server.body_timeout.0,
            (None, Side::Backend) => {
                self.exchange
                    .policy
                    .keys
                    .timeout
                    .unwrap_or(self.upstream.config.timeout)
                    .0
            }
        }
    }

    fn timed_out(&self) -> Stop {
        let (client, backend) = (Reason::ClientTimeout, Reason::UpstreamTimeout);
        match (self.status.get(), self.upload_awaits.get()) {
            _ if self.download_awaits.get() == Side::Client => {
                Stop::Refused(client.because("the client stopped reading"))
            }
            (Some(_), _) => Stop::Failed(backend.because("the response stopped moving")),
            (None, Side::Client) => Stop::Refused(client.because("the request body stalled")),
            (None, Side::Backend) => {
                Stop::Failed(backend.because("the backend did not answer in time"))
            }
        }
    }
}
