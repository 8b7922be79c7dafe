//! Connections to backends, and each thread's pool of them.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::net::{TcpStream, UnixStream};

use super::backend::{Protocol, Upstream};
use super::endpoint::{Address, Endpoint};
use super::multiplexed::{Multiplexed, WindowClaim, expected_bytes};
use super::server::{Server, ServerTls};
use crate::base::clock;
use crate::transport::BufferedIo;
use crate::transport::socket::{self, Transport};

/// For each address, on each thread.
const MAX_IDLE: usize = 1024;

thread_local! {
    static POOL: RefCell<HashMap<PoolKey, Vec<Idle>>> = RefCell::default();
}

/// Which requests may have the same connection.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PoolKey {
    pub endpoint: u64,
    /// An HTTP/2 server that will not decode a head must end the connection, with every request on
    /// it (RFC 9113 §4.3). So requests with a long head, or with trailers, stay apart from the others.
    pub for_risky_requests: bool,
}

/// A connection that awaits another request.
pub(super) struct Idle {
    pub connection: PooledConnection,
    /// On the monotonic clock.
    until: Duration,
}

/// An open connection to a backend.
#[derive(Clone)]
pub enum PooledConnection {
    Http1(Rc<BufferedIo>),
    /// Stays in the pool while in use. Each request holds a clone, so the count is the streams'.
    Http2(Rc<Multiplexed>),
}

impl PooledConnection {
    /// A connection from this thread's pool, if one can take a request with a body of `length`.
    pub fn pooled(
        upstream: &Upstream,
        key: PoolKey,
        length: Option<u64>,
        now: Duration,
    ) -> Option<Self> {
        POOL.with_borrow_mut(|pool| {
            let waiting = pool.get_mut(&key)?;

            if upstream.config.http2 {
                waiting.retain(|idle| idle.is_usable(now));
                let idle = waiting
                    .iter_mut()
                    .find(|idle| idle.connection.has_room(length))?;
                idle.until = now + upstream.config.idle_timeout.0;
                return Some(idle.connection.clone());
            }

            // The latest first, since its backend is the least likely to have closed it.
            while let Some(idle) = waiting.pop() {
                if idle.is_usable(now) {
                    return Some(idle.connection);
                }
            }
            None
        })
    }

    /// Pools the connection until the monotonic clock reads `until`.
    pub fn release(self, key: PoolKey, until: Duration) {
        if let Self::Http2(shared) = &self
            && shared.pooled.replace(true)
        {
            return;
        }

        let idle = Idle::new(self, until);
        POOL.with_borrow_mut(|pool| {
            let waiting = pool.entry(key).or_default();
            if waiting.len() < MAX_IDLE {
                waiting.push(idle);
            }
        });
    }

    pub fn protocol(&self) -> Protocol {
        match self {
            Self::Http1(_) => Protocol::Http1,
            Self::Http2(_) => Protocol::Http2,
        }
    }

    /// Keeps new requests off a shared connection. Those that are on it go on.
    pub fn retire(&self) {
        if let Self::Http2(shared) = self {
            shared.retired.set(true);
        }
    }

    /// Whether an HTTP/2 backend has sent GOAWAY with an error code.
    pub fn ended_in_error(&self) -> bool {
        let Self::Http2(shared) = self else {
            return false;
        };
        shared.end().is_some_and(|end| {
            end.is_go_away() && end.is_remote() && end.reason() != Some(h2::Reason::NO_ERROR)
        })
    }

    fn has_room(&self, length: Option<u64>) -> bool {
        let Self::Http2(shared) = self else {
            return false;
        };
        // The pool's own reference is no stream.
        shared.has_room(Rc::strong_count(shared) - 1, length)
    }

    /// Counts a body of `length` against the window that this connection's requests share.
    pub fn claim_window(&self, length: Option<u64>) -> WindowClaim<'_> {
        let mut claim = match self {
            Self::Http1(_) => WindowClaim::default(),
            Self::Http2(shared) => shared.claim(),
        };
        claim.grow_to(expected_bytes(length));
        claim
    }

    /// Opens a new connection, which is in no pool.
    pub async fn connect(
        protocol: Protocol,
        server: &Server,
        endpoint: &Endpoint,
    ) -> io::Result<Self> {
        Self::connect_to(protocol, &endpoint.address, server.tls.as_ref()).await
    }

    pub(super) async fn connect_to(
        protocol: Protocol,
        address: &Address,
        tls: Option<&ServerTls>,
    ) -> io::Result<Self> {
        let mut transport: Box<dyn Transport> = match address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Address::Tcp(address) => Box::new(socket::prepare(TcpStream::connect(address).await?)?),
        };
        if let Some(tls) = tls {
            let offer = match protocol {
                Protocol::Http1 => "http/1.1",
                Protocol::Http2 => "h2",
            };
            let connector = tokio_rustls::TlsConnector::from(tls.config.clone());
            let connector = connector.with_alpn(vec![offer.into()]);
            transport = Box::new(connector.connect(tls.name.clone(), transport).await?);
        }

        match protocol {
            Protocol::Http1 => Ok(Self::Http1(BufferedIo::new(transport).into())),
            Protocol::Http2 => Ok(Self::Http2(Multiplexed::start(transport).await?.into())),
        }
    }
}

impl Idle {
    pub fn new(connection: PooledConnection, until: Duration) -> Self {
        if let PooledConnection::Http1(io) = &connection {
            io.rest();
        }
        Self { connection, until }
    }

    pub fn is_usable(&self, now: Duration) -> bool {
        let is_fresh = now < self.until;
        match &self.connection {
            PooledConnection::Http1(io) => is_fresh && io.is_quiet(),
            PooledConnection::Http2(shared) => {
                let has_streams = Rc::strong_count(shared) > 1;
                shared.takes_requests() && (is_fresh || has_streams)
            }
        }
    }
}

/// Closes this thread's pooled connections that are stale, or that their backends have closed.
pub fn tend_pool() {
    let now = clock::monotonic();
    POOL.with_borrow_mut(|pool| {
        pool.retain(|_, waiting| {
            waiting.retain(|idle| idle.is_usable(now));
            !waiting.is_empty()
        });
    });
}
