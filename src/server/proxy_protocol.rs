//! The PROXY protocol, versions 1 and 2, by which a load balancer names the client of a connection.

use std::io;
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

/// "PROXY UNKNOWN\r\n". No header of either version is shorter.
const SHORTEST: usize = 15;
const LONGEST_V1: usize = 107;
/// The part of a version 2 header that ends with the length of the rest.
const FIXED_V2: usize = 16;
/// The byte after the prefix, for version 2 and the command LOCAL.
const LOCAL_V2: u8 = 0x20;

/// Reads the header and not a byte more. `None` for a proxy's own connection, such as a health
/// check, and for a client that has no IP address, such as one on a Unix socket.
pub async fn read_client(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut start = vec![0; SHORTEST];
    socket.read_exact(&mut start).await?;

    if start.starts_with(v2::PROTOCOL_PREFIX) {
        read_v2(socket, start).await
    } else {
        read_v1(socket, start).await
    }
}

async fn read_v1(
    socket: &mut (impl AsyncRead + Unpin),
    mut bytes: Vec<u8>,
) -> io::Result<Option<IpAddr>> {
    while bytes.starts_with(b"PROXY ") && !bytes.ends_with(b"\n") && bytes.len() < LONGEST_V1 {
        bytes.push(socket.read_u8().await?);
    }

    let header = v1::Header::try_from(&bytes[..]).map_err(|_| io::ErrorKind::InvalidData)?;
    Ok(match header.addresses {
        v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_v2(
    socket: &mut (impl AsyncRead + Unpin),
    mut bytes: Vec<u8>,
) -> io::Result<Option<IpAddr>> {
    bytes.push(socket.read_u8().await?);
    let rest = u16::from_be_bytes([bytes[FIXED_V2 - 2], bytes[FIXED_V2 - 1]]);
    bytes.resize(FIXED_V2 + usize::from(rest), 0);
    socket.read_exact(&mut bytes[FIXED_V2..]).await?;

    // All that follows LOCAL is to be ignored, the family too (the protocol's §2.2). The parser
    // would demand that family's addresses.
    if bytes[v2::PROTOCOL_PREFIX.len()] == LOCAL_V2 {
        return Ok(None);
    }

    let header = v2::Header::try_from(&bytes[..]).map_err(|_| io::ErrorKind::InvalidData)?;
    Ok(match header.addresses {
        v2::Addresses::IPv4(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::IPv6(addresses) => Some(addresses.source_address.into()),
        _ => None,
    })
}
