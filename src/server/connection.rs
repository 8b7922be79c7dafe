//! A client's connection, from the PROXY header and the handshake to its close.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::process::Process;
use super::proxy_protocol;
use crate::capacity::{ConnectionPermit, Holder, MemoryPermit, Need, Overloaded};
use crate::observe::METRICS;
use crate::proxy::{Connection, End, LINGER, http1, http2, linger_for_body};
use crate::request::Peer;
use crate::tls::ClientChain;
use crate::transport::{BufferedIo, TlsMeter, socket};

/// A socket on its way from the accepting thread to the one that will serve it.
pub struct Accepted {
    pub socket: std::net::TcpStream,
    pub ip: IpAddr,
    pub listener: usize,
    pub overloaded: Option<Overloaded>,
    pub memory: MemoryPermit,
    /// Counts it against the process and against its thread, until it closes.
    pub counted: (ConnectionPermit, Arc<()>),
}

/// A connection whose handshakes are done.
struct Opened {
    io: BufferedIo,
    peer: Peer,
    /// ALPN chose HTTP/2 (RFC 9113 §3.2).
    is_http2: bool,
}

pub async fn serve(process: Arc<Process>, accepted: Accepted) {
    let Accepted {
        socket,
        ip,
        listener,
        overloaded,
        memory,
        counted: _counted,
    } = accepted;

    let deadline = process
        .proxy
        .gateway
        .load()
        .config
        .server
        .handshake_timeout
        .0;
    let Ok(Ok(opened)) = Box::pin(timeout(
        deadline,
        open(&process, socket, ip, listener, &memory),
    ))
    .await
    else {
        return METRICS.handshake_failures.inc();
    };
    let Some(Opened { io, peer, is_http2 }) = opened else {
        return;
    };

    let connection = Rc::new(Connection {
        state: process.proxy.clone(),
        peer,
        overloaded,
        private: Default::default(),
    });
    let end = if is_http2 {
        End::Http2
    } else {
        http1::serve(&connection, &io).await
    };
    match end {
        End::Http2 => Box::pin(http2::serve(&connection, &io, &memory)).await,
        End::Abandon => return,
        End::Close | End::Linger | End::LingerForBody => {}
    }
    Box::pin(close(&connection, &io, end)).await;
}

/// Closes in stages, so that a reset does not destroy the last response (RFC 9112 §9.6).
async fn close(connection: &Connection, io: &BufferedIo, end: End) {
    let time_limit = connection.state.gateway.load().config.server.body_timeout.0;
    let Ok(Ok(())) = timeout(time_limit, io.finish()).await else {
        return;
    };

    let discard = async || !io.some(u64::MAX).await.is_empty();
    match end {
        End::Close if io.is_quiet() => {}
        End::LingerForBody => linger_for_body(connection, discard).await,
        _ => drop(timeout(LINGER, async { while discard().await {} }).await),
    }
}

/// Reads the PROXY header and shakes hands, where the listener asks for them. `None` if the
/// connection was not for HTTP.
async fn open(
    process: &Process,
    socket: std::net::TcpStream,
    mut ip: IpAddr,
    listener: usize,
    memory: &MemoryPermit,
) -> io::Result<Option<Opened>> {
    let mut socket = socket::prepare(TcpStream::from_std(socket)?)?;
    let settings = process.listeners.load()[listener].clone();

    let mut is_relayed = false;
    if settings.proxy_protocol && is_trusted_proxy(process, ip) {
        match proxy_protocol::read_client(&mut socket).await? {
            Some(client) => ip = client,
            None => is_relayed = true,
        }
    }
    let peer = move |tls, chain| {
        let mut peer = Peer::new(ip, tls, chain);
        peer.is_relayed = is_relayed;
        peer
    };

    memory.assign(Holder::at(ip));

    let Some(tls) = settings.tls else {
        return Ok(Some(Opened {
            io: BufferedIo::within(Box::new(socket), memory.another()),
            peer: peer(false, None),
            is_http2: false,
        }));
    };

    let Some(stream) = tls.accept(TlsMeter::new(socket, memory.another())).await? else {
        return Ok(None);
    };
    let session = stream.get_ref().1;
    let chain = session
        .peer_certificates()
        .filter(|chain| !chain.is_empty());
    if let Some(chain) = chain {
        // The session keeps one copy, and the connection another.
        let sizes = chain
            .iter()
            .map(|certificate| 2 * (certificate.len() + size_of_val(certificate)));
        memory
            .take(sizes.sum(), Need::Bulk)
            .map_err(io::Error::other)?;
    }

    let chain = chain.map(|chain| ClientChain::new(chain.to_vec()));
    let is_http2 = session.alpn_protocol() == Some(b"h2");
    Ok(Some(Opened {
        io: BufferedIo::within(Box::new(stream), memory.another()),
        peer: peer(true, chain),
        is_http2,
    }))
}

fn is_trusted_proxy(process: &Process, ip: IpAddr) -> bool {
    let gateway = process.proxy.gateway.load();
    gateway
        .config
        .server
        .trusted_proxies
        .holds(ip.to_canonical())
}
