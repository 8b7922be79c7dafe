//! Who is on the other end: the socket's peer, and the client behind any trusted proxies.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use super::forwarded;
use super::headers::Sender;
use super::host::host_of;
use super::path;
use crate::base::headers::HeaderList;
use crate::config::server::Server;
use crate::config::{IpNetwork, OneOrMany};
use crate::tls::ClientChain;

/// What is known of a connection.
pub struct Peer {
    pub tls: bool,
    pub chain: Option<ClientChain>,
    pub ip: IpAddr,
    text: Rc<str>,
    /// The address is that of a proxy whose PROXY header named no client. Nothing shows
    /// whether the proxy speaks on this connection, or relays a client's bytes.
    pub is_relayed: bool,
}

impl Peer {
    pub fn new(ip: IpAddr, tls: bool, chain: Option<ClientChain>) -> Self {
        let ip = ip.to_canonical();
        Self {
            tls,
            chain,
            ip,
            text: ip.to_string().into(),
            is_relayed: false,
        }
    }
}

/// Who made a request: the peer, or whoever a trusted proxy says it speaks for.
pub struct Client<'a> {
    pub ip: IpAddr,
    pub text: Rc<str>,
    pub https: bool,
    /// The host that the client asked a trusted proxy for.
    pub host: Option<&'a str>,
    /// What a trusted proxy removed from the start of the path, with no final slash.
    pub prefix: &'a str,
    pub sender: Sender,
}

impl<'a> Client<'a> {
    pub fn resolve(peer: &Peer, headers: &'a HeaderList, server: &Server) -> Self {
        let sender = match server.trusted_proxies.holds(peer.ip) {
            false => Sender::Client,
            true if peer.is_relayed => Sender::Either,
            true => Sender::Proxy,
        };
        let mut client = Self {
            ip: peer.ip,
            text: peer.text.clone(),
            https: peer.tls,
            host: None,
            prefix: "",
            sender,
        };
        if sender == Sender::Client {
            return client;
        }

        client.ip = named_address(headers, server).unwrap_or(peer.ip);
        client.text = client.ip.to_string().into();

        if let Some(proto) = from_right(headers, "x-forwarded-proto").next() {
            client.https =
                proto.eq_ignore_ascii_case(b"https") || proto.eq_ignore_ascii_case(b"wss");
        }

        if let Some(host) = from_right(headers, "x-forwarded-host").next()
            && let Ok(host) = std::str::from_utf8(host)
            && host_of(host).is_some_and(|name| !name.is_empty())
        {
            client.host = Some(host);
        }

        if let Some(prefix) = from_right(headers, "x-forwarded-prefix").next()
            && let Ok(prefix) = std::str::from_utf8(prefix)
            && path::is_prefix(prefix)
        {
            client.prefix = prefix.trim_end_matches('/');
        }
        client
    }
}

/// The client, as a trusted proxy names it. Only the configured header counts, since the proxy may
/// pass any other on from the client.
fn named_address(headers: &HeaderList, server: &Server) -> Option<IpAddr> {
    let trusted = &server.trusted_proxies;
    let name = server.client_ip_header.as_ref().map(|name| name.0.as_str());

    match name.unwrap_or("x-forwarded-for") {
        "forwarded" => first_untrusted(forwarded::nodes_from_right(headers), trusted),
        name @ "x-forwarded-for" => {
            let entries = from_right(headers, name).filter(|entry| !entry.is_empty());
            first_untrusted(entries, trusted)
        }
        // It holds one address. Anything to the left of that is not the proxy's.
        name => address(from_right(headers, name).next()?),
    }
}

/// Follows a chain of proxies outwards, as far as each entry was written by a trusted one.
fn first_untrusted<'h>(
    entries: impl Iterator<Item = &'h [u8]>,
    trusted: &OneOrMany<IpNetwork>,
) -> Option<IpAddr> {
    let mut furthest = None;
    for ip in entries.map_while(address) {
        furthest = Some(ip);
        if !trusted.holds(ip) {
            break;
        }
    }
    furthest
}

/// A list's entries, last first. Each proxy appends, so only those from the right can be believed.
fn from_right<'a>(headers: &'a HeaderList, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers
        .get_all(name)
        .rev()
        .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// An address, with or without brackets and a port.
fn address(entry: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(entry).ok()?;
    // A port may be obfuscated (RFC 7239 §6.3).
    let text = text.split_once(":_").map_or(text, |(address, _)| address);
    let ip: IpAddr = text
        .trim_matches(['[', ']'])
        .parse()
        .or_else(|_| text.parse::<SocketAddr>().map(|address| address.ip()))
        .ok()?;
    Some(ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_first_untrusted_address_from_the_right() {
        let server = Server {
            trusted_proxies: OneOrMany(vec!["10.0.0.0/8".parse().unwrap()]),
            ..Server::default()
        };
        for (peer, forwarded, expected) in [
            ("192.0.2.1", "192.0.2.2", "192.0.2.1"),
            ("10.0.0.1", "192.0.2.1, 192.0.2.2, 10.0.0.2", "192.0.2.2"),
            ("::ffff:10.0.0.1", "[2001:db8::1]:80,", "2001:db8::1"),
            ("10.0.0.1", "192.0.2.1, unknown", "10.0.0.1"),
        ] {
            let peer = Peer::new(peer.parse().unwrap(), false, None);
            let headers = HeaderList::of(&[("x-forwarded-for", forwarded)]);

            assert_eq!(&*Client::resolve(&peer, &headers, &server).text, expected);
        }
    }
}
