//! HTTPS, CORS and CSRF.

use serde_json::json;

use crate::harness::*;

const ORIGIN: &str = "Origin: https://app.example.test";

#[test]
fn in_chromium_an_allowed_page_reads_refusals_and_a_foreign_form_is_refused() {
    let page = Backend::answering(|request| {
        let api = format!(
            "http://localhost:{}",
            request.uri().query().unwrap_or_default()
        );
        let html = format!(
            "<iframe name=sink></iframe><form method=post target=sink action={api}/form></form><script>
            document.forms[0].submit();
            const ask = async () => {{
                const reply = await fetch('{api}/data', {{ headers: {{ Authorization: 'Bearer x' }}, credentials: 'include' }});
                return `${{(await reply.json()).error.code}}:${{reply.headers.has('retry-after')}}`;
            }};
            (async () => document.title = [await ask(), await ask()].join())();
            </script>"
        );
        http::Response::builder()
            .header("content-type", "text/html")
            .body(html.into())
            .unwrap()
    });

    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [limit.once]
        by = "ip"
        rate = "1/h"

        [[route]]
        match = "POST /form"
        auth = "none"
        csrf = "browser"

        [[route]]
        match = "GET /data"
        auth = "users"
        limits = "once"
        cors = {{ origins = "{}", credentials = true }}
        "#,
        page.url
    ));

    let output = chromium(&gateway.site)
        .arg("--virtual-time-budget=20000")
        .arg(format!(
            "{}/?{}",
            page.url,
            gateway.addresses[0].rsplit(':').next().unwrap()
        ))
        .output()
        .unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);

    assert!(
        dom.contains("<title>unauthorized:false,rate_limited:true</title>"),
        "{dom}"
    );
    assert_eq!(
        gateway.logged(|line| line["path"] == "/form")["reason"],
        "csrf"
    );
    assert!(backend.seen().is_empty());
}

#[test]
fn a_redirect_to_https_escapes_raw_utf8_and_keeps_escapes_as_they_are() {
    let (gateway, _backend) = Gateway::start(&format!("{OPEN}\nhttps_redirect = true"));

    let reply = gateway.get("/caf\u{e9}/a%20b?q=\u{e9}", &[]);

    assert_eq!(
        reply.header("location").unwrap(),
        "https://localhost/caf%C3%A9/a%20b?q=%C3%A9"
    );
}

#[test]
fn plain_http_is_redirected_with_its_method_and_only_https_carries_hsts() {
    let (site, backend) = (
        Site::new(),
        Backend::answering(|_| respond(200, &[("x-frame-options", "SAMEORIGIN")], "")),
    );
    site.certify();
    let guards = r#"
        https_redirect = { port = 8443 }
        hsts = "max-age=60"
        security_headers = true
    "#;
    let config = format!(
        r#"
        {TLS}

        {PLAIN}

        {OPEN}
        {guards}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let plain = site.curl(&[
        "-d",
        "x",
        "-H",
        "Host: a.test:8080",
        "-H",
        "X-Forwarded-Proto: https",
        &format!("http://{}/p?q=1", gateway.addresses[1]),
    ]);
    let seen = json!([
        plain.status,
        plain.header("location"),
        plain.header("strict-transport-security")
    ]);

    assert_eq!(seen, json!([308, "https://a.test:8443/p?q=1", null]));
    assert!(backend.seen().is_empty());

    let secure = gateway.https("/", None, &[]);
    assert_eq!(
        [
            "strict-transport-security",
            "x-content-type-options",
            "x-frame-options",
            "content-security-policy"
        ]
        .map(|name| secure.header(name).unwrap()),
        [
            "max-age=60",
            "nosniff",
            "SAMEORIGIN",
            "frame-ancestors 'none'"
        ]
    );
}

#[test]
fn an_allowed_origin_can_read_every_error_and_gets_one_set_of_headers() {
    let (_held, dead) = refusing();
    let backend = Backend::answering(|_| {
        respond(
            200,
            &[
                ("access-control-allow-origin", "*"),
                ("access-control-max-age", "1"),
            ],
            "",
        )
    });
    let config = format!(
        r#"
        [[route]]
        match = "/200"

        [[route]]
        match = "/401"
        auth = "users"

        [[route]]
        match = "/413"
        max_body = "1B"

        [[route]]
        match = "/429"
        limits = "l"

        [[route]]
        match = "/502"
        upstream = "dead"

        {JWT_AUTH}

        [upstream.dead]
        servers = "{dead}"

        [limit.l]
        by = "ip"
        rate = "1/h"

        [defaults]
        auth = "none"
        cors.origins = "https://app.example.test"
        cors.credentials = true
        cors.expose = "X-Total"
        "#
    );
    let gateway = Site::new().start(&backend.url, &config);

    gateway.get("/429", &[]);
    for status in [200, 401, 404, 413, 429, 502] {
        let reply = gateway.send(&format!("POST /{status}"), &[ORIGIN], "ab");
        let seen = ["allow-origin", "allow-credentials", "max-age"]
            .map(|name| reply.header(&format!("access-control-{name}")));
        assert_eq!(
            json!([reply.status, seen, reply.header("vary")]),
            json!([status, ["https://app.example.test", "true", null], "Origin"])
        );
        let exposed = reply.header("access-control-expose-headers").unwrap();
        assert!(
            ["x-total", "x-request-id", "retry-after"]
                .iter()
                .all(|name| exposed.contains(name))
        );
    }

    let foreign = gateway.get("/200", &["Origin: https://other.test"]);
    assert_eq!(
        (
            foreign.status,
            foreign.header("access-control-allow-origin")
        ),
        (200, None)
    );
}

#[test]
fn a_preflight_needs_a_listed_origin_and_no_credential_and_a_plain_options_is_routed() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [[route]]
        match = "POST /"
        auth = "users"
        cors.origins = ["https://*.example.test", "http://localhost:3000"]
        cors.max_age = "1h"
        "#
    ));

    let preflight = |origin: &str| {
        let asking = [
            "Access-Control-Request-Method: POST",
            "Access-Control-Request-Headers: x-a,x-b",
        ];
        gateway.send(
            "OPTIONS /",
            &[asking[0], asking[1], &format!("Origin: {origin}")],
            "",
        )
    };

    for origin in [
        "https://app.example.test",
        "https://a.b.example.test",
        "http://localhost:3000",
    ] {
        let reply = preflight(origin);
        let seen = ["allow-origin", "allow-methods", "allow-headers", "max-age"]
            .map(|name| reply.header(&format!("access-control-{name}")));
        assert_eq!(
            json!([reply.status, seen]),
            json!([204, [origin, "POST", "x-a, x-b", "3600"]])
        );
    }

    for origin in [
        "https://app.example.test.other.test",
        "null",
        "https://example.test",
        "https://badexample.test",
        "http://app.example.test",
        "https://app.example.test:8443",
        "https://other.test/.example.test",
        "http://localhost:30000",
    ] {
        let reply = preflight(origin);
        assert_eq!(
            (reply.status, reply.header("access-control-allow-origin")),
            (403, None),
            "{origin}"
        );
    }

    assert_eq!(gateway.send("OPTIONS /", &[ORIGIN], "").status, 405);
    assert!(backend.seen().is_empty());
}

#[test]
fn any_origin_with_credentials_is_a_config_fault() {
    let site = Site::new();
    let config = format!(
        r#"
        {OPEN}
        cors = {{ origins = "*", credentials = true }}
        "#
    );
    site.configure(NOWHERE, &config);
    let (status, output) = site.cli(&["check"]);

    assert!(
        status == 1 && output.contains("would let any site act as a signed-in user"),
        "{output}"
    );
}

#[test]
fn the_csrf_modes_differ_on_a_missing_origin_and_both_guard_websockets() {
    let routes = ["browser", "origin"].map(|mode| {
        format!(
            r#"
            [[route]]
            match = "/{mode}"
            auth = "none"
            csrf = "{mode}"
            "#
        )
    });
    let (gateway, _backend) = Gateway::start(&routes.concat());

    for (method, headers, statuses) in [
        ("POST", &[][..], [200, 403]),
        ("POST", &[ORIGIN], [200, 200]),
        ("POST", &[ORIGIN, "Sec-Fetch-Site: same-site"], [403, 200]),
        ("DELETE", &["Origin: null"], [403, 403]),
        (
            "POST",
            &["Origin: https://app.example.test:8443"],
            [403, 403],
        ),
        ("POST", &[ORIGIN, "Origin: https://other.test"], [403, 403]),
        ("GET", &["Origin: https://other.test"], [200, 200]),
        (
            "GET",
            &[
                "Origin: https://other.test",
                "Upgrade: websocket",
                "Connection: Upgrade",
            ],
            [403, 403],
        ),
    ] {
        let send = |mode| {
            gateway
                .send(
                    &format!("{method} /{mode}"),
                    &[headers, &["Host: app.example.test:443"]].concat(),
                    "",
                )
                .status
        };
        assert_eq!(
            ["browser", "origin"].map(send),
            statuses,
            "{method} {headers:?}"
        );
    }
}
