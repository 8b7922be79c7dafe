//! Sockets and bytes: listeners, both HTTP versions on both sides, reload, drain and hand-over.
//! This is the only module that knows Pingora.
//!
//! Each request thread runs its own connections and its own pool, so nothing on a request's way
//! crosses threads. Pingora parses and vets each client's head. Bodies move through a [`wire::Wire`],
//! whose two directions are independent, so that both stream at once.

mod answer;
mod backend;
mod body;
mod connection;
mod downstream;
mod framing;
mod handover;
mod health;
mod http1;
mod http2;
mod listen;
mod process;
mod relay;
mod reload;
mod request;
mod socket;
#[cfg(test)]
mod tests;
mod timer;
mod tunnel;
mod wire;

pub use listen::accept;
pub use process::{Process, serve};
#[cfg(any(test, feature = "fuzz"))]
pub use {answer::Awaited, body::Chunk, wire::Wire};
