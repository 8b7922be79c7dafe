//! One address of a server, and what is known of its health.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::ejection::Ejection;
use crate::observe::Status;

/// One address of a server.
pub struct Endpoint {
    /// Unique in the process. Connections are found by it, so none outlives a change of settings.
    pub id: u64,
    pub address: Address,
    /// What the active health checks say.
    pub status: Status,
    /// Comes of the address alone, so that every gateway hashes alike.
    seed: u64,
    pub(super) ejection: Ejection,
    /// When its latest response began, in milliseconds on the monotonic clock.
    answered: AtomicU64,
    /// Whether an HTTP/2 response has said so.
    is_nginx: AtomicBool,
    /// How far it is owed a turn. It changes only under its balancer's lock.
    pub(super) credit: AtomicI64,
    /// Requests, counted only for `least_requests`.
    pub(super) in_flight: AtomicU32,
}

/// Where a connection to a backend goes.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Endpoint {
    pub(super) fn new(address: Address) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let label = address.to_string();
        Arc::new(Self {
            id: NEXT.fetch_add(1, Relaxed),
            status: Status::new("server", &label),
            seed: stable_hash(0, &label),
            address,
            ejection: Ejection::default(),
            answered: AtomicU64::new(0),
            is_nginx: AtomicBool::new(false),
            credit: AtomicI64::new(0),
            in_flight: AtomicU32::new(0),
        })
    }

    pub fn is_ejected(&self, now: Duration) -> bool {
        self.ejection.is_ejected(now)
    }

    pub fn failures_in_a_row(&self) -> u32 {
        self.ejection.failures_in_a_row()
    }

    /// A response has begun, whatever its status.
    pub fn note_answer(&self, now: Duration) {
        // The load keeps most responses from writing to memory that threads share.
        let now = now.as_millis() as u64;
        if self.answered.load(Relaxed) < now {
            self.answered.store(now, Relaxed);
        }
        self.ejection.note_success();
    }

    /// Notes the `Server` header of an HTTP/2 response.
    pub fn note_software(&self, server: &[u8]) {
        let is_nginx = server.starts_with(b"nginx") || server.starts_with(b"openresty");
        if is_nginx && self.takes_trailers() {
            self.is_nginx.store(true, Relaxed);
        }
    }

    /// nginx ends an HTTP/2 connection at a request's trailers, with everyone's responses on it.
    /// Over HTTP/1.1 it ignores them, so it loses nothing by their being dropped.
    pub fn takes_trailers(&self) -> bool {
        !self.is_nginx.load(Relaxed)
    }

    pub fn has_answered_since(&self, time: Duration) -> bool {
        self.answered.load(Relaxed) > time.as_millis() as u64
    }

    /// This endpoint's lot for `key`, spread evenly from 0 to 1.
    pub(super) fn draw(&self, key: &str) -> f64 {
        // The 53 bits that a float holds exactly.
        (stable_hash(self.seed, key) >> 11) as f64 / (1u64 << 53) as f64
    }
}

/// FNV-1a with a final mix. Every gateway, of any version, must send a key to the same server,
/// which the standard hashers do not promise.
fn stable_hash(seed: u64, text: &str) -> u64 {
    let mut hash = 0xcbf2_9ce4_8422_2325 ^ seed;
    for byte in text.bytes() {
        hash = (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    }

    hash = (hash ^ (hash >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (hash ^ (hash >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
