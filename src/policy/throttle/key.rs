//! The bytes that say who is counted.
//!
//! Shared limits are found by a digest of these bytes, which makes their layout a stored format.

use std::net::IpAddr;

use smallvec::SmallVec;

const DEFAULT_IPV6_PREFIX: u8 = 64;
const USUAL_LENGTH: usize = 64;

/// A run of parts. Each is a tag, a big-endian `u32` length and that many bytes, so that no two
/// callers can spell the same key.
#[derive(Default)]
pub struct LimitKey(SmallVec<[u8; USUAL_LENGTH]>);

impl LimitKey {
    /// Starts a key. One buffer serves all the limits of a phase.
    pub fn reset(&mut self) {
        self.0.clear();
    }

    /// Comes before a principal, since one name under two authenticators is two principals.
    pub fn push_authenticator(&mut self, name: &str) {
        self.push(b'a', name.as_bytes());
    }

    pub fn push_value(&mut self, value: &str) {
        self.push(b'v', value.as_bytes());
    }

    /// `ipv6_prefix` is from 1 to 128.
    pub fn push_address(&mut self, address: IpAddr, ipv6_prefix: Option<u8>) {
        match address {
            IpAddr::V4(address) => self.push(b'4', &address.octets()),
            IpAddr::V6(address) => {
                let host_bits = 128 - ipv6_prefix.unwrap_or(DEFAULT_IPV6_PREFIX);
                let network = address.to_bits() >> host_bits;
                self.push(b'6', &network.to_be_bytes());
            }
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn push(&mut self, tag: u8, bytes: &[u8]) {
        let [a, b, c, d] = (bytes.len() as u32).to_be_bytes();
        self.0.extend_from_slice(&[tag, a, b, c, d]);
        self.0.extend_from_slice(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_principal_keeps_its_stored_layout() {
        let mut key = LimitKey::default();
        key.push_authenticator("jwt");
        key.push_value("ann");

        assert_eq!(key.as_bytes(), b"a\0\0\0\x03jwtv\0\0\0\x03ann");
    }

    #[test]
    fn an_address_keeps_its_stored_layout() {
        let mut key = LimitKey::default();
        for (address, prefix, layout) in [
            ("192.0.2.1", Some(8), "34 00000004 c0000201"),
            (
                "2001:db8::1",
                None,
                "36 00000010 0000000000000000 20010db800000000",
            ),
            (
                "2001:db8::1",
                Some(128),
                "36 00000010 20010db800000000 0000000000000001",
            ),
            (
                "8000::",
                Some(1),
                "36 00000010 0000000000000000 0000000000000001",
            ),
        ] {
            key.reset();
            key.push_address(address.parse().unwrap(), prefix);
            assert_eq!(hex::encode(key.as_bytes()), layout.replace(' ', ""));
        }
    }
}
