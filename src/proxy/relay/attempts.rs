//! Tries servers until one answers, or until the request may not be sent again.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use http::{StatusCode, Version};

use super::connections::Origin;
use super::state::{Relay, Side, Stop};
use crate::base::clock;
use crate::envelope::{Reason, Refusal};
use crate::policy::{Admitted, Exchange};
use crate::proxy::record::RequestEnd;
use crate::proxy::request_body::RequestBody;
use crate::proxy::responder::{Responder, ResponseSink};
use crate::proxy::tunnel;
use crate::request::Reply;
use crate::transport::{BodyWriter, ClientHead, TransportError};
use crate::upstream::{
    Endpoint, Failure, Lease, PooledConnection, PrivateConnections, Repeatability, Retries, Retry,
    Server, Target,
};

/// A wait for a response that casts doubt on the connection, if the client then gives up.
const SUSPICIOUS: Duration = Duration::from_secs(1);

/// Forwards an admitted request, and passes the response on.
///
/// `Ok(Some(_))` is a rewritten error that is still to be sent, as is a refusal left in `end`.
pub async fn relay(
    private: &PrivateConnections,
    exchange: &Exchange<'_>,
    admitted: &Admitted<'_>,
    head: &ClientHead,
    body: &mut RequestBody<'_>,
    responder: &Responder<'_>,
    end: &mut RequestEnd,
) -> Result<Option<Box<Reply>>, TransportError> {
    // Only HTTP/1.1 can switch protocols (RFC 9110 §7.8).
    let upgrade = exchange
        .upgrade()
        .filter(|_| head.version == Version::HTTP_11);
    let relay = Relay {
        exchange,
        admitted,
        head,
        responder,
        upstream: admitted.upstream(),
        private,
        upgrade,
        challenged: Cell::default(),
        objected: Cell::default(),
        status: Cell::default(),
        responding: Cell::default(),
        owes_grpc_status: Cell::default(),
        grpc: RefCell::default(),
        span: RefCell::default(),
        upload_awaits: Side::Backend.into(),
        download_awaits: Side::Backend.into(),
        uploaded: Cell::default(),
        moved: Cell::default(),
    };

    let outcome = relay.attempts(body).await;
    if let Some(status) = relay.status.get() {
        end.status = status.as_u16();
        end.forwarded = true;
    }
    relay.note_grpc_end(stop_of(&outcome, body), end);

    match outcome {
        Ok(reply) => Ok(reply),
        Err(Stop::ClientLeft) => Err(TransportError),
        Err(Stop::Refused(refusal) | Stop::Failed(refusal) | Stop::Declined(refusal)) => {
            end.refusal = Some(refusal);
            if relay.responding.get() {
                Err(TransportError)
            } else {
                Ok(None)
            }
        }
    }
}

/// Why a relay ended early, as it is recorded. A client that cancels a call breaks its body off.
fn stop_of<'o, T>(outcome: &'o Result<T, Stop>, body: &RequestBody<'_>) -> Option<&'o Stop> {
    match outcome {
        Err(Stop::Refused(_)) if body.broke => Some(&Stop::ClientLeft),
        _ => outcome.as_ref().err(),
    }
}

impl Relay<'_> {
    async fn attempts(&self, body: &mut RequestBody<'_>) -> Result<Option<Box<Reply>>, Stop> {
        let key = self.hash_key();
        let mut retries = Retries::default();

        let mut lease = None;
        if !self.private.is_empty() || self.exchange.signs_connection_in() {
            lease = Box::pin(self.lease()).await;
        }

        let mut target = self.pick(lease.as_ref(), key.as_deref(), &[])?;
        let mut resends = 0_u16;
        loop {
            let (server, endpoint) = (target.server, &*target.endpoint);
            self.begin_span(server, endpoint, resends);
            let mut idle = None;
            let is_suspect = self.objected.get();
            if retries.may_reuse(endpoint.id) && !is_suspect {
                idle = self.idle_connection(lease.as_ref(), endpoint);
            }
            let reused = idle.is_some();
            let origin = match &lease {
                Some(lease) => Origin::Private(lease),
                None if reused => Origin::Pool,
                None if is_suspect => Origin::Apart,
                None => Origin::New,
            };
            let may_share = matches!(origin, Origin::New) && !retries.needs_own_connection();
            let connection = match idle {
                Some(connection) => Ok(connection),
                None => Box::pin(self.connect(server, endpoint, may_share, &mut retries)).await,
            };

            let was_served = self.exchange.set_served(true);
            let (failure, refusal) = match connection {
                Err(failed) => failed,
                Ok(connection) => {
                    match self
                        .attempt(connection, origin, server, endpoint, body)
                        .await
                    {
                        Err(Stop::Declined(refusal)) => (Failure::Declined, refusal),
                        Err(Stop::Failed(refusal)) => (self.classify(&refusal, reused), refusal),
                        // A response, or an ending that is the client's doing.
                        outcome => {
                            self.end_span(stop_of(&outcome, body));
                            return outcome;
                        }
                    }
                }
            };

            self.fail_span(failure);
            resends = resends.saturating_add(1);

            let retry = self.after_failure(failure, endpoint, &mut retries, body);
            if failure.is_undelivered(retry.is_some()) {
                self.exchange.set_served(was_served);
            }

            match retry {
                None => return Err(Stop::Failed(refusal)),
                Some(Retry::SameServer) => {}
                Some(Retry::Elsewhere) => {
                    drop(target);
                    target = self.pick(lease.as_ref(), key.as_deref(), retries.tried())?;
                }
            }
        }
    }

    fn idle_connection(
        &self,
        lease: Option<&Lease>,
        endpoint: &Endpoint,
    ) -> Option<PooledConnection> {
        let now = self.exchange.request.now.monotonic;
        match lease {
            Some(lease) => lease
                .take(now)
                .filter(|kept| kept.protocol() == self.protocol()),
            None if self.fits_pool() => {
                let length = self.exchange.request.head.length;
                PooledConnection::pooled(self.upstream, self.pool_key(endpoint), length, now)
            }
            None => None,
        }
    }

    /// What went wrong with a request that the backend may have acted on.
    fn classify(&self, refusal: &Refusal, reused: bool) -> Failure {
        if self.status.get().is_some() {
            Failure::CutShort
        } else if refusal.reason == Reason::UpstreamTimeout {
            Failure::Timeout
        } else if reused {
            Failure::Stale
        } else {
            Failure::Broken
        }
    }

    /// Counts the failure, and says where the request goes next, if anywhere.
    fn after_failure(
        &self,
        failure: Failure,
        endpoint: &Endpoint,
        retries: &mut Retries,
        body: &RequestBody<'_>,
    ) -> Option<Retry> {
        let upstream = self.upstream;
        upstream.count_error(failure);

        let is_at_fault = retries.note(failure, endpoint.id)
            && !self.may_be_the_requests_doing(failure, endpoint, body);
        if is_at_fault {
            upstream.blame(endpoint);
        }

        let method = Repeatability::of(&self.head.method);
        let has_untried = upstream.has_untried(retries.tried());
        let retry = retries
            .next(&upstream.config, method, failure, has_untried)
            .filter(|_| body.can_be_sent_again());
        if retry.is_none() && !is_at_fault && failure != Failure::CutShort {
            upstream.count_loss();
        }
        retry
    }

    /// Whether a client could have brought this failure on a healthy server.
    fn may_be_the_requests_doing(
        &self,
        failure: Failure,
        endpoint: &Endpoint,
        body: &RequestBody<'_>,
    ) -> bool {
        match failure {
            // A server that speaks only HTTP/2 fails every upgrade.
            _ if !self.fits_pool() => true,
            // A server that says what it dislikes is running.
            Failure::Broken | Failure::Declined if self.objected.get() => true,
            // Servers hang up on a body that is too slow or too large for them.
            Failure::Broken => !self.responder.body_read.get(),
            // A handler need not read a body, and a client's close may be hidden behind that.
            Failure::Timeout if !body.is_empty() && !self.uploaded.get() => true,
            // A server that has answered others meanwhile is slow only for this request.
            Failure::Timeout => {
                let began = clock::monotonic().saturating_sub(self.backend_timeout());
                endpoint.has_answered_since(began)
            }
            _ => false,
        }
    }

    /// A client that is bound to a server stays there, whatever the balancer says, until it fails.
    fn pick(
        &self,
        lease: Option<&Lease>,
        key: Option<&str>,
        tried: &[u64],
    ) -> Result<Target<'_>, Stop> {
        if tried.is_empty()
            && let Some(id) = lease.and_then(Lease::endpoint)
            && let Some(bound) = self.upstream.endpoint(id)
        {
            return Ok(bound);
        }

        let Some(target) = self.upstream.pick(key, tried) else {
            return Err(Stop::Failed(self.no_server()));
        };
        if let Some(lease) = lease {
            lease.bind(&target.endpoint);
        }
        Ok(target)
    }

    /// What the upstream balances on, if it hashes. The client's address stands in for a missing
    /// value.
    fn hash_key(&self) -> Option<Cow<'_, str>> {
        let source = self.upstream.config.hash.as_ref()?;
        let address = &*self.exchange.request.client.text;
        Some(self.exchange.read(source).one().unwrap_or(address.into()))
    }

    fn no_server(&self) -> Refusal {
        let mut servers = self.upstream.servers.iter();
        if servers.all(|server| server.endpoints.load().is_empty()) {
            Reason::UpstreamUnreachable.because("no server's name resolves")
        } else {
            Reason::UpstreamUnhealthy.because("every server fails its health check")
        }
    }

    async fn connect(
        &self,
        server: &Server,
        endpoint: &Endpoint,
        may_share: bool,
        retries: &mut Retries,
    ) -> Result<PooledConnection, (Failure, Refusal)> {
        let time_limit = self.upstream.config.connect_timeout.0;
        let started = clock::monotonic();

        let connecting = pin!(self.open(server, endpoint, may_share));
        let (failure, cause) = match self.responder.timer.within(time_limit, connecting).await {
            Some(Ok(connection)) => return Ok(connection),
            Some(Err(error)) => (Failure::of_connecting(&error), error.to_string()),
            None => (Failure::Connect, "no answer".into()),
        };

        retries.note_connecting(clock::monotonic() - started);
        let detail = format!("cannot connect to {}: {cause}", endpoint.address);
        Err((failure, Reason::UpstreamUnreachable.because(detail)))
    }

    /// Sends the request on one connection, and keeps that if both messages ended cleanly.
    async fn attempt(
        &self,
        connection: PooledConnection,
        origin: Origin<'_>,
        server: &Server,
        endpoint: &Endpoint,
        body: &mut RequestBody<'_>,
    ) -> Result<Option<Box<Reply>>, Stop> {
        self.share_if_multiplexed(&connection, origin, endpoint);
        self.uploaded.set(false);
        self.upload_awaits.set(Side::Backend);

        let mut to_client = BodyWriter::Ended;
        let outcome = match self.send_head(&connection, server, body.is_empty()) {
            Ok((mut writer, mut pending)) => {
                let mut upload = pin!(self.upload(&connection, endpoint, body, &mut writer));
                let mut download =
                    pin!(self.download(&mut pending, &mut to_client, server, endpoint));
                let both = poll_fn(|cx| match upload.as_mut().poll(cx) {
                    Poll::Ready(stop) => Poll::Ready(Err(stop)),
                    Poll::Pending => download.as_mut().poll(cx),
                });

                let timer = self.responder.timer;
                let outcome = timer.within(self.current_timeout(), pin!(both)).await;
                outcome.unwrap_or_else(|| Err(self.timed_out()))
            }
            Err(stop) => Err(stop),
        };
        if outcome.is_err() && connection.ended_in_error() {
            self.objected.set(true);
        }
        if outcome.as_ref().is_err_and(|stop| self.casts_doubt(stop)) {
            connection.retire();
        }
        if let Err(stop) = &outcome
            && self.owes_grpc_status.get()
        {
            self.fail_grpc_call(&mut to_client, stop);
        }
        let finished = outcome?;

        if self.status.get() == Some(StatusCode::SWITCHING_PROTOCOLS)
            && let PooledConnection::Http1(backend) = &connection
            && let ResponseSink::Http1 { io, .. } = self.responder.sink
        {
            self.responder.keep_alive.set(false);
            self.admitted.give_up_place();
            Box::pin(tunnel::run(self.exchange, self.responder, io, backend)).await;
        } else {
            let until = finished.reusable_until.filter(|_| self.uploaded.get());
            self.put_away(connection, origin, endpoint, until);
        }
        Ok(finished.rewritten)
    }

    /// A connection that declines or stays silent may be going away, or dead without knowing it.
    fn casts_doubt(&self, stop: &Stop) -> bool {
        match stop {
            Stop::Declined(_) => true,
            Stop::Failed(refusal) => refusal.reason == Reason::UpstreamTimeout,
            Stop::ClientLeft => {
                let started = self.exchange.request.now.monotonic;
                self.status.get().is_none() && clock::monotonic() > started + SUSPICIOUS
            }
            Stop::Refused(_) => false,
        }
    }
}
