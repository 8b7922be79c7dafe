//! Browser login, against the real `oidc-provider`.

mod browser;
mod flow;
mod minimal;
mod offline;
mod sessions;

use std::process::Command;

use serde_json::Value;

use self::browser::{ORIGIN, fetch};
use crate::harness::*;

const SECRET: &str = "0123456789abcdef0123456789abcdef";
const SESSION: &str = "__Host-people-session";

const ROUTES: &str = r#"
    [[route]]
    match = "/public/{*rest}"
    auth = "none"

    [[route]]
    match = "/optional"
    auth = ["people", "none"]

    [[route]]
    match = "/admin"
    auth = "people"
    roles = "admin"

    [[route]]
    match = "/{*rest}"
    auth = "people"
"#;

/// With any option, `fetch` passes a page load on in the mode `same-origin`.
const SERVICE_WORKER: &str =
    "onfetch = (event) => event.respondWith(fetch(event.request, { cache: 'no-store' }))";

struct Provider {
    url: String,
    _process: Process,
}

impl Provider {
    fn start(origin: &str, port: u16) -> Self {
        let mut node = Command::new("node");
        node.arg(repo("tests/clients/login_provider.mjs"));
        let process = Process::start(node.args([origin, &port.to_string()]));
        await_port("the provider", port);
        Self {
            url: format!("http://127.0.0.1:{port}"),
            _process: process,
        }
    }

    fn control(&self, query: &str) -> Value {
        fetch(
            &format!("{}/control?{query}", self.url).parse().unwrap(),
            "",
        )
        .json()
    }
}

/// Further keys of the authenticator may follow it.
fn people(issuer: &str, origin: &str) -> String {
    format!(
        r#"
        [auth.people]
        type = "oidc"
        issuer = "{issuer}"
        client_id = "gateway"
        client_secret = "a+b c:%/="
        redirect_url = "{origin}/oauth/callback"
        session_secret = "{SECRET}"
        "#
    )
}

/// Its pages hold the principal, and invite every cache to keep them.
fn backend() -> Backend {
    Backend::answering(|request| {
        if request.uri().path() == "/public/worker.js" {
            let headers = [
                ("content-type", "text/javascript"),
                ("service-worker-allowed", "/"),
            ];
            return respond(200, &headers, SERVICE_WORKER);
        }

        let principal = request.headers().get("x-principal-id");
        let headers = [
            ("content-type", "text/html"),
            ("cache-control", "public, max-age=0, s-maxage=600"),
            ("cdn-cache-control", "max-age=600"),
        ];
        respond(
            200,
            &headers,
            principal.map_or("nobody", |name| name.to_str().unwrap()),
        )
    })
}

#[test]
fn chromium_signs_in_refreshes_and_signs_out() {
    let (site, backend, port) = (Site::new(), backend(), free_port());
    site.certify();
    let origin = format!("https://localhost:{port}");
    let provider = Provider::start(&origin, free_port());
    let config = format!(
        "{}post_logout_url = '{origin}/public/bye'\n{ROUTES}{}",
        people(&provider.url, &origin),
        TLS.replace(":0", &format!(":{port}")),
    );
    let gateway = site.start(&backend.url, &config);
    gateway.await_readyz(200);

    let mut node = Command::new("timeout");
    node.args(["90", "node"])
        .arg(repo("tests/clients/login_browser.cjs"))
        .args([&origin, &provider.url]);
    succeed(node.args(driven_chromium()));
}
