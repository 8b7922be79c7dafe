//! Reads any reply as the answer to each question that is asked about a server itself.

use redis::Value;

use super::error::Failure;
use super::eviction::EvictionPolicy;
use super::proxies::names_a_server;

/// `bytes` are what `value` was parsed from.
pub fn reply(value: &Value, bytes: &[u8]) {
    let says = |word: &str| memchr::memmem::find(bytes, word.as_bytes()).is_some();

    // No server passes for safe without saying so.
    assert!(EvictionPolicy::read(value) != EvictionPolicy::Keeps || says("noeviction"));
    assert!(!names_a_server(value.clone()) || says("redis") || says("valkey"));

    // An error reply gets a class, so that its own words go no further.
    if let Err(error) = value.clone().extract_error() {
        assert!(matches!(Failure::from(error), Failure::Reply(_)));
    }
}
