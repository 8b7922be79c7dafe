//! HTTP/1 framing, and malformed requests and responses.

use std::time::Duration;

use crate::harness::*;

#[test]
fn malformed_requests_get_the_envelope_and_nothing_behind_them_is_served() {
    let (gateway, backend) = Gateway::start(OPEN);

    let post = |rest| format!("POST / HTTP/1.1\r\nHost: a\r\n{rest}");
    let many: String = (0..300).map(|index| format!("h{index}: v\r\n")).collect();
    let cases = [
        ("not http at all\r\n\r\n".into(), 400),
        ("GET / HTTP/1.1\r\n\r\n".into(), 400),
        (GET.replace("GET", "G\"T"), 400),
        ("GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n".into(), 400),
        (
            "CONNECT example.test:443 HTTP/1.1\r\nHost: example.test:443\r\n\r\n".into(),
            400,
        ),
        (post("Bad Name: 1\r\n\r\n"), 400),
        (
            post("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
            400,
        ),
        (
            post("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab"),
            400,
        ),
        (post("Content-Length: +2\r\n\r\nab"), 400),
        (
            post("Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n"),
            400,
        ),
        (post("Transfer-Encoding: identity\r\n\r\n"), 400),
        (post("Transfer-Encoding: chunked\r\n\r\nzz\r\n"), 400),
        (post("Transfer-Encoding: chunked,\r\n\r\n0\r\n\r\n"), 400),
        (
            post("Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n\r\n\r\n"),
            400,
        ),
        (
            post("Transfer-Encoding: chunked\r\n\r\n1;a\nb\r\na\r\n0\r\n\r\n"),
            400,
        ),
        (post("Folded: a\r\n b\r\n\r\n"), 400),
        (
            "POST / HTTP/1.0\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
            400,
        ),
        (
            format!(
                "GET / HTTP/1.1\r\nHost: a\r\nBig: {}\r\n\r\n",
                "x".repeat(70_000)
            ),
            431,
        ),
        (format!("GET / HTTP/1.1\r\nHost: a\r\n{many}\r\n"), 431),
    ];

    for (request, status) in cases {
        println!("{request:.90}");
        let mut client = Wire::open(&gateway, format!("{request}{GET}"));
        let reply = client.reply();
        assert_eq!(reply.status, status);
        assert_eq!(
            reply.json()["error"]["request_id"],
            reply.header("x-request-id").unwrap()
        );
        assert_ne!(gateway.reason(&reply), "admitted");
        assert_eq!(client.rest(), "");
    }

    assert_eq!(
        gateway.get(&format!("/{}", "x".repeat(17_000)), &[]).status,
        414
    );
    assert!(backend.seen().is_empty());
}

#[test]
fn hop_by_hop_headers_go_in_both_directions_and_the_target_is_origin_form() {
    let (gateway, puppet) = Puppet::behind("");

    let hop = "Connection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nProxy-Connection: x\r\nX-Kept: 1\r\n";
    let (mut client, mut backend, head) = puppet.relay(
        &gateway,
        &format!("GET http://a.test/p?q HTTP/1.1\r\nHost: a.test\r\n{hop}\r\n"),
    );
    assert!(head.starts_with("get /p?q http/1.1\r\n"), "{head}");

    backend.send(format!("HTTP/1.1 200 OK\r\n{hop}Content-Length: 0\r\n\r\n"));
    for head in [head, client.head()] {
        assert!(head.contains("x-kept: 1"), "{head}");
        assert!(
            !["x-hop", "timeout=5", "proxy-connection"]
                .iter()
                .any(|word| head.contains(word)),
            "{head}"
        );
    }
}

#[test]
fn bodiless_responses_leave_both_connections_usable() {
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut backend, _) = puppet.relay(&gateway, &GET.replace("GET", "HEAD"));
    backend.send("HTTP/1.1 200 OK\r\nContent-Length: 500\r\n\r\n");
    assert_eq!(
        read_reply(&mut client.0, true)
            .header("content-length")
            .unwrap(),
        "500"
    );

    for status in [204, 304] {
        client.send(GET);
        backend.head();
        backend.send(format!("HTTP/1.1 {status} X\r\n\r\n"));
        let reply = client.reply();
        assert_eq!(
            (reply.status, reply.header("transfer-encoding")),
            (status, None)
        );
    }

    client.send(GET);
    backend.head();
    backend.send(format!(
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n{OK}"
    ));
    assert_eq!(
        std::iter::repeat_with(|| client.reply())
            .find(|reply| reply.status != 103)
            .unwrap()
            .text(),
        "ok"
    );
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let backend = Backend::answering(|request| {
        http::Response::new([request.uri().path().as_bytes(), request.body()].concat())
    });
    let gateway = Site::new().start(&backend.url, OPEN);

    let sized = "POST /1 HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nab";
    let chunked =
        "POST /2 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\ncd\r\n0\r\n\r\n";
    let mut client = Wire::open(&gateway, [sized, GET, chunked, GET].concat());
    assert_eq!(
        [(); 4].map(|()| client.reply().text()),
        ["/1ab", "/", "/2cd", "/"]
    );
}

#[test]
fn an_http_1_0_client_is_never_sent_chunks() {
    let (gateway, puppet) = Puppet::behind("");
    let (mut client, mut backend, head) = puppet.relay(&gateway, "GET / HTTP/1.0\r\n\r\n");
    assert!(head.contains("\r\nhost:"), "{head}");
    backend.send(format!("{CHUNKED}2\r\nok\r\n0\r\n\r\n"));
    assert!(!client.head().contains("chunked"));
    assert_eq!(client.rest(), "ok");
}

#[test]
fn a_response_ended_by_closing_is_framed_for_the_client() {
    let (gateway, puppet) = Puppet::behind("");
    let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
    backend.send("HTTP/1.0 200 OK\r\n\r\nall of it");
    drop(backend);
    assert_eq!(client.reply().text(), "all of it");
}

#[test]
fn a_body_cut_short_never_looks_complete() {
    let (gateway, puppet) = Puppet::behind("");
    let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
    backend.send(format!("{CHUNKED}4\r\npart\r\n"));
    client.until("part").unwrap();
    drop(backend);
    assert_eq!(client.rest().trim(), "");

    let upload = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\n";
    let (client, mut backend, _) = puppet.relay(&gateway, upload);
    backend.until("part").unwrap();
    drop(client);
    assert_eq!(backend.rest().trim(), "");
}

#[test]
fn a_backend_may_answer_before_the_upload_ends_and_that_connection_is_not_reused() {
    let (gateway, puppet) = Puppet::behind("");
    let (mut client, mut backend, _) = puppet.relay(
        &gateway,
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9999\r\n\r\npart",
    );
    backend.send("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(client.reply().status, 413);
    drop(client);
    assert!("part".starts_with(&backend.rest()));
}

#[test]
fn other_upgrades_are_dropped_and_an_unasked_101_opens_no_tunnel() {
    let (gateway, puppet) = Puppet::behind("");
    let request = "POST / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n\r\n";
    let (mut client, mut backend, head) = puppet.relay(&gateway, request);
    assert!(
        !head.contains("upgrade") && !head.contains("http2-settings"),
        "{head}"
    );
    backend.send(SWITCHED);
    assert_eq!(client.reply().status, 502);
}

#[test]
fn a_response_whose_end_is_in_doubt_is_502() {
    let (gateway, puppet) = Puppet::behind("");

    for framing in [
        "Transfer-Encoding: chunked,",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding:\r\nContent-Length: 5",
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: -5",
    ] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, &GET.replace("GET", "POST"));
        backend.send(format!("HTTP/1.1 200 OK\r\n{framing}\r\n\r\n0\r\n\r\n"));
        assert_eq!(client.reply().status, 502, "{framing}");
    }
}

#[test]
fn a_backends_headers_keep_their_spelling_and_old_forms_are_mended() {
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
    let interim = "HTTP/1.1 102 Processing\r\n\r\n".repeat(40);
    backend.send(format!("{interim}HTTP/1.1 200\r\nSet-Cookie: a\r\nETag : b\r\nSet-Cookie: c\r\nX-OLD: d\r\n\te\r\nContent-Length: 0, 0\r\n\r\n"));
    let head = std::iter::repeat_with(|| client.until("\r\n\r\n").unwrap())
        .find(|head| head.starts_with("HTTP/1.1 200"))
        .unwrap();

    for lines in [
        "Set-Cookie: a\r\nSet-Cookie: c",
        "ETag: b",
        "X-OLD: d e",
        "Content-Length: 0",
    ] {
        assert!(head.contains(&format!("\r\n{lines}\r\n")), "{head}");
    }
}

#[test]
fn close_outweighs_keep_alive_and_a_stray_line_end_starts_no_request() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [server]
        head_timeout = "300ms"

        {OPEN}
        "#
    ));

    let mut client = Wire::open(&gateway, format!("{GET}\r\n"));
    assert_eq!(client.reply().status, 200);

    std::thread::sleep(Duration::from_millis(600));
    assert_eq!(
        client
            .send("GET / HTTP/1.1\r\nHost: a\r\nConnection: keep-alive, close\r\n\r\n")
            .reply()
            .status,
        200
    );
    assert_eq!(client.rest(), "");
}

#[test]
fn a_response_with_no_length_that_is_cut_never_ends_cleanly() {
    let (gateway, puppet) = Puppet::behind("");

    let (mut client, mut backend, _) = puppet.relay(
        &gateway,
        "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 999999999\r\n\r\n",
    );
    backend.send("HTTP/1.1 200 OK\r\n\r\npart");
    client.until("part").unwrap();
    client.fill();

    // Closing on unread bytes is a reset, and it is the blocked upload that hears of it.
    drop(backend);
    assert_eq!(client.rest().trim(), "");

    let (mut client, mut backend, _) = puppet.relay(&gateway, "GET / HTTP/1.0\r\n\r\n");
    backend.send(format!("{CHUNKED}4\r\npart\r\n"));
    client.until("part").unwrap();
    drop(gateway);
    assert_eq!(
        std::io::Read::read(&mut client.0, &mut [0])
            .unwrap_err()
            .kind(),
        std::io::ErrorKind::ConnectionReset
    );
}
