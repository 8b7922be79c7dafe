//! Redis, Valkey and PostgreSQL, as they are set up and as they fail.

mod batches;
mod budgets;
mod postgres;
mod redis;

use serde_json::json;

use crate::harness::*;

/// A gateway whose routes `/read`, `/write` and `/script` each use the store in one way.
pub fn gateway_on(store: &str) -> (Gateway, Backend) {
    Gateway::start(&config_for(store))
}

pub fn config_for(store: &str) -> String {
    let single_use = JWT_AUTH.replace("auth.users", "auth.once");
    format!(
        r#"
        [store.s]
        timeout = "10s"
        {store}

        {JWT_AUTH}
        revocation = {{ store = "s", token = "t:{{jti}}", user = "u:{{sub}}" }}

        {single_use}
        single_use = {{ store = "s" }}

        [limit.l]
        by = "ip"
        rate = "1000000/h"
        store = "s"
        on_store_error = "deny"

        [[route]]
        match = "/read"
        auth = "users"

        [[route]]
        match = "/write"
        auth = "once"

        [[route]]
        match = "/script"
        auth = "none"
        limits = "l"
        "#
    )
}

/// The status of a request to `path` with a token of this `jti`.
pub fn status_with(gateway: &Gateway, path: &str, jti: &str) -> u16 {
    let token = bearer(json!({ "sub": "ann", "jti": jti }));
    gateway.get(path, &[&token]).status
}

/// The statuses of `/read`, `/write` and `/script`, each with a new token.
pub fn statuses(gateway: &Gateway) -> [u16; 3] {
    ["/read", "/write", "/script"]
        .map(|path| status_with(gateway, path, &fastrand::u64(..).to_string()))
}

pub fn error_replies(gateway: &Gateway, class: &str) -> f64 {
    gateway.metric("store_error_replies_total", &[&format!("\"{class}\"")])
}

/// An authenticator, `users`, on every route, whose keys are in a database.
pub fn keys_in(url: &str, query: &str, more: &str) -> String {
    format!(
        r#"
        {GUARDED}

        [auth.users]
        type = "api_key"

        [auth.users.postgres]
        url = {url:?}
        query = {query:?}
        {more}
        "#
    )
}

pub fn key_verdict(gateway: &Gateway, key: &str) -> String {
    gateway.verdict(&format!("X-API-Key: {key}"))
}

/// Writes `server.pem` and `server.key` for localhost, as most guides make them: marked as a CA,
/// and with no alternative name.
fn sign_self(site: &Site) {
    let request =
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout server.key -out server.pem";
    let mut openssl = std::process::Command::new("openssl");
    succeed(openssl.args(request.split(' ')).current_dir(site.path("")));
}

/// What `check` says of a config that it must refuse.
#[track_caller]
fn complaint(config: &str) -> String {
    let site = Site::new();
    site.configure(NOWHERE, config);
    let (status, output) = site.cli(&["check"]);
    assert_ne!(status, 0, "{config}");
    output
}
