//! Which paths a route takes: lists, text around a parameter, and every way to write a byte.

use serde_json::json;

use crate::harness::*;

#[test]
fn an_ordinary_spelling_is_served_under_its_route_and_never_under_a_weaker_one() {
    let paths = ["/%24metadata", "/%40acme", "/%7Ebob", "/login;jsessionid=A"];
    let literals = r#"["/$metadata", "/@acme", "/~bob", "/login"]"#;
    let with_spellings = r#"[
        "/$metadata", "/%24metadata", "/@acme", "/%40acme", "/~bob", "/%7Ebob",
        "/login", "/login;jsessionid={session}",
    ]"#;
    let login = bearer(json!({ "sub": "ann" }));

    for (patterns, auth, others, anonymous, logged_in) in [
        (literals, "none", "", 200, 200),
        (literals, "none", OPEN, 200, 200),
        (literals, "users", OPEN, 401, 200),
        (literals, "users", GUARDED, 401, 200),
        // A backend that compares bytes would serve these from behind the guarded route.
        (literals, "none", GUARDED, 400, 400),
        (with_spellings, "none", GUARDED, 200, 200),
    ] {
        let (gateway, backend) = Gateway::start(&format!(
            r#"
            {JWT_AUTH}

            [[route]]
            name = "listed"
            match = {patterns}
            auth = "{auth}"

            {others}
            "#
        ));

        for path in paths {
            let statuses = [&[][..], &[&*login]].map(|headers| gateway.get(path, headers).status);
            assert_eq!(statuses, [anonymous, logged_in], "{path} {auth} {others}");
            if logged_in == 200 {
                assert_eq!(backend.last().uri(), path);
                assert_eq!(
                    gateway.logged(|line| line["path"] == path)["route"],
                    "listed"
                );
            }
        }
    }
}

#[test]
fn a_respelt_path_does_not_escape_any_demand_of_the_broader_route() {
    for demand in [
        r#"roles = "admin""#,
        r#"allow_ips = "10.0.0.0/8""#,
        r#"limits = "once""#,
        r#"max_body = "1B""#,
        r#"csrf = "origin""#,
        r#"tenant_match = { value = "path:name" }"#,
        r#"validate.path.properties.name.const = "a""#,
    ] {
        let (gateway, _backend) = Gateway::start(&format!(
            r#"
            {JWT_AUTH}

            [limit.once]
            by = "ip"
            rate = "1/h"

            [[route]]
            match = "/@me"
            auth = "users"

            [[route]]
            match = "/{{name}}"
            auth = "users"
            {demand}
            "#
        ));

        let login = bearer(json!({ "sub": "ann" }));
        let statuses = ["/@me", "/%40me"].map(|path| gateway.get(path, &[&login]).status);
        assert_eq!(statuses, [200, 400], "{demand}");
    }
}

#[test]
fn a_respelt_path_is_refused_if_a_partly_lenient_backend_finds_another_route_or_value() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        route = [
            {{ match = ["/files/{{id}}.json", "/files/index", "/files/{{*rest}}"] }},
            {{ match = "/files/{{id}}.xml", auth = "users" }},
            {{ match = "/orgs/@all/{{*rest}}", encoded_slashes = true }},
            {{ match = ["/orgs/{{org}}/admin", "/orgs/{{org}}/keys/new"], auth = "users" }},
            {{ match = "/items/{{id}}:view", validate.path.properties.id.const = "a" }},
        ]

        [defaults]
        auth = "none"

        {JWT_AUTH}
        "#
    ));

    for path in [
        "/files/a.json;v=1.xml",
        "/files/index;v=1.xml",
        "/files/index;v=1.XML",
        "/files/index;.XML",
        "/files//index;.xml",
        "/orgs/%40all/ADMIN",
        "/orgs/%40all//admin",
        "/orgs/@all;v=1/keys%2Fnew",
        "/items/a:view;v=unchecked:view",
        "/items/a:view;v=unchecked:VIEW",
    ] {
        assert_eq!(gateway.get(path, &[]).status, 400, "{path}");
    }
    assert!(backend.seen().is_empty());

    for path in [
        "/files/a.json;v=1",
        "/files/index;v=1",
        "/files/INDEX",
        "/orgs/@all/ADMIN",
        "/orgs/%40all/Members",
        "/orgs/%40all/a%2Fb",
        "/items/a:view;v=1",
    ] {
        assert_eq!(gateway.get(path, &[]).status, 200, "{path}");
    }
}

/// The status of a GET of exactly these bytes.
fn status_of(gateway: &Gateway, path: &[u8]) -> u16 {
    let mut stream = connect(&gateway.addresses[0]);
    let request = [b"GET ", path, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat();
    std::io::Write::write_all(stream.get_mut(), &request).unwrap();
    read_reply(&mut stream, false).status
}

#[test]
fn every_byte_in_a_parameter_is_forwarded_unless_it_could_change_the_path() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        route = [
            {{ match = "/plain/{{id}}" }},
            {{ match = "/typed/{{id}}.json" }},
            {{ match = "/moved/{{id}}", rewrite = "/v2/{{id}}/x" }},
            {{ match = "/lax/{{id}}", encoded_controls = true, encoded_slashes = true }},
            {{ match = "/{{*rest}}", auth = "users" }},
        ]

        [defaults]
        auth = "none"

        {JWT_AUTH}
        "#
    ));

    for (sent, forwarded) in [
        ("/plain/a*z", "/plain/a*z"),
        ("/typed/a*z.json", "/typed/a*z.json"),
        ("/moved/a*z", "/v2/a*z/x"),
        ("/lax/a*z", "/lax/a*z"),
    ] {
        let (before, after) = sent.split_once('*').unwrap();
        for byte in 0..=u8::MAX {
            // Some backends cut a segment at `;`, which takes its suffix away.
            let cuts = byte == b';' && sent.ends_with(".json");
            let escape = format!("%{byte:02X}");

            let is_refused = match byte {
                0 | 0xc0 | 0xc1 => true,
                1..=0x1f | 0x7f | b'/' | b'\\' => !sent.starts_with("/lax"),
                _ => cuts,
            };
            let status = gateway.get(&sent.replace('*', &escape), &[]).status;
            assert_eq!(
                status,
                if is_refused { 400 } else { 200 },
                "{sent} {escape}"
            );
            if !is_refused {
                assert_eq!(backend.last().uri().path(), forwarded.replace('*', &escape));
            }

            // These end the segment or the path, so they are in no parameter.
            if matches!(byte, b'/' | b'?' | b'#') {
                continue;
            }
            // What may not stand raw in a request line is escaped, and then judged as that escape.
            let is_escaped = byte.is_ascii_control() || b" \"<>`".contains(&byte);
            let is_refused = match byte {
                b'\n' | b'%' | b'\\' | 0x80.. => true,
                _ => is_refused,
            };
            let status = status_of(
                &gateway,
                &[before.as_bytes(), &[byte], after.as_bytes()].concat(),
            );
            assert_eq!(
                status,
                if is_refused { 400 } else { 200 },
                "{sent} raw {escape}"
            );
            if !is_refused {
                let raw = char::from(byte).to_string();
                let arrived = if is_escaped { &escape } else { &raw };
                assert_eq!(backend.last().uri().path(), forwarded.replace('*', arrived));
            }
        }
    }
}

#[test]
fn every_byte_in_a_literal_is_its_routes_whether_raw_or_escaped() {
    let can_be_in_a_literal =
        |byte: &u8| !byte.is_ascii_control() && !matches!(byte, b'/' | b'\\' | 0xc0 | 0xc1);
    let bytes: Vec<_> = (0..=u8::MAX).filter(can_be_in_a_literal).collect();
    let written = |byte: u8| match byte {
        b'"' | b'%' | b'*' | b'?' | b'#' | b'{' | b'}' | 0x80.. => format!("%{byte:02X}"),
        _ => char::from(byte).into(),
    };
    let patterns: Vec<_> = bytes
        .iter()
        .map(|byte| format!("/{byte}/a{}z", written(*byte)))
        .collect();

    for others in ["", OPEN] {
        let (gateway, _backend) = Gateway::start(&format!(
            r#"
            {JWT_AUTH}

            [[route]]
            name = "guarded"
            match = {patterns:?}
            auth = "users"

            {others}
            "#
        ));

        for byte in bytes.iter().copied() {
            // No client escapes a letter, so that is refused once a second route is in play.
            let is_doubtful = byte.is_ascii_alphanumeric() && !others.is_empty();
            for escape in [format!("%{byte:02X}"), format!("%{byte:02x}")] {
                let status = gateway.get(&format!("/{byte}/a{escape}z"), &[]).status;
                assert_eq!(status, if is_doubtful { 400 } else { 401 }, "{escape}");
            }

            if byte.is_ascii_graphic() && !b"%?#".contains(&byte) {
                let path = format!("/{byte}/a{}z", char::from(byte));
                assert_eq!(gateway.get(&path, &[]).status, 401, "{path}");
            }
        }
    }
}

#[test]
fn an_encoded_control_does_not_hide_a_route_or_a_dot_segment() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [[route]]
        match = "/files/admin"
        auth = "users"

        [[route]]
        match = "/files/{{*name}}"
        auth = "none"
        encoded_controls = true
        forward_headers = {{ X-Name = "path:name" }}
        "#
    ));

    assert_eq!(gateway.get("/files/a%0D%0Ab", &[]).status, 200);
    assert_eq!(backend.header("x-name").unwrap(), "a%0D%0Ab");

    for name in ["admin%0A", "ad%09min", "%1Fadmin", ".%0A./x", "a%00"] {
        assert_eq!(
            gateway.get(&format!("/files/{name}"), &[]).status,
            400,
            "{name}"
        );
    }
}

#[test]
fn text_around_a_parameter_picks_the_route_and_is_no_part_of_the_value() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        route = [
            {{ match = "/items/{{id}}" }},
            {{ match = "/items/{{id}}:archive", auth = "users" }},
            {{ match = ["/files/{{id}}.json", "/Products({{id}})"] }},
        ]

        [defaults]
        auth = "none"
        forward_headers = {{ X-Id = "path:id" }}

        {JWT_AUTH}
        "#
    ));

    for (path, id) in [
        ("/items/7:other", "7:other"),
        ("/files/a.b.json", "a.b"),
        ("/files/a.json;jsessionid=1", "a"),
        ("/Products('a%20b')", "'a b'"),
        ("/Products%287%29", "7"),
    ] {
        assert_eq!(gateway.get(path, &[]).status, 200, "{path}");
        assert_eq!(backend.last().uri(), path);
        assert_eq!(backend.header("x-id").unwrap(), id);
    }

    for (status, paths) in [
        (401, "/items/7:archive /items/7:archive/"),
        (
            400,
            "/items/7:ARCHIVE /items/7:archive. /items/7:archive;x /items/7%253Aarchive",
        ),
        (
            400,
            "/items/7%3Bx:archive;y /files/secret;.json /products(7)",
        ),
        (404, "/files/.json /files/a.xml /Products()"),
    ] {
        for path in paths.split(' ') {
            assert_eq!(gateway.get(path, &[]).status, status, "{path}");
        }
    }
}

#[test]
fn a_list_of_patterns_is_one_route() {
    let (gateway, _backend) = Gateway::start(
        r#"
        [limit.twice]
        by = "route"
        rate = "2/h"

        [[route]]
        match = ["GET /a", "POST /b/{id}"]
        auth = "none"
        limits = "twice"
        "#,
    );

    let statuses = ["GET /a", "POST /a", "POST /b/1", "GET /a"]
        .map(|request| gateway.send(request, &[], "").status);
    assert_eq!(statuses, [200, 405, 200, 429]);

    let series = [r#"route="GET /a, POST /b/{id}""#, r#"status="200""#];
    gateway.await_metric("requests_total", &series, 2.0);
    assert!(gateway.site.cli(&["check"]).1.contains("Routes: 1."));
}

#[test]
fn a_mistake_in_a_match_is_named_at_load() {
    let site = Site::new();
    for (patterns, expected) in [
        ("[]", "an empty list matches nothing"),
        (r#"["/a/{x}", "/a/{y}"]"#, "is in this list twice"),
        (r#"["/a", "/{x}.JSON"]"#, "this route ties with"),
        (r#"["/a", "b"]"#, "a path that starts with `/`"),
        (r#""/{name}.{type}""#, "more than one parameter"),
        (r#""/{*rest}.json""#, "stands alone"),
    ] {
        let config = format!(
            r#"
            route = [{{ match = "/{{name}}.json" }}, {{ match = {patterns} }}]

            [defaults]
            auth = "none"
            "#
        );
        site.configure(NOWHERE, &config);

        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(expected), "{output}");
    }
}
