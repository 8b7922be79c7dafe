//! Certificates, and TLS settings for both sides of the gateway.

mod acceptor;
mod certificate;
mod client;
mod keys;

pub use acceptor::{Acceptor, acceptors};
pub use certificate::{Certificate, ClientChain};
pub use client::{client_config, roots};
pub use keys::provider;
