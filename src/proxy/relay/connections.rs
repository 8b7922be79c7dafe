//! Whom a backend connection may serve next: anyone, through the pool, or this client alone.
//!
//! A request that may sign its connection in never takes one from the pool, and nothing leads from
//! [`Origin::Private`] back to the pool.

use std::io;
use std::pin::pin;
use std::time::Duration;

use super::state::Relay;
use crate::base::clock;
use crate::upstream::{Endpoint, Lease, PooledConnection, Protocol, Server};

/// Where an attempt's connection came from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// Other clients may have used it.
    Pool,
    /// It was opened for this request, or for several at once over HTTP/2, and is meant for the pool.
    New,
    /// It is this client's alone, whether new or not.
    Private(&'a Lease),
}

impl Relay<'_> {
    /// The client's turn on its private connection, if it has one or this request needs one.
    pub(super) async fn lease(&self) -> Option<Lease> {
        let owner = self.exchange.connection_owner(self.upstream);
        let Some(binding) = self.private.find(&owner) else {
            if !self.exchange.signs_connection_in() {
                return None;
            }
            return Some(self.private.add(owner));
        };

        // The wait is bounded, since the request ahead may be a stream that never ends.
        let time_limit = self.upstream.config.connect_timeout.0;
        let turn = pin!(binding.clone().lease());
        let lease = self.responder.timer.within(time_limit, turn).await;
        Some(lease.unwrap_or_else(|| binding.single_use()))
    }

    /// Opens a connection. If `may_share`, an HTTP/2 one may be opened for other requests too.
    pub(super) async fn open(
        &self,
        server: &Server,
        endpoint: &Endpoint,
        may_share: bool,
    ) -> io::Result<PooledConnection> {
        if may_share && self.protocol() == Protocol::Http2 {
            let length = self.exchange.request.head.length;
            return PooledConnection::connect_shared(server, endpoint, length).await;
        }
        PooledConnection::connect(self.protocol(), server, endpoint).await
    }

    /// Lets other requests join an HTTP/2 connection while this one is still on it.
    pub(super) fn share_if_multiplexed(
        &self,
        connection: &PooledConnection,
        origin: Origin<'_>,
        endpoint: &Endpoint,
    ) {
        if !matches!(connection, PooledConnection::Http2(_)) {
            return;
        }

        let until = || clock::monotonic() + self.upstream.config.idle_timeout.0;
        match origin {
            Origin::Pool => {}
            Origin::New => connection.clone().release(endpoint, until()),
            Origin::Private(lease) => lease.keep(connection.clone(), until()),
        }
    }

    /// Disposes of a connection whose response has ended. `until` is set for an HTTP/1 connection
    /// that can take another request.
    pub(super) fn put_away(
        &self,
        connection: PooledConnection,
        origin: Origin<'_>,
        endpoint: &Endpoint,
        until: Option<Duration>,
    ) {
        if self.challenged.get() && !matches!(origin, Origin::Private(_)) {
            return self.bind_after_challenge(connection, origin, endpoint, until);
        }

        let Some(until) = until else { return };
        match origin {
            Origin::Private(lease) => lease.keep(connection, until),
            Origin::Pool | Origin::New if self.fits_pool() => connection.release(endpoint, until),
            Origin::Pool | Origin::New => {}
        }
    }

    /// Ties the client to the server that challenged it. The connection becomes the client's only
    /// if nobody else has used it. Otherwise the sign-in takes a new one.
    fn bind_after_challenge(
        &self,
        connection: PooledConnection,
        origin: Origin<'_>,
        endpoint: &Endpoint,
        until: Option<Duration>,
    ) {
        let owner = self.exchange.connection_owner(self.upstream);
        // Another of the client's streams may be signing in already.
        if self.private.find(&owner).is_some() {
            return;
        }

        let lease = self.private.add(owner);
        lease.bind(endpoint);
        if let (Origin::New, Some(until)) = (origin, until) {
            lease.keep(connection, until);
        }
    }
}
