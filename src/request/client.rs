//! Who is on the other end: the socket's peer, and the client behind any trusted proxies.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use http::HeaderMap;

use super::host::host_of;
use super::path;
use crate::config::{IpNetwork, OneOrMany};
use crate::tls::ClientChain;

/// What is known of a connection.
pub struct Peer {
    pub tls: bool,
    pub chain: Option<ClientChain>,
    ip: IpAddr,
    text: Rc<str>,
}

impl Peer {
    pub fn new(ip: IpAddr, tls: bool, chain: Option<ClientChain>) -> Self {
        let ip = ip.to_canonical();
        Self {
            tls,
            chain,
            ip,
            text: ip.to_string().into(),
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
    pub via_proxy: bool,
}

impl<'a> Client<'a> {
    pub fn resolve(peer: &Peer, headers: &'a HeaderMap, trusted: &OneOrMany<IpNetwork>) -> Self {
        let mut client = Self {
            ip: peer.ip,
            text: peer.text.clone(),
            https: peer.tls,
            host: None,
            prefix: "",
            via_proxy: trusted.holds(peer.ip),
        };
        if !client.via_proxy {
            return client;
        }

        for entry in from_right(headers, "x-forwarded-for").filter(|entry| !entry.is_empty()) {
            let Some(ip) = address(entry) else { break };
            client.ip = ip;
            if !trusted.holds(ip) {
                break;
            }
        }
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

/// A list's entries, last first. Each proxy appends, so only those from the right can be believed.
fn from_right<'a>(headers: &'a HeaderMap, name: &'static str) -> impl Iterator<Item = &'a [u8]> {
    headers
        .get_all(name)
        .into_iter()
        .rev()
        .flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// An address, with or without brackets and a port.
fn address(entry: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(entry).ok()?;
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
        let trusted = OneOrMany(vec!["10.0.0.0/8".parse().unwrap()]);
        for (peer, forwarded, expected) in [
            ("192.0.2.1", "192.0.2.2", "192.0.2.1"),
            ("10.0.0.1", "192.0.2.1, 192.0.2.2, 10.0.0.2", "192.0.2.2"),
            ("::ffff:10.0.0.1", "[2001:db8::1]:80,", "2001:db8::1"),
            ("10.0.0.1", "192.0.2.1, unknown", "10.0.0.1"),
        ] {
            let peer = Peer::new(peer.parse().unwrap(), false, None);
            let mut headers = HeaderMap::new();
            headers.insert("x-forwarded-for", forwarded.parse().unwrap());

            assert_eq!(&*Client::resolve(&peer, &headers, &trusted).text, expected);
        }
    }
}
