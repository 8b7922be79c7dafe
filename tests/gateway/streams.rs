//! Whatever does not fit in one request and one response: events, WebSockets, gRPC, long bodies.

use std::io::Read;
use std::time::Duration;

use serde_json::json;

use crate::harness::*;

#[test]
fn events_arrive_one_by_one_and_a_client_that_leaves_cancels_the_stream() {
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
    backend.send(
        "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n",
    );
    assert!(client.head().contains("text/event-stream"));

    for index in 0..3 {
        backend.send(format!("9\r\ndata: {index}\n\n\r\n"));
        client.until(&format!("data: {index}\n\n")).unwrap();
    }
    drop(client);
    assert_eq!(backend.rest(), "");
}

#[test]
fn a_client_that_leaves_before_the_head_cancels_the_request() {
    let (gateway, puppet) = Puppet::behind(
        r#"
        [defaults]
        timeout = "5min"
        "#,
    );

    let post = |body| format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\n{body}");
    for request in [GET.into(), post(""), post("ab\r\n")] {
        let (client, mut backend, head) = puppet.relay(&gateway, &request);
        drop(client);
        assert!("ab".starts_with(&backend.rest()));
        let line = gateway.logged(|line| {
            line["request_id"]
                .as_str()
                .is_some_and(|id| head.contains(id))
        });
        assert_eq!(json!([line["status"], line["reason"]]), json!([499, null]));
    }
}

#[test]
fn a_silent_stream_is_cut() {
    let (gateway, puppet) = Puppet::behind(
        r#"
        [server]
        stream_timeout = "300ms"
        "#,
    );

    for (request, response) in [(GET, CHUNKED), (UPGRADE, SWITCHED)] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, request);
        backend.send(response);
        client.head();
        assert!(!client.rest().contains("0\r\n"));
    }
}

#[test]
fn expect_100_continue_is_answered_only_after_authentication() {
    let (gateway, backend) = Gateway::start(&format!("{JWT_AUTH}{GUARDED}"));
    let head = |token: &str| {
        format!(
            "POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 5\r\nAuthorization: Bearer {token}\r\n\r\n"
        )
    };
    let mut client = Wire::open(&gateway, head(&jwt(json!({ "sub": "u" }))));
    assert_eq!(client.reply().status, 100);
    assert_eq!(client.send("hello").reply().status, 200);
    assert_eq!(backend.last().body(), "hello");
    assert_eq!(Wire::open(&gateway, head("bad")).reply().status, 401);
}

#[test]
fn a_steady_upload_outlasts_every_timeout_and_a_stalled_one_is_408() {
    let timeouts = r#"
        [server]
        head_timeout = "1s"
        body_timeout = "1s"
        idle_timeout = "1s"
        stream_timeout = "1s"
    "#;
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {timeouts}

        {OPEN}
        timeout = "1500ms"
        "#
    ));

    let head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 25\r\n\r\nx";
    let (mut steady, mut stalled) = (Wire::open(&gateway, head), Wire::open(&gateway, head));
    for _ in 0..24 {
        std::thread::sleep(Duration::from_millis(100));
        steady.send("x");
    }
    assert_eq!(steady.reply().status, 200);
    assert_eq!(backend.last().body().len(), 25);
    assert_eq!(stalled.reply().json()["error"]["code"], "request_timeout");
}

#[test]
fn a_gigabyte_flows_both_ways_at_once_in_flat_memory() {
    const SIZE: u64 = 1 << 30;
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut backend, _) = puppet.relay(
        &gateway,
        &format!("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: {SIZE}\r\n\r\n"),
    );
    let peak_kib = || gateway.memory("VmHWM");
    let before = peak_kib();
    let mut upload = client.0.get_ref().try_clone().unwrap();

    backend.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {SIZE}\r\n\r\n"));
    let mut download = backend.0.get_ref().try_clone().unwrap();

    // The backend does not echo. A socket that is full both ways can stall in the kernel for
    // minutes. So each end sends its second half once it has read a quarter of the other's.
    let exchange = |reader: &mut Wire, writer: &mut std::net::TcpStream| {
        let (quarter_read, go_on) = std::sync::mpsc::channel();
        writer
            .set_write_timeout(Some(std::time::Duration::from_secs(60)))
            .unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let block = vec![7; 1 << 20];
                for index in 0..SIZE >> 20 {
                    if index == SIZE >> 21 {
                        go_on
                            .recv_timeout(std::time::Duration::from_secs(60))
                            .unwrap();
                    }
                    std::io::Write::write_all(writer, &block).unwrap();
                }
            });

            let mut read = |length| {
                let mut part = (&mut reader.0).take(length);
                assert_eq!(
                    std::io::copy(&mut part, &mut std::io::sink()).unwrap(),
                    length
                );
            };
            read(SIZE / 4);
            quarter_read.send(()).unwrap();
            read(SIZE / 4 * 3);
        });
    };
    client.head();
    std::thread::scope(|scope| {
        scope.spawn(|| exchange(&mut backend, &mut download));
        exchange(&mut client, &mut upload);
    });

    assert!(
        peak_kib() < before + (32 << 10),
        "from {before} to {} KiB",
        peak_kib()
    );
}

#[test]
fn curl_gets_ranges_and_large_bodies_intact_over_both_versions() {
    let backend = Backend::answering(|request| match request.headers().get("range") {
        Some(_) => http::Response::builder()
            .status(206)
            .header("content-range", "bytes 2-4/10")
            .body("234".into())
            .unwrap(),
        None => http::Response::new(request.body().to_vec()),
    });
    let gateway = Site::new().start(&backend.url, OPEN);

    let body: Vec<u8> = (0..5_000_000u32).map(|index| (index % 251) as u8).collect();
    gateway.site.write("body", &body);
    let url = format!("http://{}/", gateway.addresses[0]);

    for version in ["--http1.1", "--http2-prior-knowledge"] {
        let part = gateway.site.curl(&[version, "-r", "2-4", &url]);
        assert_eq!(
            (
                part.status,
                part.text(),
                part.header("content-range").unwrap()
            ),
            (206, "234".into(), "bytes 2-4/10".into())
        );
        assert!(
            gateway
                .site
                .curl(&[version, "--data-binary", "@body", &url])
                .body
                == body,
            "{version}"
        );
    }
}

#[test]
fn an_upgrade_that_the_backend_declines_stays_http() {
    let (gateway, puppet) = Puppet::behind("");
    let (mut client, mut backend, _) = puppet.relay(&gateway, UPGRADE);
    backend.send(OK);
    assert_eq!(client.reply().text(), "ok");
    assert_eq!(client.send("not http\r\n\r\n").reply().status, 400);
}

#[test]
fn real_websockets_echo_by_the_hundred_and_close_when_their_token_expires() {
    let (_server, url) = python_server("websocket_peer.py");
    let lasting = r#"
        [[route]]
        match = "/lasting"
        auth = "users"
        websocket_outlives_token = true
    "#;
    let gateway = Site::new().start(&url, &format!("{JWT_AUTH}{GUARDED}{lasting}"));

    let mut client = python_client("websocket_peer.py");
    let tokens = [
        jwt(json!({ "sub": "ann" })),
        jwt(json!({ "sub": "ann", "exp": now() + 6 })),
    ];
    let output = succeed(client.args(["call", &gateway.addresses[0]]).args(tokens));
    let expected = json!({
        "echoed": 200,
        "greeting": "ann",
        "anonymous": 401,
        "expiring": "closed",
        "lasting": "still here",
    });
    assert_eq!(first_json_line(&output), expected);
}

#[test]
fn real_grpc_passes_with_trailers_and_streams_and_is_refused_in_its_own_terms() {
    let (_server, url) = python_server("grpc_peer.py");
    let site = Site::new();
    site.certify();
    let config = format!(
        r#"
        [upstream.api]
        servers = "{url}"
        http2 = true

        {PLAIN}

        {TLS}

        {JWT_AUTH}

        {GUARDED}

        [limit.once]
        by = "principal"
        rate = "1/hour"

        [[route]]
        match = "/test.Echo/Limited"
        auth = "users"
        limits = "once"
        "#
    );
    let gateway = site.start(&url, &config);

    for (address, user, ca) in [
        (&gateway.addresses[0], "ann", None),
        (&gateway.addresses[1], "bob", Some(site.path("ca.pem"))),
    ] {
        let output = succeed(
            python_client("grpc_peer.py")
                .args(["call", address, &jwt(json!({ "sub": user }))])
                .args(ca),
        );
        let expected = json!({
            "large": true,
            "trailer": user,
            "chat": ["0", "1", "2"],
            "failure": ["NOT_FOUND", "no such thing"],
            "anonymous": "UNAUTHENTICATED",
            "limited": ["OK", "RESOURCE_EXHAUSTED"],
        });
        assert_eq!(first_json_line(&output), expected);
    }
}

#[test]
fn a_stall_is_laid_at_the_door_of_the_side_that_stopped() {
    let (gateway, puppet) = Puppet::behind(
        r#"
        [server]
        body_timeout = "500ms"

        [defaults]
        timeout = "2s"
        "#,
    );

    for framing in [
        "Content-Length: 999999999\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\nfffffff\r\n",
    ] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        backend.send(format!("HTTP/1.1 200 OK\r\n{framing}")).fill();
        let head = client.head();
        let line = gateway.logged(|line| {
            line["request_id"]
                .as_str()
                .is_some_and(|id| head.contains(id))
        });
        assert_eq!(line["detail"], "the client stopped reading");
    }

    let upload = |kind| {
        format!(
            "POST / HTTP/1.1\r\nHost: a\r\nContent-Type: {kind}\r\nContent-Length: 999999999\r\n\r\n"
        )
    };
    let (mut client, _deaf, _) = puppet.relay(&gateway, &upload("text/plain"));
    client.fill();
    assert_eq!(client.reply().status, 504);

    let (mut client, _waiting, _) = puppet.relay(&gateway, &upload("application/grpc"));
    assert_eq!(client.reply().header("grpc-status").unwrap(), "4");
}

#[test]
fn a_slow_reader_gets_the_whole_tail_though_it_sends_a_late_byte() {
    const SIZE: usize = 2 << 20;
    let (gateway, puppet) = Puppet::behind("");

    let closing = GET.replace("\r\n\r\n", "\r\nConnection: close\r\n\r\n");
    for (request, response) in [
        (
            &*closing,
            &*format!("HTTP/1.1 200 OK\r\nContent-Length: {SIZE}\r\n\r\n"),
        ),
        (UPGRADE, SWITCHED),
    ] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, request);
        backend.send(response);
        client.head();
        std::thread::spawn(move || {
            backend
                .send(vec![b'x'; SIZE])
                .0
                .get_ref()
                .shutdown(std::net::Shutdown::Write)
                .unwrap();
            backend.rest()
        });
        for _ in 0..SIZE >> 15 {
            std::thread::sleep(Duration::from_millis(5));
            client.send("\r\n").0.read_exact(&mut [0; 1 << 15]).unwrap();
        }
    }
}
