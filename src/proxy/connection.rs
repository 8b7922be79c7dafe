//! A client's connection, from the PROXY header and the handshake to its close.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::listen::Accepted;
use super::process::Process;
use super::wire::Wire;
use super::{http1, http2, socket};
use crate::auth::ClientChain;
use crate::observe::METRICS;
use crate::policy::Peer;

/// How long a client may go on sending what nobody will read.
pub const LINGER: Duration = Duration::from_secs(2);

pub struct Connection {
    pub process: Arc<Process>,
    pub peer: Peer,
    /// It is open only to be told so.
    pub over_capacity: bool,
}

/// How an HTTP/1 connection ends.
pub enum End {
    Close,
    /// The client may still be sending, and closing on unread bytes could destroy the response.
    Linger,
    /// A response broke off, and an orderly close could make it look complete.
    Abandon,
    /// It opened with the HTTP/2 preface.
    Http2,
}

pub async fn serve(process: Arc<Process>, accepted: Accepted) {
    let Accepted {
        socket,
        ip,
        listener,
        over_capacity,
        place: _place,
    } = accepted;
    let deadline = process.gateway.load().config.server.handshake_timeout.0;
    let Ok(Ok((wire, peer, is_http2))) =
        Box::pin(timeout(deadline, open(&process, socket, ip, listener))).await
    else {
        return METRICS.handshake_failures.inc();
    };
    let connection = Rc::new(Connection {
        process,
        peer,
        over_capacity,
    });
    let end = if is_http2 {
        End::Http2
    } else {
        http1::serve(&connection, &wire).await
    };
    match end {
        End::Http2 => Box::pin(http2::serve(&connection, &wire)).await,
        End::Abandon => return,
        End::Close | End::Linger => {}
    }
    let patience = connection
        .process
        .gateway
        .load()
        .config
        .server
        .body_timeout
        .0;
    Box::pin(close(&wire, patience, !matches!(end, End::Close))).await;
}

async fn close(wire: &Wire, patience: Duration, linger: bool) {
    if matches!(timeout(patience, wire.finish()).await, Ok(Ok(()))) && (linger || !wire.is_quiet())
    {
        let _ = timeout(LINGER, async {
            while !wire.some(u64::MAX).await.is_empty() {}
        })
        .await;
    }
}

async fn open(
    process: &Process,
    socket: std::net::TcpStream,
    mut ip: IpAddr,
    listener: usize,
) -> io::Result<(Wire, Peer, bool)> {
    let mut socket = socket::prepare(TcpStream::from_std(socket)?)?;
    let (tls, proxied) = {
        let (gateway, settings) = (process.gateway.load(), process.listeners.load());
        (
            settings[listener].tls.clone(),
            settings[listener].proxy_protocol
                && gateway
                    .config
                    .server
                    .trusted_proxies
                    .holds(ip.to_canonical()),
        )
    };
    if proxied {
        ip = proxy_header(&mut socket).await?.unwrap_or(ip);
    }
    let Some(tls) = tls else {
        return Ok((
            Wire::new(Box::new(socket)),
            Peer::new(ip, false, None),
            false,
        ));
    };
    let stream = tls.accept(socket).await?;
    let session = stream.get_ref().1;
    let chain = session
        .peer_certificates()
        .filter(|chain| !chain.is_empty())
        .map(|chain| ClientChain::new(chain.to_vec()));
    let is_http2 = session.alpn_protocol() == Some(b"h2");
    Ok((
        Wire::new(Box::new(stream)),
        Peer::new(ip, true, chain),
        is_http2,
    ))
}

/// Reads the header and not a byte more. `None` for a proxy's own connection, such as a health check.
async fn proxy_header(socket: &mut TcpStream) -> io::Result<Option<IpAddr>> {
    let invalid = || io::Error::from(io::ErrorKind::InvalidData);
    let mut bytes = vec![0; 15];
    socket.read_exact(&mut bytes).await?;
    if bytes.starts_with(v2::PROTOCOL_PREFIX) {
        bytes.push(socket.read_u8().await?);
        bytes.resize(
            16 + usize::from(u16::from_be_bytes([bytes[14], bytes[15]])),
            0,
        );
        socket.read_exact(&mut bytes[16..]).await?;
        let header = v2::Header::try_from(&bytes[..]).map_err(|_| invalid())?;
        return Ok(match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(addresses)) => {
                Some(addresses.source_address.into())
            }
            (v2::Command::Proxy, v2::Addresses::IPv6(addresses)) => {
                Some(addresses.source_address.into())
            }
            _ => None,
        });
    }
    while bytes.starts_with(b"PROXY ") && !bytes.ends_with(b"\n") && bytes.len() < 107 {
        bytes.push(socket.read_u8().await?);
    }
    Ok(
        match v1::Header::try_from(&bytes[..])
            .map_err(|_| invalid())?
            .addresses
        {
            v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
            v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
            v1::Addresses::Unknown => None,
        },
    )
}
