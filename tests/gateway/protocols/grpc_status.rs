//! A gRPC call is logged, counted and audited by the status that it ends with.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::grpc_calls;
use crate::harness::*;

/// The statuses in the access log of the call with this `User-Agent`, and whether it was audited.
fn recorded(gateway: &Gateway, name: &str) -> Value {
    let is_its = |line: &Value, channel: &str| {
        let agent = line["user_agent"].as_str().unwrap_or_default();
        line["channel"] == channel && agent.split(' ').next() == Some(name)
    };
    let line = gateway.logged(|line| is_its(line, "api"));
    let is_audited = gateway.logs().iter().any(|line| is_its(line, "audit"));
    json!([line["grpc_status"], line["status"], is_audited])
}

#[test]
fn a_real_call_is_recorded_as_its_client_saw_it() {
    let routes = format!(
        r#"
        [[route]]
        match = "/test.Echo/Once"
        auth = "users"

        {OPEN}
        "#
    );
    let (gateway, seen, _server) = grpc_calls("end", &routes);

    for (name, code, status, is_audited) in [
        ("ok", 0, 200, true),
        ("denied-at-once", 7, 403, false),
        ("denied-late", 7, 403, false),
        ("internal", 13, 500, false),
        ("refused", 16, 401, false),
        ("cancelled", 1, 499, true),
        ("dead", 14, 502, false),
    ] {
        assert_eq!(seen[name], code, "{name}");
        let expected = json!([code, status, is_audited]);
        assert_eq!(recorded(&gateway, name), expected, "{name}");
    }

    let counted = |status| gateway.metric("requests_total", &[&format!("status=\"{status}\"")]);
    assert_eq!([200, 403, 500, 502].map(counted), [1.0, 2.0, 1.0, 1.0]);
}

#[test]
fn the_status_of_grpc_web_is_read_from_a_body_that_passes_unchanged() {
    // It answers with the request's body, and the headers that it is asked for.
    let backend = Backend::answering(|request| {
        let mut response = http::Response::new(request.body().to_vec());
        for name in ["content-type", "content-encoding", "grpc-status"] {
            if let Some(value) = request.headers().get(format!("x-answer-{name}")) {
                response.headers_mut().insert(name, value.clone());
            }
        }
        response
    });
    let gateway = Site::new().start(&backend.url, OPEN);

    let message = b"\0\0\0\0\x02hi".to_vec();
    let trailers = |code: u8| [b"\x80\0\0\0\x0fgrpc-status:", &[b'0' + code][..], b"\r\n"].concat();
    let binary = |code| [message.clone(), trailers(code)].concat();
    let text = (STANDARD.encode(&message) + &STANDARD.encode(trailers(7))).into_bytes();
    let (web, web_text) = ("application/grpc-web+proto", "application/grpc-web-text");

    for (name, kind, more, body, expected) in [
        ("ok", web, "a: b", binary(0), json!([0, 200, true])),
        ("denied", web, "a: b", binary(7), json!([7, 403, false])),
        ("text", web_text, "a: b", text, json!([7, 403, false])),
        (
            "head",
            web,
            "grpc-status: 5",
            vec![],
            json!([5, 404, false]),
        ),
        ("none", web, "a: b", message.clone(), json!([2, 500, false])),
        (
            "packed",
            web,
            "content-encoding: gzip",
            gzip(&binary(7)),
            json!([null, 200, true]),
        ),
        (
            "other",
            "text/plain",
            "a: b",
            binary(7),
            json!([null, 200, true]),
        ),
    ] {
        let headers = [
            format!("User-Agent: {name}"),
            format!("Content-Type: {web}"),
            format!("X-Answer-Content-Type: {kind}"),
            format!("X-Answer-{more}"),
        ];
        let reply = gateway.send(
            "POST /a.B/C",
            &headers.each_ref().map(String::as_str),
            &body,
        );

        assert_eq!((reply.status, &reply.body), (200, &body), "{name}");
        assert_eq!(recorded(&gateway, name), expected, "{name}");
    }
}

#[test]
fn a_call_that_fails_at_once_is_counted_among_the_failures() {
    let backend = Backend::answering(|request| {
        let mut response = http::Response::new(Vec::new());
        let code = request.headers()["x-code"].clone();
        response.headers_mut().insert("grpc-status", code);
        response
    });
    let config = format!(
        r#"
        [limit.failures]
        by = "ip"
        rate = "2/day"
        count_statuses = [401, 403]

        {OPEN}
        limits = "failures"
        "#
    );
    let gateway = Site::new().start(&backend.url, &config);

    let call = |code: &str| {
        let headers = [
            "Content-Type: application/grpc-web",
            &format!("X-Code: {code}"),
        ];
        let reply = gateway.send("POST /a.B/C", &headers, "");
        reply.header("grpc-status").unwrap().to_string()
    };
    let seen = ["0", "5", "16", "0", "7", "0"].map(call);
    assert_eq!(seen, ["0", "5", "16", "0", "7", "8"]);
}

#[test]
fn a_call_that_fails_after_its_head_is_counted_unless_it_has_sent_a_message() {
    let (gateway, puppet) = Puppet::behind(
        r#"
        [limit.failures]
        by = "ip"
        rate = "9/day"
        count_statuses = [401, 502]

        [defaults]
        limits = "failures"
        "#,
    );
    let kind = "Content-Type: application/grpc\r\n";
    let request = format!("POST /a.B/C HTTP/1.1\r\nHost: a\r\nTE: trailers\r\n{kind}\r\n");
    let message = "5\r\n\0\0\0\0\0\r\n";

    let begin = |left: u8| {
        let (mut client, mut backend, _) = puppet.relay(&gateway, &request);
        backend.send(format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n{kind}\r\n"
        ));
        let head = client.head();
        assert!(head.contains(&format!(";r={left};")), "{head}");
        (client, backend)
    };

    // Each with what is left while it waits for its answer.
    for (body, code, left) in [
        ("", 0, 8),
        ("", 16, 8),
        (message, 16, 7),
        ("", 16, 7),
        ("", 0, 6),
    ] {
        let (mut client, mut backend) = begin(left);
        backend.send(format!("{body}0\r\ngrpc-status: {code}\r\n\r\n"));
        client.until(&format!("grpc-status: {code}")).unwrap();
    }

    // A backend that dies after its head has failed too.
    let (mut client, backend) = begin(6);
    drop(backend);
    assert_eq!(client.until("grpc-status"), None);
    begin(5);
}
