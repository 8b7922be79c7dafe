//! Choosing a server, reaching it, and what happens when it fails.

use std::io::{BufRead, BufReader, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::Response;
use serde_json::json;

use crate::harness::*;

const POST: &str = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n";

fn named(name: &'static str) -> Backend {
    Backend::answering(move |_| Response::new(name.into()))
}

fn start(upstream: &str) -> Gateway {
    let config = format!(
        r#"
        [upstream.api]
        {upstream}

        {OPEN}
        "#
    );
    Site::new().start("", &config)
}

#[test]
fn round_robin_follows_the_weights() {
    let (a, b) = (named("a"), named("b"));
    let gateway = start(&format!(
        "servers = [{{ url = '{}', weight = 3 }}, '{}']",
        a.url, b.url
    ));
    (0..20).for_each(|_| assert_eq!(gateway.get("/", &[]).status, 200));
    assert_eq!((a.seen().len(), b.seen().len()), (15, 5));
}

#[test]
fn losing_a_hashed_server_moves_only_its_keys() {
    let [a, b, c] = ["a", "b", "c"].map(named);
    let gateway = start(&format!(
        r#"
        servers = {:?}
        hash = "query:user"
        "#,
        [&a.url, &b.url, &c.url]
    ));

    let homes = |gateway: &Gateway| {
        (0..60)
            .map(|user| gateway.get(&format!("/?user={user}"), &[]).text())
            .collect::<Vec<_>>()
    };
    let before = homes(&gateway);
    assert!(
        [&a, &b, &c]
            .iter()
            .all(|backend| !backend.seen().is_empty())
    );

    let after = homes(&start(&format!(
        r#"
        servers = {:?}
        hash = "query:user"
        "#,
        [&b.url, &a.url]
    )));
    assert!(
        before
            .iter()
            .zip(&after)
            .all(|(before, after)| before == after || before == "c"),
        "{before:?} {after:?}"
    );
}

#[test]
fn a_post_that_was_never_sent_moves_on_and_the_dead_server_is_ejected() {
    let ((_held, dead), live) = (refusing(), Backend::start());
    let gateway = start(&format!(
        r#"
        servers = ["{dead}", "{}"]
        eject_after = 2
        eject_for = "1h"
        "#,
        live.url
    ));

    (0..10).for_each(|_| assert_eq!(gateway.send("POST /", &[], "once").status, 200));
    assert_eq!(
        live.seen()
            .iter()
            .filter(|request| request.body() == "once")
            .count(),
        10
    );
    assert_eq!(gateway.metric("upstream_failures_total", &[]), 2.0);

    gateway.await_metric("upstream_servers", &["ejected"], 1.0);
}

#[test]
fn health_checks_take_a_server_out_and_bring_it_back() {
    let well = Arc::new(AtomicBool::new(true));
    let state = well.clone();
    let backend = Backend::answering(move |request| {
        let sick = request.uri() == "/health" && !state.load(Relaxed);
        Response::builder()
            .status(if sick { 500 } else { 200 })
            .body(Vec::new())
            .unwrap()
    });
    let gateway = start(&format!(
        r#"
        servers = "{}"
        health = {{ path = "/health", interval = "50ms" }}
        "#,
        backend.url
    ));

    well.store(false, Relaxed);
    gateway.await_metric("upstream_servers", &["down"], 1.0);
    let reply = gateway.get("/", &[]);
    assert_eq!(
        (reply.status, gateway.reason(&reply).as_str()),
        (503, "upstream_unhealthy")
    );

    well.store(true, Relaxed);
    gateway.await_metric("upstream_servers", &["healthy"], 1.0);
    assert_eq!(gateway.get("/", &[]).status, 200);
}

#[test]
fn when_a_reused_connection_dies_a_get_is_repeated_and_a_post_is_not() {
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut first, _) = puppet.relay(&gateway, GET);
    first.send(OK);
    client.reply();

    client.send(GET);
    first.head();
    drop(first);
    let mut second = puppet.accept();
    second.head();
    second.send(OK);
    assert_eq!(client.reply().status, 200);

    client.send(POST);
    assert!(second.head().starts_with("post"));

    drop(second);
    assert_eq!(client.reply().status, 502);
    assert!(puppet.relay(&gateway, GET).2.starts_with("get"));
}

#[test]
fn retries_are_bounded() {
    let puppet = Puppet::new();
    let gateway = start(&format!(
        r#"
        servers = "{}"
        retries = 1
        "#,
        puppet.url()
    ));
    let (mut client, ..) = puppet.relay(&gateway, GET);
    puppet.accept().head();
    assert_eq!(client.reply().status, 502);
}

#[test]
fn a_connection_closed_while_idle_is_not_reused() {
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut backend, _) = puppet.relay(&gateway, POST);
    for _ in 0..5 {
        backend.send(OK);
        assert_eq!(client.reply().status, 200);
        backend
            .0
            .get_ref()
            .shutdown(std::net::Shutdown::Both)
            .unwrap();
        client.send(POST);
        backend = puppet.accept();
        backend.head();
    }
}

#[test]
fn a_unix_socket_serves() {
    let site = Site::new();
    let listener = std::os::unix::net::UnixListener::bind(site.path("api.sock")).unwrap();
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        BufReader::new(&socket)
            .lines()
            .find(|line| line.as_ref().unwrap().is_empty());
        socket.write_all(OK.as_bytes()).unwrap();
    });
    assert_eq!(site.start("unix:api.sock", OPEN).get("/", &[]).text(), "ok");
}

#[test]
fn tls_backends_are_verified_and_shown_a_client_certificate() {
    let (site, backend) = (Site::new(), Backend::start());
    let ca = site.certify();
    Ca::new(&site, "other");
    ca.issue(&site, "edge", |_| {});
    let mtls = r#"
        request_client_cert = true

        [auth.nodes]
        type = "mtls"
        ca = "ca.pem"

        [[route]]
        match = "/{*rest}"
        auth = "nodes"
    "#;
    let config = format!(
        r#"
        [server]
        watch = false

        {TLS}
        {mtls}
        "#
    );
    let inner = site.start(&backend.url, &config);

    let trusting = r#"
        ca = "ca.pem"
        client_certificate = { cert = "edge.pem", key = "edge.key" }
    "#;
    let cases = [
        ("one", trusting.into(), 200),
        (
            "two",
            format!(
                r#"
                {trusting}
                http2 = true
                "#
            ),
            200,
        ),
        ("anonymous", "ca = 'ca.pem'".into(), 401),
        ("stranger", "ca = 'other.pem'".into(), 502),
        (
            "misnamed",
            r#"
            ca = "ca.pem"
            server_name = "other.test"
            "#
            .into(),
            502,
        ),
    ];
    let sections = cases.iter().map(|(name, keys, _)| {
        format!(
            r#"
            [upstream.{name}]
            servers = "https://{}"
            {keys}

            [[route]]
            match = "/{name}"
            auth = "none"
            upstream = "{name}"
            "#,
            inner.addresses[0]
        )
    });
    let outer = site.start(&backend.url, &sections.collect::<Vec<_>>().concat());

    for (name, _, status) in cases {
        assert_eq!(
            outer.send(&format!("POST /{name}"), &[], "hello").status,
            status,
            "{name}"
        );
    }

    assert_eq!(backend.last().body(), "hello");
    assert_eq!(backend.header("x-principal-id").unwrap(), "edge");
    assert_eq!(backend.header("host").unwrap(), "localhost");
}

#[test]
fn the_prefix_the_host_and_headers_are_rewritten() {
    let backend = Backend::answering(|_| {
        Response::builder()
            .header("x-powered-by", "x")
            .body(Vec::new())
            .unwrap()
    });
    let config = format!(
        r#"
        [upstream.api]
        servers = "{}"
        host = "inner.test"

        [[route]]
        match = "/v1/{{*rest}}"
        auth = "none"
        strip_prefix = "/v1"
        request_headers = {{ set = {{ x-edge = "yes" }}, remove = "x-debug" }}
        response_headers = {{ set = {{ x-served = "yes" }}, remove = "x-powered-by" }}
        "#,
        backend.url
    );
    let reply = Site::new()
        .start("", &config)
        .get("/v1/a?b", &["X-Debug: 1", "X-Edge: no"]);

    assert_eq!(backend.last().uri(), "/a?b");
    let seen = ["host", "x-forwarded-host", "x-edge", "x-debug"]
        .map(|name| backend.header(name).unwrap_or_default());
    assert_eq!(seen, ["inner.test", "localhost", "yes", ""]);
    assert_eq!(
        (reply.header("x-served"), reply.header("x-powered-by")),
        (Some("yes".into()), None)
    );
}

#[test]
fn the_tenant_chooses_the_upstream() {
    let (shared, own) = (named("shared"), named("own"));
    let config = format!(
        r#"
        {JWT_AUTH}
        tenant = "claim:org"

        [upstream.own]
        servers = "{}"

        [[route]]
        match = "/"
        auth = "users"
        upstream = {{ by_tenant = {{ acme = "own" }}, default = "api" }}
        "#,
        own.url
    );
    let gateway = Site::new().start(&shared.url, &config);

    let served = |org| {
        gateway
            .get("/", &[&bearer(json!({ "sub": "u", "org": org }))])
            .text()
    };
    assert_eq!(["acme", "other"].map(served), ["own", "shared"]);
}

/// nss_wrapper gives the gateway a hosts file of its own. The name is too long for DNS, so that no
/// lookup can leave the machine.
#[test]
fn a_name_is_followed_and_its_last_answer_outlives_a_failure() {
    let name = format!("{}.test", "a".repeat(64));
    let (site, backend) = (Site::new(), Backend::start());
    let port: u16 = backend.url.rsplit(':').next().unwrap().parse().unwrap();
    let second = std::net::TcpListener::bind(("127.0.0.2", port)).unwrap();
    std::thread::spawn(move || {
        for mut socket in second.incoming().flatten() {
            BufReader::new(&socket)
                .lines()
                .find(|line| line.as_ref().unwrap().is_empty());
            socket.write_all(b"HTTP/1.0 200 OK\r\n\r\nmoved").unwrap();
        }
    });
    site.write("hosts", format!("127.0.0.1 {name}\n"));
    let config = format!(
        r#"
        [upstream.api]
        servers = "http://{name}:{port}"
        resolve_every = "100ms"

        {OPEN}
        "#
    );
    site.configure("", &config);
    let gateway = site.launch(
        site.command(&["run"])
            .env("LD_PRELOAD", "libnss_wrapper.so")
            .env("NSS_WRAPPER_HOSTS", site.path("hosts")),
    );

    assert_eq!(gateway.get("/", &[]).text(), "ok");

    // The file counts as changed only when its time differs by a whole second, so it is written until then.
    let publish = |line: String| {
        site.write("hosts.new", line);
        std::fs::rename(site.path("hosts.new"), site.path("hosts")).unwrap();
    };
    let follow = |address, answer| {
        eventually("the new address", || {
            publish(format!("{address} {name}\n"));
            (gateway.get("/", &[]).text() == answer).then_some(())
        });
    };

    follow("127.0.0.2", "moved");
    eventually("a failed lookup", || {
        publish("127.0.0.1 localhost\n".into());
        gateway
            .output()
            .contains("name lookup failed")
            .then_some(())
    });

    assert_eq!(gateway.get("/", &[]).text(), "moved");
    follow("127.0.0.1", "ok");
}

#[test]
fn a_connection_is_not_reused_near_the_end_of_the_life_that_the_backend_gave_it() {
    let (gateway, puppet) = Puppet::behind("");
    let (mut client, mut backend, _) = puppet.relay(&gateway, POST);
    backend.send(OK.replace(
        "\r\nContent",
        "\r\nKeep-Alive: timeout=1, max=100\r\nContent",
    ));
    client.reply();
    std::thread::sleep(std::time::Duration::from_millis(600));
    client.send(POST);
    assert!(puppet.accept().head().starts_with("post"));
}

#[test]
fn a_server_that_never_shakes_hands_meets_the_connect_timeout() {
    let silent = Puppet::new();
    let gateway = start(&format!(
        r#"
        servers = "{}"
        connect_timeout = "200ms"
        "#,
        silent.url().replace("http", "https")
    ));

    assert_eq!(
        gateway.reason(&gateway.get("/", &[])),
        "upstream_unreachable"
    );
}

#[test]
fn a_backends_parting_words_on_hundreds_of_idle_connections_answer_no_request() {
    let (gateway, puppet) = Puppet::behind(
        r#"
        [server]
        threads = 1
        "#,
    );

    let mut open: Vec<_> = (0..200).map(|_| puppet.relay(&gateway, POST)).collect();
    for (client, backend, _) in &mut open {
        backend.send(OK);
        client.reply();
    }
    for (_, backend, _) in &mut open {
        backend.send("HTTP/1.1 408 Idle\r\nContent-Length: 0\r\n\r\n");
    }
    let (mut client, mut backend, _) = puppet.relay(&gateway, POST);
    backend.send(OK);

    assert_eq!(client.reply().status, 200);
}
