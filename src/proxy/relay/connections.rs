//! Whom a backend connection may serve next: anyone, through the pool, or this client alone.
//!
//! A request that may sign its connection in never takes one from the pool, and nothing leads from
//! [`Origin::Private`] back to the pool.

use std::io;
use std::pin::pin;
use std::time::Duration;

use http::header::TRAILER;

use super::state::Relay;
use crate::base::clock;
use crate::upstream::{Endpoint, Lease, PoolKey, PooledConnection, Protocol, Server};

/// A little under what nginx takes of a target or a header, and half of what it takes of them all.
const LONG_FIELD: usize = 7 << 10;
const LONG_HEAD: usize = 16 << 10;

/// Where an attempt's connection came from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// Other clients may have used it.
    Pool,
    /// It was opened for this request, or for several at once over HTTP/2, and is meant for the pool.
    New,
    /// It enters the pool only after this request, which may be what ended the last one.
    Apart,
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

    pub(super) fn pool_key(&self, endpoint: &Endpoint) -> PoolKey {
        PoolKey {
            endpoint: endpoint.id,
            for_risky_requests: self.protocol() == Protocol::Http2 && self.may_end_connection(),
        }
    }

    /// nginx ends a whole HTTP/2 connection for a long head, and for any trailer.
    fn may_end_connection(&self) -> bool {
        self.has_long_head() || self.head.headers.contains_key(TRAILER)
    }

    fn has_long_head(&self) -> bool {
        let lengths = self.head.headers.fields().map(|field| field.line().len());

        let mut total = 0;
        lengths.chain([self.head.target().len()]).any(|length| {
            total += length;
            length > LONG_FIELD || total > LONG_HEAD
        })
    }

    /// Opens a connection. If `may_share`, an HTTP/2 one may be opened for other requests too.
    pub(super) async fn open(
        &self,
        server: &Server,
        endpoint: &Endpoint,
        may_share: bool,
    ) -> io::Result<PooledConnection> {
        if may_share && self.protocol() == Protocol::Http2 {
            let (key, length) = (self.pool_key(endpoint), self.exchange.request.head.length);
            return PooledConnection::connect_shared(server, endpoint, key, length).await;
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
            Origin::Pool | Origin::Apart => {}
            Origin::New => connection.clone().release(self.pool_key(endpoint), until()),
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

        if let Origin::Apart = origin {
            self.share_if_multiplexed(&connection, Origin::New, endpoint);
        }

        let Some(until) = until else { return };
        match origin {
            Origin::Private(lease) => lease.keep(connection, until),
            Origin::Pool | Origin::New if self.fits_pool() => {
                connection.release(self.pool_key(endpoint), until)
            }
            Origin::Pool | Origin::New | Origin::Apart => {}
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
