//! Requests that share a connection, a window or a process do not hurt one another.

mod cancels;
mod pool;
mod reloads;
mod uploads;

use crate::harness::*;

/// One thread, so one pool, in front of Go's server. `route` is further keys of the one route.
fn behind_go(http2: bool, route: &str) -> (Gateway, Process) {
    let site = Site::new();
    site.certify();
    let (go, url) = go_server(&site);
    let config = format!(
        r#"
        [server]
        threads = 1

        [upstream.api]
        servers = "{url}"
        ca = "ca.pem"
        http2 = {http2}
        timeout = "10m"

        {OPEN}
        {route}
        "#
    );
    (site.start("", &config), go)
}

fn await_held(gateway: &Gateway, count: usize) {
    eventually("the uploads to reach the backend", || {
        (gateway.get("/held", &[]).text() == count.to_string()).then_some(())
    });
}

/// Waits until `count` requests have ended as 499, of which none may count against the server.
#[track_caller]
fn await_left(gateway: &Gateway, count: usize) {
    eventually("the cancelled requests to end", || {
        let logs = gateway.logs();
        let left = logs.iter().filter(|line| line["status"] == 499);
        (left.count() == count).then_some(())
    });
    assert_eq!(gateway.metric("upstream_failures_total", &[]), 0.0);
}

fn post(path: &str, length: usize) -> String {
    format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n")
}
