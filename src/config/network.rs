//! IP addresses and networks, as the config lists them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use super::{OneOrMany, text_value};

/// A network in CIDR notation. A bare address is a network of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpNetwork(pub IpNet);
text_value!(IpNetwork, "an address or a network, such as \"10.0.0.0/8\"");

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0:?} is not an address or a network such as \"10.0.0.0/8\"")]
pub struct InvalidNetwork(String);

impl FromStr for IpNetwork {
    type Err = InvalidNetwork;

    fn from_str(text: &str) -> Result<Self, InvalidNetwork> {
        let text = text.trim();
        let net = text
            .parse::<IpNet>()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| InvalidNetwork(text.into()))?;

        // Client addresses are compared in canonical form, so the IPv4-mapped network
        // ::ffff:10.0.0.0/104 is 10.0.0.0/8 (RFC 4291 §2.5.5.2).
        let address = net.addr().to_canonical();
        if address.is_ipv4() && net.prefix_len() >= 96 {
            return Ok(Self(IpNet::new_assert(address, net.prefix_len() - 96)));
        }
        Ok(Self(net))
    }
}

impl fmt::Display for IpNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl OneOrMany<IpNetwork> {
    pub fn holds(&self, address: IpAddr) -> bool {
        self.iter().any(|net| net.0.contains(&address))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn networks_are_held_in_canonical_form() {
        for (text, expected) in [
            ("10.0.0.1", Some("10.0.0.1/32")),
            ("::ffff:10.0.0.0/104", Some("10.0.0.0/8")),
            ("::1", Some("::1/128")),
            ("10.0.0.0/33", None),
        ] {
            let printed = text.parse::<IpNetwork>().ok().map(|net| net.to_string());
            assert_eq!(printed.as_deref(), expected, "{text}");
        }
    }
}
