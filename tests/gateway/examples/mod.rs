//! Each file under examples/, served as it stands but for its ports and what its README says to supply.

mod console_and_api;
mod cookie_webapp;
mod device_control_plane;
mod mcp_server;
mod nostr_service;
mod project_keys;

use serde_json::{Value, json};

use crate::harness::*;

/// Copies the example into `site`, and starts it in front of `backend`.
fn serve(
    name: &str,
    site: &Site,
    backend: &Backend,
    environment: &[(&str, &str)],
    fill: impl Fn(&str) -> String,
) -> Gateway {
    for file in std::fs::read_dir(repo("examples").join(name))
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.path().is_file())
    {
        site.write(
            file.file_name().to_str().unwrap(),
            std::fs::read(file.path()).unwrap(),
        );
    }

    let config = fill(&site.read("gateway.toml"));
    site.configure(
        "",
        &config
            .replace(":8080", ":0")
            .replace("http://127.0.0.1:3000", &backend.url),
    );
    succeed(
        site.command(&["check", "--strict"])
            .envs(environment.iter().copied()),
    );
    site.launch(site.command(&["run"]).envs(environment.iter().copied()))
}

/// An example that needs an RS256 key.
struct App {
    gateway: Gateway,
    backend: Backend,
    signer: Signer,
}

impl App {
    fn start(
        name: &str,
        site: &Site,
        backend: Backend,
        environment: &[(&str, &str)],
        fill: impl Fn(&str) -> String,
    ) -> Self {
        let signer = Signer::new("RS256");
        site.write("jwt-public.pem", signer.pem());
        Self {
            gateway: serve(name, site, &backend, environment, fill),
            backend,
            signer,
        }
    }
}

impl Drop for App {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_own_log_passes(&self.gateway);
        }
    }
}

/// Stops the gateway, and starts another process in its folder.
fn restart(gateway: &mut Gateway, environment: &[(&str, &str)]) {
    stop(gateway);
    let site = gateway.site.clone();
    *gateway = site.launch(site.command(&["run"]).envs(environment.iter().copied()));
}

/// Takes each step of tests/clients/browser_steps.cjs in Chromium, and compares its outcome.
#[track_caller]
fn assert_in_browser(steps: &[(Value, Value)]) {
    let actions: Vec<_> = steps.iter().map(|(action, _)| action).collect();
    let outcomes = first_json_line(&succeed(
        node_client("browser_steps.cjs")
            .arg(json!(actions).to_string())
            .args(driven_chromium()),
    ));

    for (index, (action, expected)) in steps.iter().enumerate() {
        assert_eq!(&outcomes[index], expected, "step {index}: {action}");
    }
}

fn page(status: u16, html: &str) -> http::Response<Vec<u8>> {
    respond(status, &[("content-type", "text/html")], html)
}

/// Another site, and the step that opens its page.
fn other_site() -> (Backend, (Value, Value)) {
    let site = Backend::answering(|_| page(200, "Elsewhere"));
    let step = (json!(["open", site.url]), json!([200, "Elsewhere"]));
    (site, step)
}

/// The request is admitted, and its backend gets none of the identity headers that the client
/// made up: the gateway's usual ones, and the example's `own`.
#[track_caller]
fn assert_no_forged_identity(backend: &Backend, own: &[&str], send: impl Fn(&[&str]) -> Reply) {
    let usual = [
        "X-Tenant-Id",
        "X-Principal-Id",
        "X-Principal-Roles",
        "X-Principal-Scopes",
        "X-Auth-Method",
    ];
    let spellings = usual
        .iter()
        .chain(own)
        .flat_map(|name| [name.to_string(), name.replace('-', "_")]);
    let lines: Vec<_> = spellings.map(|name| format!("{name}: forged")).collect();

    let reply = send(&Vec::from_iter(lines.iter().map(String::as_str)));
    assert_eq!(reply.status, 200, "{}", reply.text());

    let request = backend.last();
    let forged = request
        .headers()
        .iter()
        .find(|(_, value)| *value == "forged");
    assert_eq!(forged, None, "{}", request.uri());
}

/// A config refuses none of the requests that it has admitted.
#[track_caller]
fn assert_own_log_passes(gateway: &Gateway) {
    // The log is written a little later than the answers.
    gateway.get("/last", &[]);
    gateway.logged(|line| line["path"] == "/last" && line["channel"] == "api");

    gateway.site.write("replayed.log", gateway.output());
    let (status, report) = gateway.site.cli(&["replay", "replayed.log"]);
    assert_eq!(status, 0, "{report}");
}

/// What is the backend's own business: `?fail=STATUS` answers with `error`, and anything else succeeds.
fn business(request: &http::Request<bytes::Bytes>, error: Value) -> http::Response<Vec<u8>> {
    match request
        .uri()
        .query()
        .and_then(|query| query.strip_prefix("fail="))
    {
        Some(status) => respond(
            status.parse().unwrap(),
            &[("content-type", "application/json")],
            error,
        ),
        None => respond(
            200,
            &[
                ("set-cookie", "a=1"),
                ("set-cookie", "b=2"),
                ("link", "</?page=2>; rel=next"),
            ],
            r#"{ "ok":  true }"#,
        ),
    }
}

#[track_caller]
fn assert_intact(reply: &Reply) {
    let seen = json!([
        reply.status,
        reply.text(),
        reply.header("set-cookie"),
        reply.header("link")
    ]);
    assert_eq!(
        seen,
        json!([
            200,
            r#"{ "ok":  true }"#,
            "a=1 | b=2",
            "</?page=2>; rel=next"
        ])
    );
}

#[test]
fn shipped_configs_pass_their_policy_tests() {
    let examples = std::fs::read_dir(repo("examples"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let examples = examples
        .filter(|path| path.is_dir())
        .map(|path| (path.join("gateway.toml"), path.join("tests.toml")));

    for (config, tests) in examples.chain([(repo("gateway.toml"), repo("gateway.tests.toml"))]) {
        succeed(&mut Site::new().command(&[
            "test",
            tests.to_str().unwrap(),
            "-c",
            config.to_str().unwrap(),
        ]));
    }
}
