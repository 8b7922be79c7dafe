//! Who holds a part of the capacity. Names are kept as hashes, so a long one costs no more.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::LazyLock;

/// One IPv6 subscriber has at least a /64 to choose addresses from (RFC 6177 §3).
const IPV6_NETWORK: u128 = u128::MAX << 64;

/// A caller, as far as it is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum CallerId {
    Address(IpAddr),
    Named(u64),
}

/// An upstream by its name, so it stays the same across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UpstreamId(u64);

/// The accounts that a request's holdings are booked to.
#[derive(Clone, Copy)]
pub struct Holder {
    pub caller: CallerId,
    pub upstream: Option<UpstreamId>,
}

impl CallerId {
    pub fn at(address: IpAddr) -> Self {
        Self::Address(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & IPV6_NETWORK).into(),
            address => address,
        })
    }

    pub fn named(name: impl Hash) -> Self {
        Self::Named(hash(name))
    }
}

impl UpstreamId {
    pub fn named(name: &str) -> Self {
        Self(hash(name))
    }
}

impl Holder {
    /// One of whom nothing is known yet but the address.
    pub fn at(address: IpAddr) -> Self {
        Self {
            caller: CallerId::at(address),
            upstream: None,
        }
    }
}

/// SipHash under a random key, so that nobody can aim at another's account.
fn hash(name: impl Hash) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(name)
}
