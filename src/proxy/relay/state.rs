//! What the two directions of a relay share, and the deadline that follows from it.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use http::StatusCode;

use super::grpc_call::Call;
use crate::envelope::{Reason, Refusal};
use crate::policy::{Admitted, Exchange, Upgrade};
use crate::proxy::responder::Responder;
use crate::request::Reply;
use crate::trace::Span;
use crate::transport::ClientHead;
use crate::upstream::{PrivateConnections, Protocol, Upstream};

/// Why an attempt ended early.
pub enum Stop {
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
pub enum Side {
    Client,
    Backend,
}

/// One admitted request on its way to a backend, and the response on its way back.
pub struct Relay<'r> {
    pub exchange: &'r Exchange<'r>,
    pub admitted: &'r Admitted<'r>,
    pub head: &'r ClientHead,
    pub responder: &'r Responder<'r>,
    pub upstream: &'r Upstream,
    pub private: &'r PrivateConnections,
    /// What the backend is asked to switch to.
    pub upgrade: Option<Upgrade<'r>>,
    /// The backend has asked the client to sign its connection in.
    pub challenged: Cell<bool>,
    /// An HTTP/2 backend has ended an attempt's stream or its connection with an error code.
    pub objected: Cell<bool>,
    /// The true status, once the backend has given one.
    pub status: Cell<Option<StatusCode>>,
    /// The client has been sent a head, so no envelope can follow.
    pub responding: Cell<bool>,
    /// That head was of a gRPC call, whose status is still to come.
    pub owes_grpc_status: Cell<bool>,
    /// Once the backend has answered a gRPC call as one.
    pub grpc: RefCell<Option<Box<Call>>>,
    /// Of the attempt that is under way, if the request is sampled.
    pub span: RefCell<Option<Span>>,
    pub upload_awaits: Cell<Side>,
    pub download_awaits: Cell<Side>,
    pub uploaded: Cell<bool>,
    /// There has been a sign of life since this was last cleared.
    pub moved: Cell<bool>,
}

/// A response that has come to its end.
pub struct Finished {
    /// An error that is still to be sent.
    pub rewritten: Option<Box<Reply>>,
    /// Until when, on the monotonic clock, the connection may take another request.
    pub reusable_until: Option<Duration>,
}

impl Relay<'_> {
    /// HTTP/2 has no `Upgrade` (RFC 9113 §8.6), so a request that has one goes by HTTP/1.1.
    pub fn protocol(&self) -> Protocol {
        match self.upgrade {
            Some(_) => Protocol::Http1,
            None => self.upstream.protocol(),
        }
    }

    /// Whether the request goes by the protocol of the upstream's pool.
    pub fn fits_pool(&self) -> bool {
        self.protocol() == self.upstream.protocol()
    }

    /// Says what a direction waits for now, and moves the deadline. Every wait is for the next
    /// sign of life, so a body that keeps moving is never cut.
    pub fn wait(&self, direction: &Cell<Side>, side: Side) {
        direction.set(side);
        self.moved.set(true);
        self.responder.timer.set(self.current_timeout());
    }

    pub fn current_timeout(&self) -> Duration {
        let server = &self.exchange.gateway.config.server;
        match (self.status.get(), self.upload_awaits.get()) {
            _ if self.download_awaits.get() == Side::Client => server.body_timeout.0,
            _ if self.owes_body_while_answered() => server.body_timeout.0,
            (Some(_), _) if self.responding.get() => server.stream_timeout.0,
            (Some(_), _) => self.error_timeout(),
            (None, Side::Client) if self.client_may_think() => server.stream_timeout.0,
            (None, Side::Client) => server.body_timeout.0,
            (None, Side::Backend) => self.backend_timeout(),
        }
    }

    /// A gRPC client may think between the messages of a stream.
    fn client_may_think(&self) -> bool {
        self.upstream.config.http2 && self.exchange.request.head.is_grpc()
    }

    /// Whether the response has begun, and the client is still to send some of its body.
    fn owes_body_while_answered(&self) -> bool {
        let is_awaited = self.upload_awaits.get() == Side::Client;
        is_awaited && self.responding.get() && !self.client_may_think()
    }

    /// How long the backend has to answer.
    pub fn backend_timeout(&self) -> Duration {
        let of_route = self.exchange.policy.keys.timeout;
        of_route.unwrap_or(self.upstream.config.timeout).0
    }

    /// Whose fault it is that the deadline has passed.
    pub fn timed_out(&self) -> Stop {
        let client = Reason::ClientTimeout;
        let backend = Reason::UpstreamTimeout;
        match (self.status.get(), self.upload_awaits.get()) {
            _ if self.download_awaits.get() == Side::Client => {
                Stop::Refused(client.because("the client stopped reading"))
            }
            _ if self.owes_body_while_answered() => {
                Stop::Refused(client.because("the request body stalled"))
            }
            (Some(_), _) => Stop::Failed(backend.because("the response stopped moving")),
            (None, Side::Client) => Stop::Refused(client.because("the request body stalled")),
            (None, Side::Backend) => {
                Stop::Failed(backend.because("the backend did not answer in time"))
            }
        }
    }
}
