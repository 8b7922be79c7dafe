use super::*;

const SECURE: &str = "X-Forwarded-Proto: https";
const ID: &str = "0123456789abcdef0123456789abcdef";

fn start() -> App {
    App::start(
        "console-and-api",
        &Site::new(),
        backend(),
        &[],
        str::to_owned,
    )
}

fn backend() -> Backend {
    Backend::answering(|request| {
        match (request.method().as_str(), request.uri().path()) {
            ("GET", "/gateway/share") => {
                return page(200, "<link rel=stylesheet href=/css/styles.css>Share");
            }
            ("POST", "/gateway/share") => return page(422, "Name a post"),
            (_, "/css/styles.css") => {
                return respond(200, &[("content-type", "text/css")], "body { order: 7 }");
            }
            (_, "/api/auth/wrong") => {
                return respond(401, &[("www-authenticate", "Basic realm=app")], "");
            }
            _ => {}
        }

        let mut response = business(
            request,
            json!({
                "error": { "code": "key_rotated", "message": "It is old", "details": { "at": 1 } },
            }),
        );
        response
            .headers_mut()
            .insert("x-csrf-value", "next".try_into().unwrap());
        response
    })
}

impl App {
    /// `kind` is "owner" or "key".
    fn login(&self, kind: &str, changes: Value) -> String {
        let surface = if kind == "owner" { "console" } else { "api" };
        let claims = json!({
            "iss": "https://example.com",
            "aud": format!("https://example.com/{surface}"),
            "typ": kind,
            format!("{kind}_id"): ID,
            "roles": ["author"],
            "permissions": ["posts:read", "posts:create"],
        });
        self.signer.bearer(with(&claims, changes))
    }

    /// As the load balancer sends it.
    fn send(&self, request: &str, headers: &[&str], body: &str) -> Reply {
        self.gateway.send(
            request,
            &[headers, &[SECURE, "Host: example.com"]].concat(),
            body,
        )
    }

    /// Sends requests until one is limited: how many passed, and the refusal.
    fn exhaust(&self, request: &str, headers: &[&str]) -> (usize, Reply) {
        (0..1000)
            .map(|_| self.send(request, headers, ""))
            .enumerate()
            .find(|(_, reply)| reply.status == 429)
            .unwrap()
    }
}

#[test]
fn each_surface_takes_its_own_token_and_fails_in_its_own_format() {
    let app = start();
    let callers = [
        "A: b".into(),
        app.login("owner", json!({})),
        app.login("key", json!({})),
    ];
    let public = [
        "GET /health",
        "GET /.well-known/jwks.json",
        "POST /api/auth/exchange",
        "POST /console/owners",
        "POST /console/login",
    ];
    let pages = [
        "GET /",
        "GET /console/register",
        "POST /console/register",
        "GET /console/login",
        "GET /gateway/posts/1",
        "GET /js/app.js",
        "GET /favicon.ico",
    ];

    for (requests, statuses, refusal) in [
        (&public[..], [200, 200, 200], ""),
        (&pages, [200, 200, 200], ""),
        (
            &["GET /console/dashboard", "POST /console/dashboard"],
            [401, 200, 401],
            "text/html; charset=utf-8",
        ),
        (
            &["GET /console/keys", "GET /console/owners"],
            [401, 200, 401],
            "application/json",
        ),
        (
            &["GET /api/feed", "GET /api/posts"],
            [401, 401, 200],
            "application/json",
        ),
    ] {
        for request in requests {
            let replies = callers
                .each_ref()
                .map(|caller| app.send(request, &[caller], ""));
            assert_eq!(
                replies.each_ref().map(|reply| reply.status),
                statuses,
                "{request}"
            );
            for reply in replies {
                match reply.status {
                    200 => assert_intact(&reply),
                    _ => assert_eq!(reply.header("content-type").unwrap(), refusal),
                }
            }
        }
    }

    let identity = ["x-principal-id", "x-principal-roles", "x-principal-scopes"]
        .map(|name| app.backend.header(name).unwrap());
    assert_eq!(identity, [ID, "author", "posts:read posts:create"]);

    let reply = app.send("GET /api/feed?fail=409", &[&callers[2]], "");
    let error = json!({
        "code": "key_rotated",
        "message": "It is old",
        "details": { "at": 1 },
        "request_id": reply.header("x-request-id"),
    });
    assert_eq!(reply.json(), json!({ "error": error }));

    // From another address, as the first has spent its logins.
    let client = "X-Forwarded-For: 192.0.2.1";
    for request in public.iter().chain(&pages) {
        assert_no_forged_identity(&app.backend, &[], |forged| {
            app.send(request, &[forged, &[client]].concat(), "")
        });
    }

    let reply = app.send("POST /console/login?fail=409", &[client, JSON], "{}");
    assert_eq!(
        reply.json()["error"]["request_id"],
        reply.header("x-request-id").unwrap()
    );
}

#[test]
fn basic_credentials_on_a_public_endpoint_are_the_apps_to_judge() {
    let app = start();
    for header in [
        &*basic("apub_1:secret"),
        "Authorization: ApiKey apub_1:secret",
    ] {
        assert_intact(&app.send("POST /api/auth/exchange", &[header], ""));
        assert_eq!(
            app.backend.header("authorization").as_deref(),
            header.strip_prefix("Authorization: ")
        );
        assert_eq!(app.send("GET /api/feed", &[header], "").status, 401);
    }

    let reply = app.send("POST /api/auth/wrong", &[&basic("apub_1:guess")], "");
    assert_eq!(
        (reply.status, reply.header("www-authenticate").unwrap()),
        (401, "Basic realm=app".into())
    );
}

#[test]
fn tokens_are_held_to_their_claims_with_ten_seconds_of_leeway() {
    let app = start();
    for (claim, offset, status) in [
        ("exp", -2, 200),
        ("exp", -11, 401),
        ("nbf", 9, 200),
        ("nbf", 30, 401),
    ] {
        let login = app.login("key", json!({ claim: now() as i64 + offset }));
        assert_eq!(
            app.send("GET /api/feed", &[&login], "").status,
            status,
            "{claim} {offset}"
        );
    }

    for (request, kind, audience) in [
        ("GET /api/feed", "key", "https://example.com/console"),
        ("GET /console/keys", "owner", "https://example.com/api"),
        ("GET /console/dashboard", "owner", "https://example.com/api"),
    ] {
        let reply = app.send(request, &[&app.login(kind, json!({ "aud": audience }))], "");
        assert_eq!(app.gateway.reason(&reply), "wrong_audience", "{request}");
    }

    for claim in ["iss", "aud", "typ"] {
        assert_eq!(
            app.send(
                "GET /api/feed",
                &[&app.login("key", json!({ claim: "other" }))],
                ""
            )
            .status,
            401
        );
    }
}

#[test]
fn plain_http_is_redirected_and_preflights_need_no_token() {
    let app = start();
    let url = format!("http://{}/console/owners?a=b", app.gateway.addresses[0]);
    let untrusted = app.gateway.site.curl(&[
        "--interface",
        "127.0.0.2",
        "-H",
        SECURE,
        "-H",
        "Host: example.com",
        "-d",
        "x",
        &url,
    ]);

    for reply in [
        untrusted,
        app.gateway
            .send("POST /console/owners?a=b", &["Host: example.com"], "x"),
    ] {
        assert_eq!(
            (reply.status, reply.header("location").unwrap()),
            (308, "https://example.com/console/owners?a=b".into())
        );
    }

    let reply = app.send(
        "OPTIONS /api/posts",
        &[
            "Origin: https://example.com",
            "Access-Control-Request-Method: POST",
        ],
        "",
    );
    assert_eq!(reply.status, 204);
    assert_eq!(
        reply.header("strict-transport-security").unwrap(),
        "max-age=31536000; includeSubDomains"
    );

    for (name, start) in [
        ("allow-origin", "https://example.com"),
        ("allow-methods", "GET, POST, PATCH, DELETE"),
        ("allow-headers", "authorization, content-type"),
        ("expose-headers", "x-csrf-name, x-csrf-value"),
    ] {
        assert!(
            reply
                .header(&format!("access-control-{name}"))
                .unwrap()
                .starts_with(start),
            "{name}"
        );
    }

    assert!(app.backend.seen().is_empty());
}

#[test]
fn each_surface_has_its_limit_and_limits_outlive_a_restart() {
    let mut app = start();
    let other = json!({ "owner_id": "f".repeat(32), "key_id": "f".repeat(32) });
    for (request, caller, another, name, count) in [
        (
            "POST /console/login",
            "X-Forwarded-For: 192.0.2.1".into(),
            "A: b".into(),
            "login",
            10,
        ),
        (
            "GET /health",
            "X-Forwarded-For: 192.0.2.2".into(),
            "A: b".into(),
            "public",
            100,
        ),
        (
            "GET /",
            "Cookie: login=a".into(),
            "Cookie: login=b".into(),
            "page",
            100,
        ),
        (
            "GET /console/keys",
            app.login("owner", json!({})),
            app.login("owner", other.clone()),
            "owner",
            100,
        ),
        (
            "GET /api/feed",
            app.login("key", json!({})),
            app.login("key", other.clone()),
            "key",
            60,
        ),
    ] {
        let (passed, refusal) = app.exhaust(request, &[&caller]);
        assert!(
            passed >= count
                && refusal
                    .header("ratelimit-policy")
                    .unwrap()
                    .contains(&format!(r#""{name}";q={count};w=60"#))
        );
        assert!(
            name == "page"
                || refusal.json()["error"]["details"]["retry_after_seconds"].as_u64() > Some(0)
        );
        assert_eq!(app.send(request, &[&another], "").status, 200, "{name}");
    }

    let unauthenticated = app
        .send("GET /api/feed", &[], "")
        .header("ratelimit-policy")
        .unwrap();
    assert_eq!(
        unauthenticated, r#""flood";q=1000;w=60"#,
        "only the limit by IP comes before authentication"
    );

    let client = ["X-Forwarded-For: 192.0.2.3"];
    app.exhaust("POST /console/login", &client);
    restart(&mut app.gateway, &[]);
    assert!(app.exhaust("POST /console/login", &client).0 < 10);
}

#[test]
fn validators_cover_bodies_queries_and_headers() {
    let app = start();
    let (key, owner) = (app.login("key", json!({})), app.login("owner", json!({})));
    let post = |content: usize, title: usize| {
        json!({ "content": "é".repeat(content), "title": "t".repeat(title) }).to_string()
    };
    let label =
        |length: usize| json!({ "permissions": [], "label": "l".repeat(length) }).to_string();

    for (request, header, body, fields) in [
        ("POST /api/posts", JSON, post(10_000, 255), &[][..]),
        (
            "POST /api/posts",
            JSON,
            post(10_001, 256),
            &["content", "title"],
        ),
        ("POST /api/posts", JSON, post(0, 0), &["content", "title"]),
        (
            "POST /api/posts",
            JSON,
            r#"{"extra":1}"#.into(),
            &["content", "extra"],
        ),
        ("POST /api/posts", FORM, "content=a".into(), &[]),
        (
            "POST /api/posts",
            FORM,
            "content=&extra=1".into(),
            &["content", "extra"],
        ),
        (
            "GET /api/posts?limit=5",
            "X-Api-Version: 2",
            String::new(),
            &[],
        ),
        (
            "GET /api/posts?limit=x&extra",
            "X-Api-Version: 3",
            String::new(),
            &["extra", "limit", "x-api-version"],
        ),
        ("POST /console/keys/primary", JSON, label(100), &[]),
        ("POST /console/keys/primary", JSON, label(101), &["label"]),
        (
            "POST /console/keys/primary",
            JSON,
            r#"{"permissions":[1],"label":""}"#.into(),
            &["label", "permissions.0"],
        ),
        (
            "POST /console/keys/primary",
            FORM,
            "permissions[]=a&permissions[]=b".into(),
            &[],
        ),
    ] {
        let reply = app.send(
            request,
            &[
                header,
                if request.contains("/api/") {
                    &key
                } else {
                    &owner
                },
            ],
            &body,
        );

        assert_eq!(
            (reply.status, reply.failing_fields()),
            (if fields.is_empty() { 200 } else { 422 }, fields.join(" ")),
            "{request} {body:.40}"
        );
    }
}

#[test]
fn pages_have_a_csrf_check_and_json_routes_have_none() {
    let app = start();
    let (cross, foreign) = ("Sec-Fetch-Site: cross-site", "Origin: https://other.test");
    let (owner, key) = (app.login("owner", json!({})), app.login("key", json!({})));

    for (request, headers, status) in [
        ("GET /console/register", &[cross, foreign][..], 200),
        (
            "POST /console/register",
            &["Sec-Fetch-Site: same-origin"],
            200,
        ),
        ("POST /console/register", &["Sec-Fetch-Site: none"], 200),
        (
            "POST /console/register",
            &["Sec-Fetch-Site: same-site"],
            403,
        ),
        ("POST /console/register", &[cross], 403),
        ("POST /console/register", &[], 200),
        (
            "POST /console/register",
            &["Origin: https://example.com"],
            200,
        ),
        ("POST /console/register", &[foreign], 403),
        (
            "POST /console/register",
            &[cross, "Origin: https://www.example.com"],
            200,
        ),
        ("POST /console/login", &[cross, FORM], 403),
        ("POST /console/login", &[cross, JSON], 200),
        ("POST /console/keys", &[cross, foreign, &owner], 200),
        ("POST /api/comments", &[cross, foreign, &key], 200),
    ] {
        assert_eq!(
            app.send(request, headers, "").status,
            status,
            "{request} {headers:?}"
        );
    }

    let reply = app.send(
        "POST /console/register",
        &[FORM, "X-CSRF-Value: old"],
        "csrf_value=old",
    );
    assert_eq!(
        (
            app.backend.header("x-csrf-value").unwrap(),
            reply.header("x-csrf-value").unwrap()
        ),
        ("old".into(), "next".into())
    );
    assert_eq!(app.backend.last().body(), "csrf_value=old");
}

#[test]
fn refusals_are_logged_on_their_channels() {
    let app = start();
    for (reply, channels) in [
        (app.send("GET /health", &[], ""), &["api"][..]),
        (app.send("GET /api/feed", &[], ""), &["auth", "api"]),
        (
            app.send("POST /", &["Sec-Fetch-Site: cross-site"], ""),
            &["security", "api"],
        ),
        (
            app.exhaust("POST /console/login", &[]).1,
            &["security", "api"],
        ),
    ] {
        let is_ours = |line: &Value| line["request_id"] == reply.header("x-request-id").unwrap();
        app.gateway
            .logged(|line| is_ours(line) && line["channel"] == "api");
        assert_eq!(
            app.gateway
                .logs()
                .iter()
                .filter(|line| is_ours(line))
                .map(|line| &line["channel"])
                .collect::<Vec<_>>(),
            channels
        );
    }
}

#[test]
fn a_browser_gets_pages_with_their_files_and_only_their_own_forms_post() {
    let site = Site::new();
    site.certify();
    let app = App::start("console-and-api", &site, backend(), &[], |config| {
        // The plain listener stays first, for the requests that follow each test.
        let tls = r#"
            [[listener]]
            address = "127.0.0.1:0"
            certificates = { cert = "server.pem", key = "server.key" }
        "#;
        format!("{config}{tls}")
    });
    let (_other, open_other) = other_site();
    let port = app.gateway.addresses[1].rsplit(':').next().unwrap();
    let url = format!("https://localhost:{port}/gateway/share");

    assert_in_browser(&[
        (json!(["open", url]), json!([200, "Share"])),
        (
            json!(["evaluate", "getComputedStyle(document.body).order"]),
            json!("7"),
        ),
        (json!(["submit", url]), json!([422, "Name a post"])),
        open_other,
        (json!(["submit", url]), json!([403, "403 Forbidden"])),
    ]);
    app.gateway.logged(|line| line["reason"] == "csrf");
}
