//! Who answers a request: the gateway itself, or an upstream chosen by a source or by weight.

use serde_json::json;

use crate::harness::*;

#[test]
fn a_fixed_answer_is_text_json_or_a_file_and_needs_no_upstream() {
    let site = Site::new();
    site.write("logo.png", b"\x89PNG\r\n\0");
    site.write(
        "gateway.toml",
        format!(
            r#"
            route = [
                {{ match = "/text", respond.body = "héllo" }},
                {{ match = "/json", respond.body = {{ file = "a", on = 2026-01-02, n = [1, 2.5] }} }},
                {{ match = "/logo", respond.body.file = "logo.png" }},
                {{ match = "/none", respond.status = 204 }},
                {{ match = "/old", respond = {{ status = 301, headers.Location = "/text" }} }},
                {{ match = "/csv", respond = {{ status = 410, body = "a,b", headers.Content-Type = "text/csv" }} }},
            ]
            server.admin = "127.0.0.1:0"
            defaults.auth = "none"
            {PLAIN}
            "#
        ),
    );
    let gateway = site.launch(&mut site.command(&["run"]));

    let json = br#"{"file":"a","on":"2026-01-02","n":[1,2.5]}"#;
    for (path, status, content_type, body) in [
        (
            "/text",
            200,
            Some("text/plain; charset=utf-8"),
            "héllo".as_bytes(),
        ),
        ("/json", 200, Some("application/json"), json),
        ("/logo", 200, Some("image/png"), b"\x89PNG\r\n\0"),
        ("/none", 204, None, b""),
        ("/old", 301, None, b""),
        ("/csv", 410, Some("text/csv"), b"a,b"),
    ] {
        let url = format!("http://{}{path}", gateway.addresses[0]);
        let length = (status != 204).then(|| body.len().to_string());

        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let reply = site.curl(&[version, &url]);
            assert_eq!((reply.status, &*reply.body), (status, body), "{path}");
            assert_eq!(reply.header("content-type").as_deref(), content_type);
            assert_eq!(reply.header("content-length"), length);
        }
    }
    assert_eq!(
        gateway.get("/old", &[]).header("location").unwrap(),
        "/text"
    );

    // Nothing follows the head of a HEAD's answer, so the connection serves on.
    let mut stream = connect(&gateway.addresses[0]);
    let requests = ["HEAD /text", "GET /none", "GET /text"]
        .map(|request| format!("{request} HTTP/1.1\r\nHost: a\r\n\r\n"));
    std::io::Write::write_all(stream.get_mut(), requests.concat().as_bytes()).unwrap();
    assert_eq!(
        read_reply(&mut stream, true)
            .header("content-length")
            .unwrap(),
        "6"
    );
    assert_eq!(read_reply(&mut stream, false).status, 204);
    assert_eq!(read_reply(&mut stream, false).text(), "héllo");

    site.write("logo.png", "other");
    assert!(gateway.reload());
    assert_eq!(gateway.get("/logo", &[]).text(), "other");
}

#[test]
fn a_fixed_answer_comes_after_every_check() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        roles = "claim:role"

        [limit.twice]
        by = "principal"
        rate = "2/h"

        [[route]]
        name = "fixed"
        match = "/"
        auth = "users"
        roles = "admin"
        limits = "twice"
        validate.query.required = ["q"]
        security_headers = true
        respond.body = "for admins"
        "#
    ));
    let admin = bearer(json!({ "sub": "ann", "role": "admin" }));

    assert_eq!(gateway.get("/?q=1", &[]).status, 401);
    assert_eq!(
        gateway
            .get("/?q=1", &[&bearer(json!({ "sub": "bob" }))])
            .status,
        403
    );
    assert_eq!(gateway.get("/", &[&admin]).status, 422);

    let reply = gateway.get("/?q=1", &[&admin]);
    assert_eq!(reply.text(), "for admins");
    assert_eq!(reply.header("x-content-type-options").unwrap(), "nosniff");
    assert_eq!(gateway.get("/?q=1", &[&admin]).status, 429);

    let line = gateway.logged(|line| line["status"] == 200);
    assert_eq!(
        (&line["principal"], &line["upstream"]),
        (&json!("ann"), &json!(null))
    );
    assert_eq!(gateway.metric("requests_total", &["fixed", "200"]), 1.0);
    assert!(backend.seen().is_empty());
}

#[test]
fn a_fixed_answer_uses_up_a_single_use_credential() {
    let (gateway, _backend) = Gateway::start(
        r#"
        [auth.nostr]
        type = "nip98"
        origins = "https://a.test"
        single_use = true

        [[route]]
        match = "/"
        auth = "nostr"
        respond.body = "once"
        "#,
    );

    let event = Nostr::new().event(27235, 0, &[["u", "https://a.test/"], ["method", "GET"]]);
    let encoded = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, event.to_string());
    let header = format!("Authorization: Nostr {encoded}");
    assert_eq!(
        [(); 2].map(|()| gateway.verdict(&header)),
        ["admitted", "replayed"]
    );
}

#[test]
fn the_nearer_of_respond_and_upstream_wins() {
    let (gateway, _backend) = Gateway::start(
        r#"
        route = [
            { match = "/v1/a" },
            { match = "/b", policy = "closed" },
            { match = "/v1/c", policy = "closed", upstream = "api" },
            { match = "/d", policy = "closed", respond.body = "own" },
        ]

        [defaults]
        auth = "none"
        strip_prefix = "/v1"

        [policy.closed]
        respond = { status = 503, body = "closed" }
        "#,
    );

    let bodies = ["/v1/a", "/b", "/v1/c", "/d"].map(|path| gateway.get(path, &[]).text());
    assert_eq!(bodies, ["ok", "closed", "ok", "own"]);

    let site = &gateway.site;
    assert!(site.cli(&["check"]).1.contains("responds 503"));
    for (body, status) in [("closed", 0), ("open", 1)] {
        let expect = format!("{{ status = 503, upstream = '', body = '{body}' }}");
        site.write(
            "tests.toml",
            format!("[[test]]\nname = 'a'\nrequest = 'GET /b'\nexpect = {expect}"),
        );
        assert_eq!(site.cli(&["test", "tests.toml"]).0, status);
    }
}

/// A gateway whose upstreams `api`, `canary` and `spare` each answer with their own name.
fn with_upstreams(route_keys: &str) -> (Gateway, [Backend; 3]) {
    let names = ["api", "canary", "spare"];
    let backends = names.map(|name| Backend::answering(move |_| respond(200, &[], name)));

    let mut config = format!("{JWT_AUTH}\n[[route]]\nmatch = '/{{zone}}'\n{route_keys}\n");
    for (name, backend) in names.iter().zip(&backends) {
        config += &format!("[upstream.{name}]\nservers = '{}'\n", backend.url);
    }
    (Site::new().start(NOWHERE, &config), backends)
}

#[test]
fn any_source_can_choose_the_upstream_and_no_check_depends_on_it() {
    let login = bearer(json!({ "sub": "ann", "zone": "eu" }));
    let other = bearer(json!({ "sub": "bob" }));

    for source in [
        "header:X-Zone",
        "cookie:zone",
        "query:zone",
        "path:zone",
        "body:/zone",
        "claim:zone",
    ] {
        let (gateway, backends) = with_upstreams(&format!(
            "auth = 'users'\nupstream = {{ by = '{source}', choices.eu = 'canary', default = 'api' }}"
        ));
        let send = |login: &str| {
            let headers = [login, "X-Zone: eu", "Cookie: zone=eu", JSON];
            gateway.send("POST /eu?zone=eu", &headers, r#"{"zone":"eu"}"#)
        };

        assert_eq!(send("X-No: login").status, 401, "{source}");
        assert_eq!(send(&login).text(), "canary", "{source}");
        assert_eq!(backends[1].last().body(), r#"{"zone":"eu"}"#);
        assert_eq!(gateway.get("/us", &[&other]).text(), "api", "{source}");

        assert_eq!(
            gateway.logged(|line| line["upstream"] == "canary")["path"],
            "/eu"
        );
        assert_eq!(
            gateway.metric("upstream_duration_seconds_count", &["canary"]),
            1.0
        );
    }
}

#[test]
fn a_value_that_is_unclear_or_has_no_upstream_is_refused() {
    let (gateway, _backends) =
        with_upstreams("auth = 'none'\nupstream = { by = 'header:X-Zone', choices.eu = 'canary' }");

    assert_eq!(gateway.get("/a", &["X-Zone: us"]).status, 404);
    assert_eq!(gateway.get("/a", &["X-Zone: eu", "X-Zone: us"]).status, 400);

    let (_, explained) = gateway
        .site
        .cli(&["explain", "GET", "/a", "-H", "X-Zone: eu"]);
    assert!(
        explained.contains("canary, as header:x-zone is"),
        "{explained}"
    );
    let (_, checked) = gateway.site.cli(&["check"]);
    assert!(checked.contains("unused:upstream.spare"), "{checked}");
    assert!(!checked.contains("unused:upstream.canary"), "{checked}");
}

#[test]
fn a_split_follows_its_weights_in_every_run_of_requests() {
    let (gateway, _backends) =
        with_upstreams("auth = 'none'\nupstream.split = { api = 90, canary = 10, spare = 0 }");

    let answers: Vec<_> = (0..200).map(|_| gateway.get("/a", &[]).text()).collect();
    for run in answers.windows(100) {
        let count = |name: &str| run.iter().filter(|answer| *answer == name).count();
        assert!((8..=12).contains(&count("canary")) && count("spare") == 0);
    }

    let (_, checked) = gateway.site.cli(&["check"]);
    assert!(
        checked.contains("api 90 : canary 10 : spare 0"),
        "{checked}"
    );
    assert!(!checked.contains("unused:upstream"), "{checked}");
}

#[test]
fn a_sticky_caller_stays_on_every_gateway_and_moves_only_to_a_growing_share() {
    let on_canary = |weights: &str| {
        let (gateway, _backends) = with_upstreams(&format!(
            "auth = 'none'\nupstream = {{ split = {{ {weights} }}, sticky = 'cookie:user' }}"
        ));
        let without_cookie = [(); 20].map(|()| gateway.get("/a", &[]).text());
        assert!(without_cookie.iter().all(|name| *name == without_cookie[0]));

        let is_on_canary =
            |user: &u32| gateway.get("/a", &[&format!("Cookie: user={user}")]).text() == "canary";
        Vec::from_iter((0..100).filter(is_on_canary))
    };

    // Worked out apart from the gateway. A release that changes it moves people between upstreams.
    let tenth = on_canary("api = 90, canary = 10");
    assert_eq!(tenth, [8, 11, 13, 24, 26, 28, 54, 73, 80, 87]);
    assert_eq!(on_canary("canary = 1, api = 9"), tenth);

    let half = on_canary("api = 50, canary = 50");
    assert!((35..=65).contains(&half.len()) && tenth.iter().all(|user| half.contains(user)));
}

#[test]
fn a_mistake_in_respond_or_upstream_is_named_at_load_with_its_mend() {
    let site = Site::new();
    for (keys, expected) in [
        ("respond = {}\nupstream = 'api'", "keep one"),
        ("respond.status = 101", "from 200 to 599"),
        ("respond.status = 304", "other than 304"),
        (
            "respond = { status = 204, body = 'a' }",
            "a 204 has no body",
        ),
        ("respond.body = 1", "write text in quotes"),
        ("respond.body.n = nan", "JSON has no"),
        ("respond.body.file = 'missing.html'", "cannot read"),
        ("respond.headers.Content-Length = '1'", "remove this header"),
        ("respond.headers.X-A = \"a\\nb\"", "cannot hold line breaks"),
        ("upstream.by = 'ip'", "{ by, choices, default }"),
        (
            "upstream = { split.api = 1, default = 'api' }",
            "{ split, sticky }",
        ),
        (
            "upstream = { by_tenant.a = 'api', sticky = 'ip' }",
            "{ split, sticky }",
        ),
        ("upstream.split.api = 0", "give each a weight"),
        ("upstream.split.apy = 1", "`api`"),
        ("upstream = { by = 'ip', choices.a = 'apy' }", "`api`"),
        (
            "upstream = { by = 'path:zone', choices.a = 'api' }",
            "unknown path parameter",
        ),
    ] {
        site.configure(NOWHERE, &format!("{OPEN}{keys}\n"));

        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(expected), "{keys}: {output}");
    }
}
