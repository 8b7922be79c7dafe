//! Tries servers until one answers, or until the request may not be sent again.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use http::StatusCode;
use pingora_http::RequestHeader;

use super::state::{Relay, Side, Stop};
use crate::base::clock;
use crate::envelope::{Reason, Refusal};
use crate::policy::{Admitted, Exchange};
use crate::proxy::downstream::{RequestBody, Responder, ResponseSink};
use crate::proxy::record::RequestEnd;
use crate::request::Reply;
use crate::transport::TransportError;
use crate::upstream::{Endpoint, PooledConnection, Server};

/// A wait for a response that casts doubt on the connection, if the client then gives up.
const SUSPICIOUS: Duration = Duration::from_secs(1);

/// `Ok(Some(_))` is a rewritten error that is still to be sent, as is a refusal left in `ending`.
pub async fn relay(
    exchange: &Exchange<'_>,
    admitted: &Admitted<'_>,
    head: &RequestHeader,
    incoming: &mut RequestBody<'_>,
    responder: &Responder<'_>,
    ending: &mut RequestEnd,
) -> Result<Option<Box<Reply>>, TransportError> {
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
        Err(Stop::ClientLeft) => Err(TransportError),
        Err(Stop::Refused(refusal) | Stop::Failed(refusal) | Stop::Declined(refusal)) => {
            ending.refusal = Some(refusal);
            if relay.responding.get() {
                Err(TransportError)
            } else {
                Ok(None)
            }
        }
    }
}

impl Relay<'_> {
    async fn attempts(&self, incoming: &mut RequestBody<'_>) -> Result<Option<Box<Reply>>, Stop> {
        let (upstream, exchange, now) = (
            self.upstream,
            self.exchange,
            self.exchange.request.now.monotonic,
        );
        let key = upstream.config.hash.as_ref().map(|source| {
            exchange
                .read(source)
                .one()
                .unwrap_or((*exchange.request.client.text).into())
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
                PooledConnection::pooled(upstream, &endpoint, now)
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

    async fn connect(
        &self,
        server: &Server,
        endpoint: &Endpoint,
    ) -> Result<PooledConnection, Refusal> {
        let config = &self.upstream.config;
        let link = pin!(PooledConnection::connect(self.upstream, server, endpoint));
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
        if matches!(link, PooledConnection::Http2(_)) {
            link.clone().release(
                endpoint,
                self.exchange.request.now.monotonic + config.idle_timeout.0,
            );
        }
        Ok(link)
    }

    async fn attempt(
        &self,
        link: PooledConnection,
        server: &Server,
        endpoint: &Endpoint,
        incoming: &mut RequestBody<'_>,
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
                    .within(self.current_timeout(), pin!(both))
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
                    && clock::monotonic() > self.exchange.request.now.monotonic + SUSPICIOUS =>
            {
                link.retire()
            }
            _ => {}
        })?;
        if let (
            Some(StatusCode::SWITCHING_PROTOCOLS),
            PooledConnection::Http1(backend),
            ResponseSink::Http1 { io, .. },
        ) = (self.status.get(), &link, self.responder.sink)
        {
            self.responder.keep_alive.set(false);
            Box::pin(crate::proxy::tunnel::run(
                self.exchange,
                self.responder.timer,
                io,
                backend,
            ))
            .await;
        } else if let Some(until) = finished.reusable_until.filter(|_| self.uploaded.get()) {
            link.release(endpoint, until);
        }
        Ok(finished.rewritten)
    }
}
