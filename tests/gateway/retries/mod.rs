//! Retries, balancing and health, against nginx and Node.

mod balancing;
mod health;
mod resending;

use std::process::Command;

use crate::harness::*;

/// tests/clients/faulty_backend.mjs.
struct Node {
    process: Process,
    port: u16,
}

impl Node {
    /// It listens on each of `hosts` in turn, of which the last is 127.0.0.1.
    fn on(site: &Site, version: &str, name: &str, hosts: &[&str]) -> Self {
        let port = free_port();
        let process = Process::start(
            Command::new("node")
                .arg(repo("tests/clients/faulty_backend.mjs"))
                .args([version, name, &port.to_string()])
                .args(hosts)
                .current_dir(site.path("")),
        );
        await_port("Node", port);
        Self { process, port }
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }
}

/// The backends "a" and "b" for HTTP `version`, behind a gateway with these further upstream keys.
fn pair(version: &str, keys: &str) -> (Gateway, [Node; 2]) {
    let site = Site::new();
    let nodes = ["a", "b"].map(|name| Node::on(&site, version, name, &["127.0.0.1"]));
    let upstream = format!(
        r#"
        servers = {:?}
        http2 = {}
        {keys}
        "#,
        nodes.each_ref().map(Node::url),
        version == "2"
    );
    (site.start("", &config(&upstream)), nodes)
}

/// With one thread, so that there is one pool.
fn config(upstream: &str) -> String {
    format!(
        r#"
        [server]
        threads = 1
        watch = false

        [upstream.api]
        {upstream}

        {OPEN}
        "#
    )
}

/// The requests that have reached any [`Node`] and contain `text`, in order.
fn arrivals(gateway: &Gateway, text: &str) -> Vec<String> {
    let all = std::fs::read_to_string(gateway.site.path("arrivals")).unwrap_or_default();
    let lines = all.lines().filter(|line| line.contains(text));
    lines.map(String::from).collect()
}

/// The names of the backends that answer so many requests, one after another.
fn answerers(gateway: &Gateway, count: usize) -> String {
    (0..count).map(|_| gateway.get("/", &[]).text()).collect()
}

fn errors(gateway: &Gateway, cause: &str) -> f64 {
    gateway.metric("upstream_errors_total", &[&format!("cause=\"{cause}\"")])
}

fn ejected(gateway: &Gateway) -> f64 {
    gateway.metric("upstream_servers", &["ejected"])
}

/// Sends a GET, and leaves it open once it has reached a backend.
fn open(gateway: &Gateway, path: &str) -> Wire {
    let before = arrivals(gateway, path).len();
    let client = Wire::open(gateway, GET.replacen('/', path, 1));
    eventually("an arrival", || {
        (arrivals(gateway, path).len() > before).then_some(())
    });
    client
}

fn await_in_flight(gateway: &Gateway, count: f64) {
    gateway.await_metric("requests_in_flight", &[], count);
}
