//! NIP-98: a signed Nostr event that names the request.

mod config;
mod method;
mod signed_url;
mod verify;

pub use config::Nip98Config;
