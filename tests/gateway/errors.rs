//! The envelope, for the gateway's errors and for a backend's.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::harness::*;

#[test]
fn backend_errors_of_any_framing_become_one_envelope_on_a_connection_that_serves_on() {
    let backend = Backend::answering(|request| {
        let response = http::Response::builder()
            .header("set-cookie", "a=b")
            .header("retry-after", "7")
            .header("etag", "old");
        match request.uri().path() {
            "/422" => response
                .status(422)
                .header("content-encoding", "gzip")
                .body(gzip(br#"{"error":"Taken","code":"name-taken"}"#)),
            "/404" => response.status(404).body(Vec::new()),
            _ => response
                .status(500)
                .header("transfer-encoding", "chunked")
                .body(vec![b'x'; 2 << 20]),
        }
        .unwrap()
    });
    let gateway = Site::new().start(&backend.url, OPEN);

    let mut stream = connect(&gateway.addresses[0]);
    for (status, code, message) in [
        (500, "internal_error", "Internal error"),
        (422, "name-taken", "Taken"),
        (404, "not_found", "Not found"),
    ] {
        write!(
            stream.get_mut(),
            "GET /{status} HTTP/1.1\r\nHost: a\r\n\r\n"
        )
        .unwrap();
        let reply = read_reply(&mut stream, false);
        let error = json!({
            "code": code,
            "message": message,
            "details": {},
            "request_id": reply.header("x-request-id"),
        });
        assert_eq!(
            (reply.status, reply.json()),
            (status, json!({ "error": error }))
        );
        let kept = ["set-cookie", "retry-after", "etag", "content-encoding"]
            .map(|name| reply.header(name));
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
    await_port("FastAPI", port);
    let gateway = Site::new().start(&format!("http://127.0.0.1:{port}"), OPEN);

    let error = |path| gateway.get(path, &["Accept-Encoding: gzip"]).json()["error"].clone();
    assert_eq!(error("/pets/1")["message"], "No such pet");
    assert_eq!(error("/pets/x")["code"], "validation_failed");
    assert!(
        error("/pets/x")["details"]["fields"]["number"][0]
            .as_str()
            .unwrap()
            .contains("integer")
    );
    assert_eq!(
        (&error("/pets/0")["message"], &error("/pets/0")["details"]),
        (&json!("Internal error"), &json!({}))
    );
}

#[test]
fn expresss_own_errors_come_out_in_each_routes_format() {
    let port = free_port();
    let _app = Process::start(
        Command::new("node")
            .arg(repo("tests/clients/express_errors.mjs"))
            .arg(port.to_string())
            .stderr(Stdio::null()),
    );
    await_port("Express", port);
    let route = |format| {
        format!(
            r#"
            [[route]]
            match = "/{format}/{{*rest}}"
            auth = "none"
            strip_prefix = "/{format}"
            errors = {{ format = "{format}" }}
            "#
        )
    };
    let gateway = Site::new().start(
        &format!("http://127.0.0.1:{port}"),
        &["flat", "status", "success", "stack", "problem", "html"]
            .map(route)
            .concat(),
    );

    for (path, body) in [
        (
            "/flat/nothing",
            json!({ "error": "Cannot GET /nothing", "code": "not-found" }),
        ),
        (
            "/status/taken",
            json!({ "error": "name-taken", "message": "It is taken", "status": 409 }),
        ),
        (
            "/success/crash",
            json!({
                "success": false,
                "error": { "code": "INTERNAL_ERROR", "message": "Internal error" },
            }),
        ),
        (
            "/stack/taken",
            json!({ "code": "name-taken", "message": "It is taken", "details": {} }),
        ),
    ] {
        assert_eq!(gateway.get(path, &[]).json(), body);
    }

    assert_eq!(
        gateway
            .get("/problem/taken", &[])
            .header("content-type")
            .unwrap(),
        "application/problem+json"
    );
    assert!(
        gateway
            .get("/html/taken", &[])
            .text()
            .contains("<p>It is taken</p>")
    );
}

#[test]
fn the_gateways_own_refusal_comes_in_each_of_the_seven_formats() {
    let formats = [
        "standard", "problem", "flat", "status", "success", "stack", "html",
    ];
    let routes = formats.map(|format| {
        format!(
            r#"
            [[route]]
            match = "/{format}"
            errors.format = "{format}"
            "#
        )
    });
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [limit.l]
        by = "ip"
        rate = "1/week"

        [defaults]
        auth = "none"
        limits = "l"
        error_codes.rate_limited.message = "Wait <a bit>"

        {}
        "#,
        routes.concat()
    ));

    gateway.get("/standard", &[]);
    for format in formats {
        let reply = gateway.get(&format!("/{format}"), &[]);
        let (wait, id) = (
            reply.header("retry-after").unwrap().parse::<u64>().unwrap(),
            reply.header("x-request-id"),
        );
        let (code, message, details) = (
            "rate_limited",
            "Wait <a bit>",
            json!({ "retry_after_seconds": wait }),
        );

        assert_eq!(
            (reply.status, reply.header("x-stack-known-error")),
            (429, None)
        );

        let expected = match format {
            "standard" => {
                json!({
                    "error": {
                        "code": code,
                        "message": message,
                        "details": details,
                        "request_id": id,
                    },
                })
            }
            "problem" => json!({
                "type": "about:blank",
                "title": "Too Many Requests",
                "status": 429,
                "detail": message,
                "code": code,
                "details": details,
                "request_id": id,
            }),
            "flat" => json!({ "error": message, "code": "rate-limited" }),
            "status" => json!({ "error": code, "message": message, "status": 429 }),
            "success" => {
                json!({
                    "success": false,
                    "error": { "code": "RATE_LIMITED", "message": message, "retryAfter": wait },
                })
            }
            "stack" => json!({ "code": "RATE_LIMITED", "message": message, "details": details }),
            _ => return assert!(reply.text().contains("<p>Wait &lt;a bit&gt;</p>")),
        };

        assert_eq!(reply.json(), expected);
    }
}

#[test]
fn a_backends_status_and_headers_survive_and_pass_leaves_its_body_alone() {
    let headers = [
        ("set-cookie", "login=; Max-Age=0"),
        ("www-authenticate", "Basic"),
        ("retry-after", "9"),
        ("grpc-status", "5"),
    ];
    let backend = Backend::answering(move |request| {
        respond(
            request.uri().query().unwrap().parse().unwrap(),
            &headers,
            "<b>no</b>",
        )
    });
    let config = format!(
        r#"
        [[route]]
        match = "/raw"
        auth = "none"
        errors.upstream = "pass"

        {OPEN}
        "#
    );
    let gateway = Site::new().start(&backend.url, &config);

    for status in [401, 503] {
        let [rewritten, raw] =
            ["/", "/raw"].map(|path| gateway.get(&format!("{path}?{status}"), &[]));
        assert_eq!(
            (rewritten.status, raw.status, &*raw.text()),
            (status, status, "<b>no</b>")
        );
        assert!(rewritten.json()["error"]["code"].is_string());
        assert!(
            headers
                .iter()
                .all(|(name, value)| rewritten.header(name).as_deref() == Some(value))
        );
    }
}

#[test]
fn only_a_grpc_answer_escapes_the_envelope_by_a_requests_grpc_type() {
    let backend = Backend::answering(|request| match request.uri().path() {
        "/typed" => respond(500, &[("content-type", "application/grpc+proto")], "frames"),
        "/status" => respond(500, &[("grpc-status", "13")], "frames"),
        _ => respond(500, &[("content-type", "text/plain")], "Traceback"),
    });

    for mode in ["rewrite", "auto"] {
        let config = format!("[defaults]\nerrors.upstream = '{mode}'\n{OPEN}");
        let gateway = Site::new().start(&backend.url, &config);

        for media_type in ["application/grpc", "application/grpc-web-text"] {
            let header = format!("Content-Type: {media_type}");
            let call = |path: &str| gateway.send(&format!("POST {path}"), &[&header], "");

            let crash = call("/crash");
            assert_eq!(crash.status, 500);
            assert_eq!(crash.json()["error"]["code"], "internal_error");
            assert!(!crash.text().contains("Traceback"), "{mode} {media_type}");

            for (path, status) in [("/typed", 500), ("/status", 200)] {
                let answer = call(path);
                assert_eq!((answer.status, &*answer.text()), (status, "frames"));
            }
        }
    }
}

#[test]
fn an_error_whose_body_never_ends_still_gets_its_envelope() {
    let (gateway, puppet) = Puppet::behind("");

    for (start, code) in [
        ("Content-Length: 99\r\n\r\n{\"code\":", "conflict"),
        ("\r\n{\"code\":\"taken\"}", "taken"),
    ] {
        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        backend.send(format!("HTTP/1.1 409 Conflict\r\n{start}"));
        let _stalled = (code == "conflict").then_some(backend);
        let reply = client.reply();
        assert_eq!(
            json!([reply.status, reply.json()["error"]["code"]]),
            json!([409, code])
        );
    }
}
