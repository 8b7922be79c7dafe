//! Connections to backends, and each thread's pool of them.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use h2::client::{ResponseFuture, SendRequest};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, StatusCode};
use pingora_core::protocols::http::v1::client::HttpSession;
use pingora_http::ResponseHeader;
use tokio::net::{TcpStream, UnixStream};

use super::body::{Broken, Reader};
use super::wire::{Transport, Wire};
use crate::clock;
use crate::policy::tokens;
use crate::upstream::{Address, Endpoint, Server, Upstream};

const MAX_HEAD: usize = 256 << 10;
/// For each address, on each thread.
const MAX_IDLE: usize = 1024;
const MAX_STREAMS: usize = 100;

thread_local!(static POOL: RefCell<HashMap<u64, Vec<(Link, Duration)>>> = RefCell::default());

#[derive(Clone)]
pub enum Link {
    Http1(Wire),
    /// Stays in the pool while in use. Each request holds a clone, so the count is the streams'.
    Http2(Rc<Multiplexed>),
}

pub struct Multiplexed {
    pub sender: SendRequest<Bytes>,
    pub closed: Rc<Cell<bool>>,
}

impl Link {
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

    pub fn release(self, upstream: &Upstream, endpoint: &Endpoint, now: Duration) {
        POOL.with_borrow_mut(|pool| {
            let links = pool.entry(endpoint.id).or_default();
            if links.len() < MAX_IDLE {
                links.push((self, now + upstream.config.idle_timeout.0));
            }
        });
    }

    fn is_usable(&self, until: Duration, now: Duration) -> bool {
        match self {
            Self::Http1(wire) => now < until && wire.is_quiet(),
            Self::Http2(shared) => !shared.closed.get() && (now < until || Rc::strong_count(shared) > 1),
        }
    }

    pub async fn connect(upstream: &Upstream, server: &Server, endpoint: &Endpoint) -> io::Result<Self> {
        let mut transport: Box<dyn Transport> = match &endpoint.address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Address::Tcp(address) => Box::new(
                TcpStream::connect(address).await.and_then(|socket| socket.set_nodelay(true).map(|()| socket))?,
            ),
        };
        if let Some((config, name)) = &server.tls {
            transport =
                Box::new(tokio_rustls::TlsConnector::from(config.clone()).connect(name.clone(), transport).await?);
        }
        if !upstream.config.http2 {
            return Ok(Self::Http1(Wire::new(transport, 16 << 10)));
        }
        let mut options = h2::client::Builder::new();
        options
            .enable_push(false)
            .initial_window_size(256 << 10)
            .initial_connection_window_size((MAX_STREAMS as u32) << 18)
            .max_header_list_size(MAX_HEAD as u32);
        let (sender, connection) =
            options.initial_max_send_streams(MAX_STREAMS).handshake(transport).await.map_err(io::Error::other)?;
        let closed = Rc::new(Cell::new(false));
        let flag = closed.clone();
        tokio::task::spawn_local(async move {
            let _ = connection.await;
            flag.set(true);
        });
        Ok(Self::Http2(Rc::new(Multiplexed { sender, closed })))
    }
}

/// Closes this thread's pooled connections that are stale, or that their backends have closed.
pub async fn tend_pool() {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let now = clock::steady();
        POOL.with_borrow_mut(|pool| {
            pool.retain(|_, links| {
                links.retain(|(link, until)| link.is_usable(*until, now));
                !links.is_empty()
            });
        });
    }
}

/// The backend's side of one request, from the moment that its head is sent.
pub enum Answer {
    Http1(Wire, Box<HttpSession>),
    Awaited(ResponseFuture),
    Http2(Box<ResponseHeader>, h2::RecvStream),
}

impl Answer {
    /// Reads the next head, which may be an informational one.
    pub async fn read_head(&mut self) -> Result<&ResponseHeader, Broken> {
        match self {
            Self::Http1(wire, session) => {
                // Pingora is given the head alone, so that what follows a 101 or a HEAD stays ours.
                let length = wire.head(MAX_HEAD).await.map_err(|_| Broken)?;
                wire.ration(Some(length));
                let read = session.read_response().await;
                wire.ration(None);
                let headers =
                    &read.ok().filter(|read| *read == length).and(session.resp_header()).ok_or(Broken)?.headers;
                if !tokens(headers, TRANSFER_ENCODING).all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
                    return Err(Broken);
                }
            }
            Self::Awaited(response) => {
                let (head, body) = response.await.map_err(|_| Broken)?.into_parts();
                *self = Self::Http2(Box::new(head.into()), body);
            }
            Self::Http2(..) => {}
        }
        self.head().ok_or(Broken)
    }

    pub fn head(&self) -> Option<&ResponseHeader> {
        match self {
            Self::Http1(_, session) => session.resp_header(),
            Self::Awaited(_) => None,
            Self::Http2(head, _) => Some(head),
        }
    }

    /// Whether nothing follows the head.
    pub fn is_bodiless(&self, to_head: bool) -> bool {
        let by_status =
            self.head().is_none_or(|head| matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED));
        to_head || by_status || matches!(self, Self::Http2(_, body) if body.is_end_stream())
    }

    pub fn body(&mut self, to_head: bool) -> Reader<'_> {
        match self {
            _ if to_head => Reader::Empty,
            Self::Http1(_, session) => Reader::Backend(session),
            Self::Http2(_, body) => Reader::Http2(body),
            Self::Awaited(_) => Reader::Empty,
        }
    }

    /// The connection, if the backend will keep it and has sent exactly one whole response.
    pub fn reusable(self, to_head: bool) -> Option<Link> {
        let Self::Http1(wire, mut session) = self else { return None };
        session.respect_keepalive();
        let clean = if to_head {
            session.will_keepalive()
        } else {
            futures_util::FutureExt::now_or_never(session.reuse()).flatten().is_some()
        };
        clean.then_some(Link::Http1(wire))
    }
}

/// Both parsers have already refused lengths that disagree.
pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    std::str::from_utf8(tokens(headers, CONTENT_LENGTH).next()?).ok()?.parse().ok()
}
