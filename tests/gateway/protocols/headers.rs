//! The spelling of header names, limit headers on both sides, and the checks of a head.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::before_node;
use crate::harness::*;

const LIMITED: &str = r#"
    limits = "edge"
    limit_headers.style = "both"

    [limit.edge]
    by = "ip"
    rate = "100/hour"
"#;

#[test]
fn names_are_spelt_as_usual_or_as_configured() {
    let config = format!(
        r#"
        request_headers.set = {{ SOAPAction = "a", x-lower = "b" }}
        response_headers.set = {{ X-XSS-Protection = "0" }}
        forward_headers = {{ X-ClientIP = "ip" }}
        {LIMITED}

        [headers]
        request_id = "X-CorrelationID"
        "#
    );
    let (gateway, _server) = before_node("http1", &config);
    let url = format!("http://{}/", gateway.addresses[0]);

    for (version, custom) in [("--http1.1", "x-oDD"), ("--http2-prior-knowledge", "x-odd")] {
        let reply = gateway
            .site
            .curl(&[version, "-b", "a=1", "-d", "b", "-H", "x-oDD: 1", &url]);
        let seen = STANDARD.decode(reply.header("x-seen").unwrap()).unwrap();
        let seen: Value = serde_json::from_slice(&seen).unwrap();

        let expected = "Host Content-Length Cookie Content-Type User-Agent X-Forwarded-For \
            SOAPAction x-lower X-ClientIP X-CorrelationID";
        for name in expected.split(' ').chain([custom]) {
            let sent = seen["headers"].as_array().unwrap();
            assert!(sent.contains(&name.into()), "{name} in {sent:?}");
        }
    }

    let head = Wire::open(&gateway, GET).until("\r\n\r\n").unwrap();
    let expected = "Content-Length RateLimit RateLimit-Policy X-RateLimit-Reset X-XSS-Protection X-CorrelationID";
    for name in expected.split(' ') {
        assert!(head.contains(&format!("\r\n{name}: ")), "{name} in {head}");
    }
}

#[test]
fn a_backends_own_limits_are_listed_beside_the_gateways() {
    let (gateway, _server) = before_node("http1", LIMITED);
    let headers = [
        ["RateLimit-Policy", r#""app";q=5;w=60"#],
        ["RateLimit", r#""app";r=0;t=9"#],
        ["X-RateLimit-Limit", "5"],
    ];

    for status in [200, 429] {
        let plan = json!({ "status": status, "headers": headers });
        let reply = gateway.get("/", &[&format!("X-Plan: {plan}")]);
        assert_eq!(
            reply.header("ratelimit-policy").unwrap(),
            r#""app";q=5;w=60 | "edge";q=100;w=3600"#
        );
        let state = reply.header("ratelimit").unwrap();
        assert!(state.starts_with(r#""app";r=0;t=9 | "edge";r="#), "{state}");
        assert_eq!(reply.header("x-ratelimit-limit").unwrap(), "100");
    }
}

#[test]
fn explain_refuses_the_heads_that_the_server_refuses() {
    let (gateway, _backend) = Gateway::start(&format!("[server]\nmax_head = '32KiB'\n{OPEN}"));
    let long = |length| format!("/?{}", "x".repeat(length));
    let many = |count| {
        (0..count)
            .map(|index| format!("h{index}: v"))
            .collect::<Vec<_>>()
    };

    for (method, target, mut headers, reason) in [
        ("GET", long(16382), many(0), "admitted"),
        ("GET", long(16383), many(0), "url_too_long"),
        ("GET", long(0), many(255), "admitted"),
        ("GET", long(0), many(256), "head_too_large"),
        (
            "GET",
            long(0),
            vec![format!("Big: {}", long(33_000))],
            "head_too_large",
        ),
        ("CONNECT", long(0), many(0), "malformed_request"),
        ("OPTIONS", "*".into(), many(0), "malformed_request"),
    ] {
        headers.push("Host: localhost".into());
        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        let served = gateway.send(&format!("{method} {target}"), &headers, "");
        assert_eq!(gateway.reason(&served), reason, "{method} {target:.20}");

        let mut arguments = vec!["explain", "--json", method, &target];
        arguments.extend(headers.iter().flat_map(|header| ["-H", header]));
        let explained: Value = serde_json::from_str(&gateway.site.cli(&arguments).1).unwrap();
        assert_eq!(explained["reason"].as_str().unwrap_or("admitted"), reason);
    }
}
