//! Trailers, in both directions and between HTTP versions, and gRPC's use of them.

use serde_json::{Value, json};

use super::{VERSIONS, before_node, grpc_calls, node_call};
use crate::harness::*;

const CONFIG: &str = r#"
    request_headers.remove = "X-Debug"
    response_headers.remove = "X-Internal"
    limits = "by-org"

    [limit.by-org]
    by = "header:X-Org"
    rate = "100/s"
"#;

/// The value of a header in Node's flat list of names and values.
fn field<'a>(list: &'a Value, name: &str) -> Option<&'a str> {
    let mut pairs = list.as_array().unwrap().chunks(2);
    pairs.find(|pair| pair[0].as_str().unwrap().eq_ignore_ascii_case(name))?[1].as_str()
}

#[test]
fn trailers_pass_both_ways_between_any_two_versions() {
    for backend in VERSIONS {
        let (gateway, _server) = before_node(backend, CONFIG);

        for client in VERSIONS {
            // Only HTTP/2 can state a length beside trailers.
            let plan = json!({
                "framing": if backend == "http2" { "sized" } else { "chunked" },
                "trailers": [["x-sum", "down"], ["x-internal", "secret"]],
            });
            let mut request = json!({
                "headers": { "te": "trailers", "trailer": "x-sum, x-debug", "x-plan": plan.to_string() },
                "trailers": { "x-sum": "up", "x-debug": "1" },
            });
            if client == "http2" {
                request["headers"]["content-length"] = "5".into();
            }

            let got = node_call(&gateway, client, &request);
            println!("{client} to {backend}: {got}");
            assert_eq!(got["trailers"], json!({ "x-sum": "down" }));
            assert_eq!(got["headers"]["trailer"], "x-sum");
            assert_eq!(got["seen"]["trailers"], json!(["x-sum", "up"]));
            assert_eq!(field(&got["seen"]["headers"], "trailer"), Some("x-sum"));
            assert_eq!(field(&got["seen"]["headers"], "te"), Some("trailers"));

            if client == "http1" {
                request["headers"].as_object_mut().unwrap().remove("te");
                let got = node_call(&gateway, client, &request);
                assert_eq!(got["trailers"], json!({}));
                assert_eq!(got["headers"]["trailer"], Value::Null);
            }
        }
    }
}

#[test]
fn no_trailer_stands_in_for_a_header() {
    let (gateway, puppet) = Puppet::behind(&format!("[defaults]\n{CONFIG}"));
    let smuggled = "X-Principal-Id x_tenant_id X-Request-Id X-Forwarded-For Forwarded Host \
        Content-Length Transfer-Encoding Trailer Connection Upgrade TE Authorization Cookie \
        Content-Type Content_Encoding If-Match Origin X-HTTP-Method-Override X-Org X_Org X-Debug \
        X-In-Head X-Hop";
    let lines: String = smuggled
        .split(' ')
        .map(|name| format!("{name}: 1\r\n"))
        .collect();
    let head = format!(
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nX-In-Head: 0\r\n\
         Connection: X-Hop\r\nTrailer: {}\r\n\r\n",
        smuggled.replace(' ', ", ")
    );

    let request = format!("{head}0\r\n{lines}x-sum: 1\r\n\r\n");
    let (_client, mut backend, forwarded) = puppet.relay(&gateway, &request);
    assert!(!forwarded.contains("trailer"), "{forwarded}");
    assert_eq!(backend.head(), "0\r\nx-sum: 1\r\n\r\n");

    let too_many = format!("{head}0\r\n{}\r\n", "a: 1\r\n".repeat(257));
    assert_eq!(Wire::open(&gateway, too_many).reply().status, 400);
}

#[test]
fn a_grpc_call_that_breaks_off_ends_with_the_status_of_its_cause() {
    let routes = format!(
        r#"
        {GUARDED}
        error_codes.unauthorized = {{ message = "100%41 sûr" }}

        [[route]]
        match = "/test.Echo/Chat"
        auth = "none"
        max_body = "1KiB"
        "#
    );
    let (gateway, seen, _server) = grpc_calls("break", &routes);

    let expected = json!({
        "refusal": "100%41 sûr",
        "oversize": "RESOURCE_EXHAUSTED",
        "dead": "UNAVAILABLE",
    });
    assert_eq!(seen, expected);
    gateway.logged(|line| line["reason"] == "upstream_failed");
}

#[test]
fn trailers_do_not_make_nginx_hang_up_on_other_requests() {
    let (site, backend) = (Site::new(), Backend::start());
    let server = format!(
        "add_header X-Connection $connection; location / {{ proxy_pass {}; }}",
        backend.url
    );
    let nginx = Nginx::start(&site, "http2", &server);
    let config = format!(
        r#"
        [server]
        threads = 1

        [upstream.api]
        servers = "http://{}"
        http2 = true

        {OPEN}
        "#,
        nginx.address
    );
    let gateway = site.start("", &config);
    let post = |announcement: &str| {
        let request = format!(
            "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n{announcement}\r\n\
             1\r\na\r\n0\r\nX-Sum: 1\r\n\r\n"
        );
        Wire::open(&gateway, request).reply().status
    };
    let announced = "Trailer: X-Sum\r\n";

    // Nothing has shown yet what the server is.
    assert_eq!(post(announced), 502);

    let connection = || gateway.get("/", &[]).header("x-connection").unwrap();
    let shared = connection();
    for announcement in ["", announced] {
        assert_eq!(post(announcement), 200);
        assert_eq!(connection(), shared);
    }
}
