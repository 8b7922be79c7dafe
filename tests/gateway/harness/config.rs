//! Pieces of config. Each starts and ends with a line break, so further keys of its last table
//! may follow it.

/// A route that takes every request, with no credential.
pub const OPEN: &str = r#"
    [[route]]
    match = "/{*rest}"
    auth = "none"
"#;

/// A route that takes every request, under the authenticator `users`.
pub const GUARDED: &str = r#"
    [[route]]
    match = "/{*rest}"
    auth = "users"
"#;

/// A listener with the certificate of [`Site::certify`](super::Site::certify).
pub const TLS: &str = r#"
    [[listener]]
    address = "127.0.0.1:0"
    certificates = { cert = "server.pem", key = "server.key" }
"#;

/// A listener without TLS.
pub const PLAIN: &str = r#"
    [[listener]]
    address = "127.0.0.1:0"
"#;

/// An authenticator, `keys`, for the entries of `keys.toml`.
pub const KEY_AUTH: &str = r#"
    [auth.keys]
    type = "api_key"
    file = "keys.toml"
"#;

/// The backend of a config that is only checked, and never sent a request.
pub const NOWHERE: &str = "http://127.0.0.1:1";

/// A raw string as its file would hold it: no opening blank lines, and no line indented.
/// Each line is trimmed by itself, since the pieces of one config are indented to different depths.
pub fn unindent(text: &str) -> String {
    text.trim_start()
        .split_inclusive('\n')
        .map(|line| line.trim_start_matches(' '))
        .collect()
}
