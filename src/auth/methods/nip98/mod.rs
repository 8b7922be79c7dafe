//! NIP-98: a signed Nostr event that names the request, or one of another kind with its own rules.

mod binding;
mod config;
mod method;
mod signed_url;
mod tag_rules;
mod verify;

pub use config::Nip98Config;
