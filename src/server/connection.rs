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

use super::process::Process;
use crate::observe::METRICS;
use crate::proxy::{Connection, Counted, End, LINGER, OpenCount, http1, http2};
use crate::request::Peer;
use crate::tls::ClientChain;
use crate::transport::{BufferedIo, socket};

/// A socket on its way from the accepting thread to the one that will serve it.
pub struct Accepted {
    pub socket: std::net::TcpStream,
    pub ip: IpAddr,
    pub listener: usize,
    pub over_capacity: bool,
    pub place: (Counted<Arc<OpenCount>>, Arc<()>),
}

pub async fn serve(process: Arc<Process>, accepted: Accepted) {
    let Accepted {
        socket,
        ip,
        listener,
        over_capacity,
        place: _place,
    } = accepted;
    let deadline = process
        .proxy
        .gateway
        .load()
        .config
        .server
        .handshake_timeout
        .0;
    let Ok(Ok((io, peer, is_http2))) =
        Box::pin(timeout(deadline, open(&process, socket, ip, listener))).await
    else {
        return METRICS.handshake_failures.inc();
    };
    let connection = Rc::new(Connection {
        state: process.proxy.clone(),
        peer,
        over_capacity,
    });
    let end = if is_http2 {
        End::Http2
    } else {
        http1::serve(&connection, &io).await
    };
    match end {
        End::Http2 => Box::pin(http2::serve(&connection, &io)).await,
        End::Abandon => return,
        End::Close | End::Linger => {}
    }
    let time_limit = connection.state.gateway.load().config.server.body_timeout.0;
    Box::pin(close(&io, time_limit, !matches!(end, End::Close))).await;
}

async fn close(io: &BufferedIo, time_limit: Duration, linger: bool) {
    if matches!(timeout(time_limit, io.finish()).await, Ok(Ok(()))) && (linger || !io.is_quiet()) {
        let _ = timeout(LINGER, async {
            while !io.some(u64::MAX).await.is_empty() {}
        })
        .await;
    }
}

async fn open(
    process: &Process,
    socket: std::net::TcpStream,
    mut ip: IpAddr,
    listener: usize,
) -> io::Result<(BufferedIo, Peer, bool)> {
    let mut socket = socket::prepare(TcpStream::from_std(socket)?)?;
    let (tls, proxied) = {
        let (gateway, settings) = (process.proxy.gateway.load(), process.listeners.load());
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
            BufferedIo::new(Box::new(socket)),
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
        BufferedIo::new(Box::new(stream)),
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
