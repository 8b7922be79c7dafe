//! Routes, client addresses, token buckets and the error envelope.

use std::io::Write;
use std::process::Command;

use serde_json::json;

use crate::harness::*;

const OPEN: &str = "\n[[route]]\nmatch = \"/{*rest}\"\nauth = \"none\"\n";

#[test]
fn the_most_specific_route_wins_and_doubtful_spellings_are_refused() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"route = [
            {{ match = "/pub/{{*rest}}" }},
            {{ match = "/pub/admin/{{*rest}}", auth = "users" }},
            {{ match = "GET /files/{{id}}/meta" }},
            {{ match = "/raw/{{id}}/meta", encoded_slashes = true }},
            {{ match = "/hosted", host = "API.example.test" }},
        ]
        [defaults]
        auth = "none"
        {JWT_AUTH}"#
    ));
    for (status, paths) in [
        (200, "/pub /pub/ /pub/X.y;z /files/a/meta/ /raw/a%2Fb/meta"),
        (
            400,
            "/pub/../x /pub/%2e%2E/x /pub/..%2Fadmin /pub/..;/admin /pub/%61dmin /pub/ADMIN/users /pub//admin /files/a%2Fb/meta pub",
        ),
        (401, "/pub/admin /pub/admin/"),
        (404, "/public /hosted"),
    ] {
        for path in paths.split(' ') {
            assert_eq!(gateway.get(path, &[]).status, status, "{path}");
        }
    }
    assert_eq!(backend.last().uri(), "/raw/a%2Fb/meta");
    assert_eq!(gateway.get("/hosted", &["Host: api.Example.test.:443"]).status, 200);
    let reply = gateway.send("POST /files/a/meta", &[], "");
    assert_eq!((reply.status, reply.header("allow").unwrap()), (405, "GET, HEAD".into()));
}

#[test]
fn buckets_count_the_true_client_and_say_how_long_to_wait() {
    let limit = format!("[limit.ip]\nby = \"ip\"\nrate = \"1/h\"\nburst = 2\n[defaults]\nlimits = \"ip\"{OPEN}");
    let (direct, backend) = Gateway::start(&limit);
    let from = |gateway: &Gateway, addresses: &str| gateway.get("/", &[&format!("X-Forwarded-For: {addresses}")]);
    let replies = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|address| from(&direct, address));
    assert_eq!(backend.header("x-forwarded-for").unwrap(), "127.0.0.1");
    assert_eq!(replies[0].header("ratelimit-policy").unwrap(), "\"ip\";q=1;w=3600");
    assert_eq!(replies[0].header("ratelimit").unwrap(), "\"ip\";r=1;t=3600");
    let wait: u64 = replies[2].header("retry-after").unwrap().parse().unwrap();
    let id = replies[2].header("x-request-id");
    let error = json!({ "code": "rate_limited", "message": "Too many requests", "details": { "retry_after_seconds": wait }, "request_id": id });
    assert!((3500..=3600).contains(&wait));
    assert_eq!((replies[2].status, replies[2].json()), (429, json!({ "error": error })));

    let (behind, backend) = Gateway::start(&format!("[server]\ntrusted_proxies = \"127.0.0.1\"\n{limit}"));
    for addresses in ["192.0.2.1, 198.51.100.7", "192.0.2.1\r\nX-Forwarded-For: 198.51.100.7, 127.0.0.1"] {
        assert_eq!(from(&behind, addresses).status, 200);
        assert_eq!(backend.header("x-forwarded-for").unwrap(), "198.51.100.7");
    }
    assert_eq!(
        ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:1::1"].map(|address| from(&behind, address).status),
        [200, 200, 429, 200]
    );
}

#[test]
fn waiting_as_long_as_retry_after_succeeds() {
    let (gateway, _backend) =
        Gateway::start(&format!("[limit.ip]\nby = \"ip\"\nrate = \"1/1200ms\"{OPEN}limits = \"ip\""));
    let refused = eventually("a 429", || gateway.get("/", &[]).header("retry-after"));
    assert!(["1", "2"].contains(&&*refused));
    std::thread::sleep(std::time::Duration::from_secs(refused.parse().unwrap()));
    assert_eq!(gateway.get("/", &[]).status, 200);
}

#[test]
fn two_gateways_share_one_budget_and_outlast_their_store() {
    let redis = Redis::start();
    let config = format!(
        "[store.s]\nurl = \"{}\"\ntimeout = \"2s\"\n[limit.l]\nby = \"header:user\"\nrate = \"25/h\"\nstore = \"s\"{OPEN}limits = \"l\"",
        redis.url()
    );
    let gateways = [Gateway::start(&config), Gateway::start(&config)];
    std::thread::scope(|scope| {
        for (gateway, _) in gateways.iter().cycle().take(6) {
            scope.spawn(|| assert!((0..15).all(|_| matches!(gateway.get("/", &["user: a"]).status, 200 | 429))));
        }
    });
    assert_eq!(gateways.iter().map(|(_, backend)| backend.seen().len()).sum::<usize>(), 25);
    let keys: Vec<String> = redis.command(&["KEYS", "portcullis:v1:limit:l:*"]);
    assert!(keys.len() == 1 && redis.command::<i64>(&["TTL", &keys[0]]) > 0);
    let (port, gateway) = (redis.port, &gateways[0].0);
    drop(redis);
    assert_eq!(gateway.get("/", &["user: b"]).status, 200);
    gateway.logged(|line| line["message"] == "store is down");
    let _redis = Redis::start_on(port, "");
    eventually("recovery", || (gateway.metric("store_up", &[]) == 1.0).then_some(()));
}

#[test]
fn backend_errors_of_any_framing_become_one_envelope_on_a_connection_that_serves_on() {
    let backend = Backend::answering(|request| {
        let response =
            http::Response::builder().header("set-cookie", "a=b").header("retry-after", "7").header("etag", "old");
        match request.uri().path() {
            "/422" => {
                let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
                gzip.write_all(br#"{"error":"Taken","code":"name-taken"}"#).unwrap();
                response.status(422).header("content-encoding", "gzip").body(gzip.finish().unwrap())
            }
            "/404" => response.status(404).body(Vec::new()),
            _ => response.status(500).header("transfer-encoding", "chunked").body(vec![b'x'; 2 << 20]),
        }
        .unwrap()
    });
    let gateway = Site::new().start(&backend.url, OPEN);
    let mut stream = connect(&gateway.addresses[0]);
    for (status, code, message) in
        [(500, "internal_error", "Internal error"), (422, "name-taken", "Taken"), (404, "not_found", "Not found")]
    {
        write!(stream.get_mut(), "GET /{status} HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        let reply = read_reply(&mut stream, false);
        let error =
            json!({ "code": code, "message": message, "details": {}, "request_id": reply.header("x-request-id") });
        assert_eq!((reply.status, reply.json()), (status, json!({ "error": error })));
        let kept = ["set-cookie", "retry-after", "etag", "content-encoding"].map(|name| reply.header(name));
        assert_eq!(kept, [Some("a=b".into()), Some("7".into()), None, None]);
    }
}

#[test]
fn fastapis_own_errors_come_out_in_the_envelope() {
    let port = free_port();
    let _app = Process::start(
        Command::new(repo(".tools/venv/bin/python"))
            .arg(repo("tests/clients/framework_errors.py"))
            .arg(port.to_string()),
    );
    eventually("FastAPI", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
    let gateway = Site::new().start(&format!("http://127.0.0.1:{port}"), OPEN);
    let error = |path| gateway.get(path, &["Accept-Encoding: gzip"]).json()["error"].clone();
    assert_eq!(error("/pets/1")["message"], "No such pet");
    assert_eq!(error("/pets/x")["code"], "validation_failed");
    assert!(error("/pets/x")["details"]["fields"]["number"][0].as_str().unwrap().contains("integer"));
    assert_eq!((&error("/pets/0")["message"], &error("/pets/0")["details"]), (&json!("Internal error"), &json!({})));
}

#[test]
fn cors_csrf_and_validation_guard_a_route() {
    let (gateway, backend) = Gateway::start(
        r#"[[route]]
        match = "POST /posts"
        auth = "none"
        csrf = "browser"
        cors = { origins = "https://*.example.test", credentials = true }
        validate = { refuse_unknown = true, body = { required = ["n"], properties = { n = { type = "integer" }, pad = {} } } }
    "#,
    );
    let preflight = |origin: &str| {
        gateway
            .send("OPTIONS /posts", &[&format!("Origin: {origin}"), "Access-Control-Request-Method: POST"], "")
            .status
    };
    assert_eq!(
        ["https://app.example.test", "https://app.example.test.other.test", "null"].map(preflight),
        [204, 403, 403]
    );
    let json = "Content-Type: Application/JSON; charset=utf-8";
    let large = format!("{{\"n\": 12345678901234567890, \"pad\": \"{}\"}}", "x".repeat(900_000));
    for (headers, body, status) in [
        (&[json][..], "{", 400),
        (&[json, json], "{\"n\":1}", 400),
        (&[json], "{\"n\":1,\"n\":2}", 400),
        (&["Content-Type: text/plain"], "1", 415),
        (&[json, "Sec-Fetch-Site: cross-site"], "{\"n\":1}", 403),
        (&["Content-Type: application/x-www-form-urlencoded"], "n=1", 200),
        (&[json], &large, 200),
    ] {
        assert_eq!(gateway.send("POST /posts", headers, body).status, status, "{headers:?}");
    }
    assert!(backend.seen().len() == 2 && backend.last().body() == large.as_bytes());
    let reply = gateway.send(
        "POST /posts",
        &[json, "Origin: https://app.example.test", "Sec-Fetch-Site: same-origin"],
        "{\"extra\":1}",
    );
    assert_eq!(
        reply.json()["error"]["details"]["fields"],
        json!({ "n": ["is required"], "extra": ["is not allowed"] })
    );
    assert_eq!(reply.header("access-control-allow-origin").unwrap(), "https://app.example.test");
}
