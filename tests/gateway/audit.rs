//! The audit file, and logs whose destination cannot keep up.

use std::io::{BufRead, BufReader};
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn state_changes_are_audited_to_a_file_that_sighup_reopens_and_shutdown_flushes() {
    let (mut gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [log]
        audit = "audit.jsonl"

        [[route]]
        match = "/"
        auth = "users"
        "#
    ));

    std::fs::rename(
        gateway.site.path("audit.jsonl"),
        gateway.site.path("rotated"),
    )
    .unwrap();
    assert!(gateway.reload());

    let login = bearer(json!({ "sub": "ann" }));
    let replies = [
        gateway.get("/", &[&login]),
        gateway.send("PUT /", &[], ""),
        gateway.send("PUT /", &[&login], ""),
    ];

    gateway.process.signal("TERM");
    gateway.process.0.wait().unwrap();
    let record: Value =
        serde_json::from_slice(&std::fs::read(gateway.site.path("audit.jsonl")).unwrap())
            .expect("exactly one record");

    assert_eq!(
        (&record["principal"], &record["request_id"]),
        (&json!("ann"), &json!(replies[2].header("x-request-id")))
    );
}

#[test]
fn a_record_says_who_did_what_and_when_and_only_a_success_gets_one() {
    let backend =
        Backend::answering(|request| respond(request.uri().path()[1..].parse().unwrap(), &[], ""));
    let quiet = r#"
        [[route]]
        match = "/202"
        auth = "users"
        audit = false
    "#;
    let config = format!(
        r#"
        {JWT_AUTH}
        tenant = "claim:org"

        {GUARDED}

        {quiet}
        "#
    );
    let gateway = Site::new().start(&backend.url, &config);

    let login = bearer(json!({ "sub": "ann", "org": "acme" }));
    let [.., last] = [
        "GET /200",
        "POST /409",
        "POST /500",
        "POST /202",
        "PATCH /201?secret=1",
    ]
    .map(|request| gateway.send(request, &[&login], ""));
    let record = gateway.logged(|line| line["channel"] == "audit");
    let fields = [
        "principal",
        "tenant",
        "method",
        "path",
        "status",
        "request_id",
    ]
    .map(|name| &record[name]);

    assert_eq!(
        json!(fields),
        json!([
            "ann",
            "acme",
            "PATCH",
            "/201",
            201,
            last.header("x-request-id")
        ])
    );
    assert!(
        record["timestamp"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .is_ok()
    );
}

#[test]
fn a_sink_that_stops_reading_stalls_nothing_and_every_record_is_written_or_counted() {
    const REQUESTS: usize = 2600;
    let (site, backend) = (Site::new(), Backend::start());
    succeed(Command::new("mkfifo").arg(site.path("pipe")));
    let pipe = std::fs::File::options()
        .read(true)
        .write(true)
        .open(site.path("pipe"))
        .unwrap();
    let config = format!(
        r#"
        [log]
        access = false
        audit = "pipe"

        {OPEN}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let long = "x".repeat(2000);
    let (mut client, request) = (
        Wire::open(&gateway, ""),
        format!("POST /{long} HTTP/1.1\r\nHost: a\r\nUser-Agent: {long}\r\n\r\n"),
    );
    assert!((0..REQUESTS).all(|_| client.send(&request).reply().status == 200));

    let dropped = gateway.metric("log_dropped_total", &["audit"]) as usize;
    assert!(dropped > 0);

    let written = BufReader::new(pipe).lines().take(REQUESTS - dropped);
    assert!(
        written
            .map(Result::unwrap)
            .all(|line| serde_json::from_str::<Value>(&line).is_ok())
    );
    assert_eq!(
        gateway.logged(|line| line["message"] == "log lines were dropped")["count"],
        dropped
    );
}
