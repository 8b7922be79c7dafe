//! Connections to backends, and each thread's pool of them.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use h2::client::SendRequest;
use tokio::net::{TcpStream, UnixStream};

use super::servers::{Address, Endpoint, Server, Upstream};
use crate::base::clock;
use crate::transport::BufferedIo;
use crate::transport::limits::{MAX_RESPONSE_HEAD, SMALL_FRAMES, STREAM_WINDOW};
use crate::transport::socket::{self, Transport};

/// For each address, on each thread.
const MAX_IDLE: usize = 1024;
const MAX_STREAMS: usize = 100;

thread_local!(static POOL: RefCell<HashMap<u64, Vec<(PooledConnection, Duration)>>> = RefCell::default());

#[derive(Clone)]
pub enum PooledConnection {
    Http1(Rc<BufferedIo>),
    /// Stays in the pool while in use. Each request holds a clone, so the count is the streams'.
    Http2(Rc<Multiplexed>),
}

pub struct Multiplexed {
    pub sender: SendRequest<Bytes>,
    retired: Rc<Cell<bool>>,
}

impl PooledConnection {
    pub fn pooled(upstream: &Upstream, endpoint: &Endpoint, now: Duration) -> Option<Self> {
        POOL.with_borrow_mut(|pool| {
            let links = pool.get_mut(&endpoint.id)?;
            if !upstream.config.http2 {
                return std::iter::from_fn(|| links.pop()).find(|(link, until)| link.is_usable(*until, now)).map(|(link, _)| link);
            }
            links.retain(|(link, until)| link.is_usable(*until, now));
            let has_room = |link: &Self| matches!(link, Self::Http2(shared) if Rc::strong_count(shared) <= shared.sender.current_max_send_streams().min(MAX_STREAMS));
            let (link, until) = links.iter_mut().find(|(link, _)| has_room(link))?;
            *until = now + upstream.config.idle_timeout.0;
            Some(link.clone())
        })
    }

    /// Pools the connection until the steady clock reads `until`.
    pub fn release(self, endpoint: &Endpoint, until: Duration) {
        if let Self::Http1(io) = &self {
            io.rest();
        }
        POOL.with_borrow_mut(|pool| {
            let links = pool.entry(endpoint.id).or_default();
            if links.len() < MAX_IDLE {
                links.push((self, until));
            }
        });
    }

    /// Keeps new requests off a shared connection. Those that are on it go on.
    pub fn retire(&self) {
        if let Self::Http2(shared) = self {
            shared.retired.set(true);
        }
    }

    fn is_usable(&self, until: Duration, now: Duration) -> bool {
        match self {
            Self::Http1(io) => now < until && io.is_quiet(),
            Self::Http2(shared) => {
                !shared.retired.get() && (now < until || Rc::strong_count(shared) > 1)
            }
        }
    }

    pub async fn connect(
        upstream: &Upstream,
        server: &Server,
        endpoint: &Endpoint,
    ) -> io::Result<Self> {
        let mut transport: Box<dyn Transport> = match &endpoint.address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Address::Tcp(address) => Box::new(socket::prepare(TcpStream::connect(address).await?)?),
        };
        if let Some((config, name)) = &server.tls {
            transport = Box::new(
                tokio_rustls::TlsConnector::from(config.clone())
                    .connect(name.clone(), transport)
                    .await?,
            );
        }
        if !upstream.config.http2 {
            return Ok(Self::Http1(BufferedIo::new(transport).into()));
        }
        let mut options = h2::client::Builder::new();
        options
            .enable_push(false)
            .data_frame_budget(4 * SMALL_FRAMES)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(MAX_STREAMS as u32 * STREAM_WINDOW)
            .max_header_list_size(MAX_RESPONSE_HEAD as u32);
        let (sender, connection) = options
            .initial_max_send_streams(MAX_STREAMS)
            .handshake(transport)
            .await
            .map_err(io::Error::other)?;
        let retired = Rc::new(Cell::new(false));
        let flag = retired.clone();
        tokio::task::spawn_local(async move {
            let _ = connection.await;
            flag.set(true);
        });
        Ok(Self::Http2(Rc::new(Multiplexed { sender, retired })))
    }
}

/// Closes this thread's pooled connections that are stale, or that their backends have closed.
pub fn tend_pool() {
    let now = clock::monotonic();
    POOL.with_borrow_mut(|pool| {
        pool.retain(|_, links| {
            links.retain(|(link, until)| link.is_usable(*until, now));
            !links.is_empty()
        });
    });
}
