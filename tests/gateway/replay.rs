//! `portcullis replay`.

use std::fs::File;

use serde_json::{Value, json};

use crate::harness::*;
use crate::logs::{await_screen, on_terminal};

/// The report, and each of its rows as "COUNT ROUTE CALLER REASON", sorted.
fn replay(site: &Site, config: &str) -> (Value, Vec<String>) {
    site.configure(NOWHERE, config);
    let (status, output) = site.cli(&["replay", "log", "--json"]);
    let report: Value = serde_json::from_str(&output).expect(&output);

    let rows = report["refused"].as_array().unwrap().iter().map(|row| {
        let caller = row["principal"].as_str().or(row["ip"].as_str());
        let [route, reason] = ["route", "reason"].map(|key| row[key].as_str().unwrap());
        format!(
            "{} {route} {} {reason}",
            row["count"],
            caller.unwrap_or("others")
        )
    });
    let mut rows = Vec::from_iter(rows);
    rows.sort();
    assert_eq!(status, i32::from(!rows.is_empty()));
    (report, rows)
}

/// An access line of a request that ended this many milliseconds into 2027.
fn line(ended: u64, fields: Value) -> String {
    let (minute, second, milli) = (ended / 60_000, ended / 1000 % 60, ended % 1000);
    let usual = json!({
        "timestamp": format!("2027-01-01T00:{minute:02}:{second:02}.{milli:03}Z"),
        "channel": "api", "message": "request", "request_id": "a", "method": "GET", "path": "/",
        "route": "all", "status": 200, "latency_ms": 0.5, "ip": "192.0.2.1"
    });
    format!("{}\n", with(&usual, fields))
}

#[test]
fn a_log_in_another_format_does_not_pass() {
    let site = Site::new();
    site.write("log", "");
    assert_eq!(replay(&site, OPEN).0["requests"], 0);

    site.write("log", "192.0.2.1 - - \"GET / HTTP/1.1\" 200 5\n");
    let (status, output) = site.cli(&["replay", "log"]);
    assert_eq!(status, 1);
    assert!(output.contains("no access lines in JSON"), "{output}");
}

#[test]
fn real_traffic_passes_its_own_config_and_shows_whom_a_change_refuses() {
    let config = format!(
        r#"
        [server]
        state_dir = "state"
        {KEY_AUTH}
        {JWT_AUTH}
        tenant = "claim:org"
        roles = "claim:role"
        scopes = "claim:scope"

        [limit]
        flood = {{ by = "ip", rate = "100/s", burst = 1 }}
        header = {{ by = "header:X-Id", rate = "1/h" }}
        each = {{ by = "principal", quota = "9/month" }}

        [[route]]
        name = "posts"
        match = "/{{org}}/posts"
        host = "*.example.com"
        auth = "users"
        roles = ["member", "admin"]
        scopes = "read"
        limits = "each"
        tenant_match = {{ value = "path:org" }}
        cors = {{ origins = "https://app.example.com" }}

        [[route]]
        name = "opaque"
        match = "POST /opaque"
        auth = {{ all = ["keys", "users"] }}
        limits = "header"
        csrf = "browser"
        tenant_match = {{ value = "query:org" }}
        validate.body = {{ type = "object", required = ["a"] }}
        upstream = {{ by = "header:X-Id", choices = {{ 1 = "api", 2 = "api" }} }}

        [[route]]
        name = "trial"
        match = "/trial"
        auth = "users"
        roles = "admin"
        shadow = true

        [[route]]
        name = "flood"
        match = "/flood"
        auth = "none"
        limits = "flood"
        "#
    );
    let (site, backend) = (Site::new(), Backend::start());
    site.write("keys.toml", key_entry("ci", "a-key"));
    let mut gateway = site.start(&backend.url, &config);

    let login =
        |name, role| bearer(json!({ "sub": name, "org": "acme", "role": role, "scope": "read" }));
    let (ann, bob, host) = (
        login("ann", "admin"),
        login("bob", "member"),
        "Host: a.example.com",
    );
    for (caller, status) in [
        (&ann, 200),
        (&ann, 200),
        (&bob, 200),
        (&login("eve", "x"), 403),
    ] {
        assert_eq!(gateway.get("/acme/posts", &[caller, host]).status, status);
    }
    let preflight = [
        host,
        "Origin: https://app.example.com",
        "Access-Control-Request-Method: GET",
    ];
    assert_eq!(
        gateway.send("OPTIONS /acme/posts", &preflight, "").status,
        204
    );
    for id in ["X-Id: 1", "X-Id: 2"] {
        let headers = [
            &ann,
            "X-Api-Key: a-key",
            id,
            JSON,
            "Sec-Fetch-Site: same-origin",
        ];
        assert_eq!(
            gateway
                .send("POST /opaque?org=acme", &headers, r#"{"a":1}"#)
                .status,
            200
        );
    }
    assert_eq!(gateway.get("/trial", &[&bob]).status, 200);
    for _ in 0..300 {
        gateway.get("/flood", &[]);
    }
    stop(&mut gateway);
    site.write("log", gateway.output());
    std::fs::remove_dir_all(site.path("state")).unwrap();

    let (report, rows) = replay(&site, &config);
    assert_eq!(
        (&report["requests"], rows.len()),
        (&json!(308), 0),
        "{report}"
    );
    let left_out = report["not_judged"].to_string();
    for check in [
        "validate",
        "csrf",
        "limit.header",
        "tenant_match",
        "upstream",
        "signatures",
    ] {
        assert!(left_out.contains(check), "{left_out}");
    }

    for (from, to, expected) in [
        (
            r#"["member", "admin"]"#,
            r#""admin""#,
            &["1 posts bob missing_role"][..],
        ),
        ("9/month", "1/month", &["1 posts ann quota_exceeded"]),
        ("shadow = true", "", &["1 trial bob missing_role"]),
        (
            "POST /opaque",
            "PUT /opaque",
            &["2 opaque ann wrong_method"],
        ),
        (
            "\"read\"",
            "\"write\"",
            &["1 posts bob missing_scope", "2 posts ann missing_scope"],
        ),
        (
            "*.example.com",
            "example.com",
            &["1 posts bob no_route", "2 posts ann no_route"],
        ),
    ] {
        assert_eq!(replay(&site, &config.replace(from, to)).1, expected);
    }
    assert!(!site.path("state").exists());
}

#[test]
fn limits_go_by_the_starts_of_requests_and_begin_afresh_at_a_restart() {
    let site = Site::new();
    let limited = |limit: &str| {
        let config =
            format!("[limit.a]\nby = \"ip\"\n{limit}\n{OPEN}limits = \"a\"\nname = \"all\"");
        replay(&site, &config).1
    };
    let restart = line(31_000, json!({ "channel": "system", "message": "started" }));
    let log = [
        line(10_000, json!({})),
        line(20_000, json!({})),
        line(20_100, json!({ "latency_ms": 20_000 })),
        line(20_200, json!({ "status": 429, "reason": "rate_exceeded" })),
        line(30_000, json!({})),
        line(
            30_500,
            json!({ "route": null, "path": "/.well-known/acme-challenge/a" }),
        ),
        restart,
        line(32_000, json!({})),
    ];
    site.write("log", log.concat());

    assert_eq!(limited("rate = \"1/9s\""), [""; 0]);
    assert_eq!(
        limited("rate = \"1/15s\""),
        ["2 all 192.0.2.1 rate_exceeded"]
    );
    assert_eq!(limited("concurrent = 2"), [""; 0]);
    assert_eq!(
        limited("concurrent = 1"),
        ["2 all 192.0.2.1 concurrency_exceeded"]
    );
}

#[test]
fn a_first_release_log_is_read_from_gzip_members_among_foreign_lines() {
    let site = Site::new();
    let ann = json!({ "auth": "users", "principal": "ann\u{1b}[2J" });
    let foreign = [
        &b"\xff\xfe\n[1]\n{\"channel\":7}\n"[..],
        &[b'x'; 600_000],
        b"\n",
    ]
    .concat();
    let members = [
        line(1, ann.clone()).as_bytes(),
        &foreign,
        line(2, ann).as_bytes(),
    ]
    .map(gzip);
    site.write("log", members.concat());

    let config = format!(
        "{JWT_AUTH}{GUARDED}name = \"all\"\nhost = \"*.a.test\"\nroles = \"admin\"\nscopes = \"a\"\n"
    );
    let (report, rows) = replay(&site, &config);
    assert_eq!(
        json!([report["requests"], report["skipped_lines"], rows]),
        json!([2, 4, []])
    );
    assert!(report["not_judged"].to_string().contains("roles"));

    site.configure(NOWHERE, &format!("{config}deny_ips = \"192.0.2.0/24\""));
    let mut piped = site.command(&["replay", "-"]);
    let output = piped
        .stdin(File::open(site.path("log")).unwrap())
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains(r"users:ann\u{1b}[2J  ip_denied"), "{text}");
    assert_eq!((output.status.code(), output.stderr.len()), (Some(1), 0));

    let _replay = on_terminal(&site, &["replay", "log"], "");
    assert!(await_screen(&site, "would now be refused").contains('%'));

    site.write("cut", &members.concat()[..60]);
    let (status, output) = site.cli(&["replay", "cut"]);
    assert!(
        status == 1 && output.contains("cannot read cut"),
        "{output}"
    );
}

#[test]
fn a_log_may_be_in_utf16() {
    let site = Site::new();
    // Long enough to be read in several parts, some of which end within a character.
    let name = "🦀".repeat(500);
    let lines = line(1, json!({ "auth": "users", "principal": name })).repeat(600);
    let text = format!("\u{feff}{}", lines.replace('\n', "\r\n"));
    let [little, big] = [u16::to_le_bytes, u16::to_be_bytes]
        .map(|order| Vec::from_iter(text.encode_utf16().flat_map(order)));

    let config = format!("{JWT_AUTH}{GUARDED}name = \"all\"\ndeny_ips = \"192.0.2.0/24\"");
    site.write("log", &lines);
    let expected = replay(&site, &config);
    assert_eq!(expected.0["newly_refused"], 600);

    for log in [gzip(&little), little, big] {
        site.write("log", log);
        assert_eq!(replay(&site, &config), expected);
    }
}

#[test]
fn the_report_has_a_bound_and_still_counts_everyone() {
    let site = Site::new();
    let from = |n: u64| json!({ "ip": format!("10.0.{}.{}", n / 256, n % 256) });
    site.write(
        "log",
        String::from_iter((0..10_050).map(|n| line(n + 1, from(n)))),
    );

    let (report, rows) = replay(&site, &format!("{JWT_AUTH}{GUARDED}name = \"all\""));
    assert_eq!(
        (&report["newly_refused"], rows.len()),
        (&json!(10_050), 10_001)
    );
    assert_eq!(rows[10_000], "50 all others no_credential");
}
