//! What one caller's bodies and tokens may take of the gateway's memory, and of others' turns.

use std::thread;

use bytes::Bytes;
use serde_json::json;

use crate::harness::*;

const ROUTES: &str = r#"
    [[route]]
    match = "/any"
    validate.body = {}

    [[route]]
    match = "/object"
    validate.body.type = "object"

    [[route]]
    match = "/named"
    validate.body.items.required = ["name"]

    [[route]]
    match = "/header"
    forward_headers = { X-Name = "body:/0", X-Kind = "body:/1" }

    [[route]]
    match = "/head/{id}"
    validate.path.properties.id.pattern = "^a+$"
    validate.query.properties.n = { type = "array", items.type = "integer" }
    validate.headers.properties.x-note.pattern = "^a+$"

    [defaults]
    auth = "none"

    [server]
    threads = 1
    trusted_proxies = "127.0.0.1"
"#;

/// A list of two names and then of deeply nested lists, of just under this many KiB.
fn nested_lists(kibibytes: usize) -> String {
    let one = format!(",{}{}", "[".repeat(120), "]".repeat(120));
    let count = (kibibytes * 1024 - 16) / one.len();
    format!(r#"["ann","cat"{}]"#, one.repeat(count))
}

/// Sends a whole request in the name of the address 192.0.2.`caller`, and does not wait.
fn post(gateway: &Gateway, path: &str, caller: u8, body: &str) -> Wire {
    let length = body.len();
    let head = format!("POST {path} HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.{caller}");
    let request = format!("{head}\r\n{JSON}\r\nContent-Length: {length}\r\n\r\n{body}");
    Wire::open(gateway, request)
}

fn peak_mebibytes(gateway: &Gateway) -> u64 {
    gateway.memory("VmHWM") >> 10
}

/// The access log's lines, once there are `count` of them.
fn served(gateway: &Gateway, count: usize) -> Vec<serde_json::Value> {
    eventually("every request to be logged", || {
        let mut lines = gateway.logs();
        lines.retain(|line| line["request_id"].is_string());
        (lines.len() >= count).then_some(lines)
    })
}

#[test]
fn a_parsed_body_is_not_kept_while_the_backend_is_waited_for() {
    let (gateway, puppet) = Puppet::behind(ROUTES);
    // Eight of their trees would take 160 MiB.
    let body = nested_lists(512);

    let mut waiting = Vec::new();
    for caller in 0..8 {
        let client = post(&gateway, "/header", caller, &body);
        let mut backend = puppet.accept();
        let head = backend.head().to_lowercase();
        assert!(head.contains("x-name: ann") && head.contains("x-kind: cat"));
        waiting.push((client, backend));
    }
    assert!(
        peak_mebibytes(&gateway) < 120,
        "{}",
        peak_mebibytes(&gateway)
    );
}

#[test]
fn a_parsed_body_is_not_kept_while_its_refusal_lies_unread() {
    let (gateway, _backend) = Gateway::start(ROUTES);
    let body = Bytes::from(nested_lists(512));

    block_on(async {
        let socket = tokio::net::TcpStream::connect(&gateway.addresses[0]);
        let mut client = h2::client::Builder::new();
        let handshake = client
            .initial_window_size(0)
            .handshake(socket.await.unwrap());
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);

        let mut unread = Vec::new();
        for _ in 0..8 {
            let request = http::Request::post("http://localhost/object")
                .header("content-type", "application/json");
            sender = sender.ready().await.unwrap();
            let sent = sender.send_request(request.body(()).unwrap(), false);
            let (response, mut upload) = sent.unwrap();
            upload.send_data(body.clone(), true).unwrap();

            let response = response.await.unwrap();
            assert_eq!(response.status(), 422);
            unread.push(response);
        }
    });
    assert!(
        peak_mebibytes(&gateway) < 120,
        "{}",
        peak_mebibytes(&gateway)
    );
}

#[test]
fn a_light_body_is_not_kept_either_and_is_never_taken_for_another() {
    let (gateway, puppet) = Puppet::behind(ROUTES);
    let body = nested_lists(7);
    let idle = peak_mebibytes(&gateway);

    let mut waiting = Vec::new();
    for number in 0..300 {
        let client = post(
            &gateway,
            "/header",
            1,
            &body.replace("ann", &number.to_string()),
        );
        let mut backend = puppet.accept();
        let head = backend.head().to_lowercase();
        assert!(head.contains(&format!("x-name: {number}\r")), "{head}");
        waiting.push((client, backend));
    }
    // Their trees would take 80 MiB.
    assert!(peak_mebibytes(&gateway) - idle < 45);
}

#[test]
fn a_flood_delays_neither_a_small_body_nor_another_callers_large_one() {
    let (gateway, _backend) = Gateway::start(ROUTES);
    let body = nested_lists(512);

    let flood: Vec<_> = (0..40)
        .map(|_| post(&gateway, "/object", 1, &body))
        .collect();
    eventually("a line", || {
        (gateway.metric("bodies_waiting", &[]) >= 20.0).then_some(())
    });
    assert_eq!(post(&gateway, "/any", 1, "{}").reply().status, 200);
    assert_eq!(post(&gateway, "/any", 2, &body).reply().status, 200);
    assert!(gateway.metric("bodies_waiting", &[]) > 0.0);

    // Those that still wait are never parsed.
    drop(flood);
    let lines = served(&gateway, 42);
    assert!(lines.iter().any(|line| line["status"] == 499));
    assert_eq!(gateway.metric("bodies_waiting", &[]), 0.0);
    assert!(
        peak_mebibytes(&gateway) < 256,
        "{}",
        peak_mebibytes(&gateway)
    );
}

#[test]
fn a_long_head_and_a_heavy_error_wait_in_their_callers_line() {
    let backend = Backend::answering(|request| match request.uri().query() {
        Some("fail") => {
            let mut error = respond(404, &[("content-encoding", "gzip")], "");
            *error.body_mut() = gzip(br#"{"message":"no such thing"}"#);
            error
        }
        _ => respond(200, &[], "ok"),
    });
    let gateway = Site::new().start(&backend.url, ROUTES);
    let body = nested_lists(512);
    let flood = Vec::from_iter((0..40).map(|_| post(&gateway, "/object", 1, &body)));
    eventually("a line", || {
        (gateway.metric("bodies_waiting", &[]) >= 30.0).then_some(())
    });

    let get = |caller: u8, target: &str| {
        let head = format!("GET {target} HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 192.0.2.{caller}");
        Wire::open(&gateway, head + "\r\n\r\n")
    };
    let long = format!("/head/a?{}", "n=1&".repeat(3000));
    let mut behind = [get(1, &long), get(1, "/any?fail")];
    assert_eq!(get(1, "/head/a?n=1").reply().status, 200);
    assert_eq!(get(2, &long).reply().status, 200);
    assert!(get(2, "/any?fail").reply().text().contains("no such thing"));
    let mut lines = gateway.logs();
    lines.retain(|line| line["ip"] == "192.0.2.1" && line["method"] == "GET");
    assert!(lines.len() <= 1, "{lines:?}");

    drop(flood);
    assert_eq!(
        behind.each_mut().map(|client| client.reply().status),
        [200, 404]
    );
}

#[test]
fn a_long_head_is_judged_as_a_short_one_is() {
    let (gateway, _backend) = Gateway::start(ROUTES);

    for length in [1, 3000] {
        let (text, list) = ("a".repeat(length), "n=1&".repeat(length));
        let note = format!("X-Note: {}", text.repeat(3));
        assert_eq!(
            gateway
                .get(&format!("/head/{text}?{list}"), &[&note])
                .status,
            200
        );

        let reply = gateway.get(&format!("/head/{text}b?n=x&{list}"), &[&(note + "b")]);
        let fields = &reply.json()["error"]["details"]["fields"];
        let names = Vec::from_iter(fields.as_object().unwrap().keys());
        assert_eq!(names, ["id", "n.0", "x-note"]);
    }
}

#[test]
fn a_backends_errors_are_read_within_the_workers_memory() {
    let backend = Backend::answering(|request| {
        let kibibytes = request.uri().query().unwrap().parse().unwrap();
        let mut error = respond(400, &[("content-encoding", "gzip")], "");
        *error.body_mut() = gzip(nested_lists(kibibytes).as_bytes());
        error
    });
    let gateway = Site::new().start(&backend.url, ROUTES);

    // The larger would take more than all the workers' memory, and is replaced unread.
    let clients = [400, 1000].repeat(2).into_iter().map(|kibibytes| {
        let target = format!("/any?{kibibytes}");
        (
            kibibytes,
            Wire::open(&gateway, GET.replacen('/', &target, 1)),
        )
    });
    for (kibibytes, mut client) in Vec::from_iter(clients) {
        let reply = client.reply();
        assert_eq!(
            (reply.status, reply.text().contains("cat")),
            (400, kibibytes == 400)
        );
    }
    assert!(
        peak_mebibytes(&gateway) < 192,
        "{}",
        peak_mebibytes(&gateway)
    );
}

#[test]
fn an_ordinary_body_passes_however_far_max_body_is_raised() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {OPEN}
        max_body = "16MiB"
        validate.body.items.required = ["id"]
        "#
    ));

    // More than the workers' whole memory is set aside for this.
    let body = format!("[{}{{\"id\":1}}]", r#"{"id":1,"on":true},"#.repeat(150_000));
    assert_eq!(gateway.send("POST /", &[JSON], &body).status, 200);
    assert_eq!(backend.last().body(), body.as_bytes());
}

#[test]
fn copies_of_a_field_and_lists_of_failures_count_against_max_buffered() {
    let (gateway, _backend) = Gateway::start(&format!("{ROUTES}max_buffered = \"16KiB\""));
    let status =
        |path, body: serde_json::Value| post(&gateway, path, 1, &body.to_string()).reply().status;

    assert_eq!(
        status("/header", json!(["ann", "cat", "x".repeat(4000)])),
        200
    );
    assert_eq!(status("/named", json!([{}])), 422);
    assert_eq!(status("/header", json!(["x".repeat(4000)])), 503);
    assert_eq!(status("/named", json!(vec![json!({}); 50])), 503);
}

#[test]
fn a_large_body_is_hashed_as_a_small_one_is() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {GUARDED}

        [auth.users]
        type = "nip98"
        origins = "http://localhost"
        "#
    ));

    let (signer, body) = (Nostr::new(), "x".repeat(200_000));
    for (sent, status) in [(body.clone(), 200), (body.replace('x', "y"), 401)] {
        let (digest, status_text) = (sha256_hex(&body), status.to_string());
        let tags = [
            ["u", "http://localhost/"],
            ["method", "POST"],
            ["payload", &digest],
            ["nonce", &status_text],
        ];
        let reply = gateway.send("POST /", &[&signer.sign(0, &tags)], sent);
        assert_eq!(reply.status, status);
    }
}

#[test]
fn verified_tokens_take_no_more_than_is_stated() {
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{GUARDED}"));
    let idle = peak_mebibytes(&gateway);

    // All of them would take 250 MiB.
    for user in 0..850 {
        let login = bearer(json!({ "sub": user.to_string(), "groups": vec![0; 3000] }));
        assert_eq!(gateway.get("/", &[&login]).status, 200);
    }
    let grown = peak_mebibytes(&gateway) - idle;
    assert!(grown < 96, "{grown}");
}

#[test]
fn unverified_claims_are_not_kept_while_keys_are_fetched() {
    let (key, keys) = (Signer::new("RS256"), Puppet::new());
    let (url, set) = (
        keys.url(),
        json!({ "keys": [key.jwk(json!({ "kid": "old" }))] }),
    );
    let first_fetch = thread::spawn(move || {
        let (mut wire, set) = (keys.accept(), set.to_string());
        wire.head();
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}", set.len());
        wire.send(format!("{head}\r\nConnection: close\r\n\r\n{set}"));
        keys
    });
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {GUARDED}

        [auth.users]
        type = "jwt"
        algorithms = "RS256"
        jwks_url = "{url}"
        jwks = {{ cooldown = "0s", timeout = "60s" }}
        "#
    ));
    let _silent = first_fetch.join().unwrap();
    gateway.await_readyz(200);
    let idle = peak_mebibytes(&gateway);

    // Each takes over 3 MiB once it is parsed.
    let nested = (0..100).fold(json!(0), |inner, _| json!([inner]));
    let token = key.jwt_by(Some("new"), json!({ "pad": vec![nested; 110] }));
    let request = format!("GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n\r\n");
    let _waiting: Vec<_> = (0..50).map(|_| Wire::open(&gateway, &request)).collect();
    gateway.await_metric("requests_in_flight", &[], 50.0);
    assert!(peak_mebibytes(&gateway) - idle < 60);
}
