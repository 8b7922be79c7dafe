//! The kinds of credential, made by other people's code where there is any.

mod api_keys;
mod authorisation;
mod blossom;
mod bound_tokens;
mod forward;
mod git;
mod introspection;
mod jwt;
mod key_sets;
mod login;
mod mtls;
mod nip98;
mod passwords;
mod registry;
mod resources;
mod revocation;
mod schemes;
mod signing_keys;
mod token_sources;
mod webhooks;

use serde_json::{Value, json};

use crate::harness::*;

/// A route that each principal of `users` may take once.
const ONCE: &str = r#"
    [limit.once]
    by = "principal"
    rate = "1/h"

    [[route]]
    match = "/once"
    auth = "users"
    limits = "once"
"#;

/// "admitted", or the logged reason, for a bearer token.
fn verdict(gateway: &Gateway, token: &str) -> String {
    gateway.verdict(&format!("Authorization: Bearer {token}"))
}

/// A GET of `/` in which each of these lines is a field of its own.
fn get_by_http2(gateway: &Gateway, headers: &[&str]) -> Reply {
    let url = format!("http://{}/", gateway.addresses[0]);
    let mut arguments = vec!["--http2-prior-knowledge", &url];
    arguments.extend(headers.iter().flat_map(|line| ["-H", *line]));
    gateway.site.curl(&arguments)
}
