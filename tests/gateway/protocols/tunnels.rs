//! WebSockets, other upgrades, and connections that close in one direction.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::process::Stdio;

use serde_json::json;

use super::before_node;
use crate::harness::*;

/// Opens a WebSocket from Python to Python, calls `once_open`, and returns the close that the
/// client got and the one that the backend got.
fn closes(gateway: &Gateway, path: &str, lifetime: u64, once_open: impl FnOnce()) -> [String; 2] {
    let report = gateway.site.path("close");
    let mut command = python_client("websocket_close.py");
    command
        .args(["wait", &gateway.addresses[0], path])
        .arg(&report);
    let mut client = Process::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut lines = BufReader::new(client.0.stdout.take().unwrap()).lines();
    let mut line = || lines.next().unwrap().unwrap();

    assert_eq!(line(), "ready");
    let token = jwt(json!({ "sub": "ann", "exp": now() + lifetime }));
    writeln!(client.0.stdin.as_ref().unwrap(), "{token}").unwrap();
    assert_eq!(line(), "open");
    once_open();

    let at_client = line();
    let at_backend = eventually("the backend's close", || {
        std::fs::read_to_string(&report)
            .ok()
            .filter(|text| !text.is_empty())
    });
    [at_client, at_backend]
}

fn guarded(url: &str, server_keys: &str) -> Gateway {
    Site::new().start(
        url,
        &format!("[server]\n{server_keys}\n{JWT_AUTH}{GUARDED}"),
    )
}

#[test]
fn both_ends_of_a_websocket_are_told_why_it_is_closed() {
    let (_server, url) = python_server("websocket_close.py");

    let gateway = guarded(&url, "");
    assert_eq!(
        closes(&gateway, "/busy", 3, || ()),
        ["1008 credential expired"; 2]
    );

    let gateway = guarded(&url, "stream_timeout = '500ms'");
    assert_eq!(
        closes(&gateway, "/quiet", 600, || ()),
        ["1001 idle timeout"; 2]
    );

    let gateway = guarded(&url, "drain_timeout = '2s'");
    let stop = || gateway.process.signal("TERM");
    assert_eq!(
        closes(&gateway, "/busy", 600, stop),
        ["1001 gateway stopping"; 2]
    );
}

#[test]
fn a_close_frame_waits_for_the_end_of_the_frame_under_way_and_nothing_follows_it() {
    let (gateway, puppet) = Puppet::behind("[server]\nstream_timeout = '300ms'\n");
    let (mut client, mut backend, _) = puppet.relay(&gateway, UPGRADE);
    backend.send(SWITCHED).send(b"\x81\x04ab");
    client.head();

    // The other direction is between frames, so its close comes first.
    let mut start = [0; 2];
    backend.0.read_exact(&mut start).unwrap();
    assert_eq!(start, [0x88, 0x80 | 14]);
    backend.send(b"cd\x81\x04late");

    let mut got = Vec::new();
    client.0.read_to_end(&mut got).unwrap();
    assert_eq!(got, b"\x81\x04abcd\x88\x0e\x03\xe9idle timeout");
}

#[test]
fn a_websocket_reaches_an_http2_upstream_over_http_1_1_and_leaves_its_pool_alone() {
    let (_server, url) = python_server("websocket_close.py");
    let site = Site::new();
    site.certify();
    let nginx = Nginx::start(
        &site,
        "ssl http2",
        &format!(
            r#"
            ssl_certificate server.pem;
            ssl_certificate_key server.key;
            location /version {{ return 200 "$server_protocol $ssl_alpn_protocol $connection"; }}
            location / {{
                proxy_pass {url};
                proxy_http_version 1.1;
                proxy_set_header Upgrade $http_upgrade;
                proxy_set_header Connection upgrade;
            }}
            "#
        ),
    );
    let config = format!(
        r#"
        [server]
        threads = 1
        stream_timeout = "1s"

        [upstream.api]
        servers = "https://{}"
        ca = "ca.pem"
        http2 = true

        {OPEN}
        "#,
        nginx.address
    );
    let gateway = site.start(NOWHERE, &config);

    let pooled = gateway.get("/version", &[]).text();
    assert!(pooled.starts_with("HTTP/2.0 h2 "), "{pooled}");
    assert_eq!(
        closes(&gateway, "/quiet", 600, || ()),
        ["1001 idle timeout"; 2]
    );

    let declined = Wire::open(&gateway, UPGRADE.replace("/ws", "/version"))
        .reply()
        .text();
    assert!(declined.starts_with("HTTP/1.1 http/1.1 "), "{declined}");
    assert_eq!(gateway.get("/version", &[]).text(), pooled);
}

#[test]
fn upgrades_cannot_eject_a_server_that_speaks_only_http2() {
    let (gateway, _server) = before_node("http2", "");

    for _ in 0..4 {
        assert_eq!(Wire::open(&gateway, UPGRADE).reply().status, 502);
    }

    assert_eq!(gateway.metric("upstream_failures_total", &[]), 4.0);
    assert_eq!(gateway.metric("upstream_servers", &["healthy"]), 1.0);
}

const ROUTES: &str = r#"
    [[route]]
    match = "/exec"
    auth = "none"
    upgrades = ["websocket", "SPDY/3.1", "tcp"]
    half_close = true

    [[route]]
    match = "/none"
    auth = "none"
    upgrades = []
"#;

fn offer(request: &str, protocols: &str) -> String {
    format!("{request} HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: {protocols}\r\n\r\n")
}

#[test]
fn the_backend_is_offered_one_protocol_that_the_route_lists_and_explain_says_which() {
    let (gateway, _server) = before_node("http1", ROUTES);

    for (request, protocols, chosen) in [
        ("GET /", "WebSocket", Some("websocket")),
        ("GET /", "h2c, websocket", Some("websocket")),
        ("GET /", "SPDY/3.1", None),
        ("GET /none", "websocket", None),
        ("POST /exec", "spdy/3.1", Some("SPDY/3.1")),
        ("POST /exec", "H2C, tcp, SPDY/3.1", Some("tcp")),
        ("POST /exec", "websocket", None),
        ("GET /exec", "H2c", None),
        ("GET /exec", "SPDY/3", None),
    ] {
        println!("{request} {protocols}");
        let mut client = Wire::open(&gateway, offer(request, protocols));
        let reply = client.reply();
        assert_eq!(reply.status, if chosen.is_some() { 101 } else { 200 });
        assert_eq!(reply.header("upgrade").as_deref(), chosen);
        if let Some(chosen) = chosen {
            client
                .send("echo")
                .0
                .get_ref()
                .shutdown(Shutdown::Write)
                .unwrap();
            assert_eq!(client.rest(), format!("{chosen}\necho"));
        }

        let (method, path) = request.split_once(' ').unwrap();
        let header = format!("Upgrade: {protocols}");
        let (_, explained) = gateway.site.cli(&["explain", method, path, "-H", &header]);
        let expected = chosen.map_or("not allowed".into(), |name| format!("may switch to {name}"));
        assert!(explained.contains(&expected), "{explained}");
        assert_eq!(explained.contains("half_close"), path == "/exec");
    }
}

#[test]
fn a_101_must_name_what_was_asked_and_follow_the_whole_request() {
    let (gateway, puppet) = Puppet::behind(ROUTES);
    let request = offer("POST /exec", "tcp").replace("\r\n\r\n", "\r\nContent-Length: 2\r\n\r\n");

    for (body, named, status) in [
        ("{}", "TCP", 101),
        ("{}", "websocket", 502),
        ("{}", "h2c", 502),
        ("{}", "tcp, h2c", 502),
        ("{}", "", 502),
        ("{", "tcp", 502),
    ] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, &format!("{request}{body}"));
        backend.until(body).unwrap();
        backend.send(SWITCHED.replace("websocket", named));
        assert_eq!(client.reply().status, status, "{body} {named}");
    }
}

#[test]
fn h2c_cannot_be_listed() {
    let site = Site::new();
    site.configure(NOWHERE, &format!("{OPEN}upgrades = ['websocket', 'H2C']"));
    let (status, output) = site.cli(&["check"]);
    assert!(
        status != 0 && output.contains("cannot be tunnelled"),
        "{output}"
    );
}

#[test]
fn a_client_that_closes_its_sending_side_is_answered_where_the_route_says_so() {
    let (gateway, _server) = before_node("http1", ROUTES);
    let half_closed = |gateway: &Gateway, path: &str, framing: &str| {
        let client = Wire::open(
            gateway,
            format!("POST {path} HTTP/1.1\r\nHost: a\r\n{framing}"),
        );
        client.0.get_ref().shutdown(Shutdown::Write).unwrap();
        client
    };

    for framing in [
        "\r\n",
        "Content-Length: 2\r\n\r\nab",
        "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n",
    ] {
        let mut client = half_closed(&gateway, "/exec", framing);
        assert_eq!(client.reply().status, 200);
        assert_eq!(client.rest(), "");
    }
    assert_eq!(
        half_closed(&gateway, "/exec", "Content-Length: 2\r\n\r\na").rest(),
        ""
    );

    let (gateway, _silent) = Puppet::behind("");
    assert_eq!(half_closed(&gateway, "/", "\r\n").rest(), "");
}
