//! Basic authentication (RFC 7617): a user and a password, against an htpasswd file.

mod checker;
mod htpasswd;
mod method;
mod users;

pub use method::BasicConfig;
