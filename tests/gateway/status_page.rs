//! The status page, and the data that it reads.

use serde_json::{Value, json};

use crate::harness::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

fn status_once(gateway: &Gateway, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
    eventually(what, || {
        Some(gateway.admin("/api/status").json()).filter(&holds)
    })
}

/// The state and the summary of the first check of this kind.
fn check(status: &Value, kind: &str) -> String {
    let mut checks = status["health"]["checks"].as_array().unwrap().iter();
    let check = checks.find(|check| check["kind"] == kind).unwrap();
    let [state, summary] = ["state", "summary"].map(|field| check[field].as_str().unwrap());
    format!("{state}: {summary}")
}

#[test]
fn chromium_reads_and_searches_the_page() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("token", "open-sesame");
    let config = format!(
        r#"
        [server]
        admin_token = {{ file = "token" }}
        state_dir = "state"
        {JWT_AUTH}
        tenant = "claim:org"

        [limit.monthly]
        by = "tenant"
        quota = "2/month"

        [[route]]
        match = "/orgs/{{*rest}}"
        auth = "users"
        limits = "monthly"

        [[route]]
        match = "/health"
        auth = "none"
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let acme = bearer(json!({ "sub": MARKUP, "org": "acme" }));
    let replies = [(); 5].map(|()| gateway.get("/orgs/1", &[&acme]));
    let marked =
        bearer(json!({ "sub": "ann", "org": format!("\u{200b}{MARKUP}\u{202e}👩\u{200d}💻") }));
    let agent = format!("User-Agent: {MARKUP}");
    assert_eq!(gateway.get("/orgs/1", &[&marked, &agent]).status, 200);
    assert_eq!(gateway.get("/<img/src=x>", &[&agent]).status, 404);

    for path in ["/", "/page/main.js", "/api/status", "/api/routes"] {
        assert_eq!(gateway.admin(path).status, 401, "{path}");
    }
    let facts = json!({
        "admin": format!("http://{}", gateway.admin),
        "api": format!("http://{}", gateway.addresses[0]),
        "token": "open-sesame",
        "markup": MARKUP,
        "refused": replies[4].header("x-request-id"),
        "config": site.path("gateway.toml"),
        "pid": gateway.process.0.id(),
    });
    let mut node = node_client("status_browser.cjs");
    succeed(node.arg(facts.to_string()).args(driven_chromium()));
}

#[test]
fn what_is_down_is_told_without_its_secrets_and_nothing_can_be_written() {
    let site = Site::new();
    site.certify();
    let config = format!(
        r#"
        [server]
        state_dir = "state"
        {PLAIN}
        {TLS}
        [[listener]]
        address = "127.0.0.2:0"

        [listener.acme]
        domains = ["api.example.com"]
        agree_to_terms = true
        directory = "https://127.0.0.1:1/directory"

        [store.shared]
        url = "redis://ann:hunter2@127.0.0.1:1"

        [upstream.api]
        servers = "{NOWHERE}/hunter2"
        health = {{ path = "/", fall = 1 }}
        max_requests = 4

        [auth.users]
        type = "jwt"
        algorithms = "RS256"
        jwks_url = "{NOWHERE}/keys?key=hunter2"
        {OPEN}
        request_headers = {{ set = {{ X-Backend = "hunter2" }} }}
        "#
    );
    let gateway = site.start(NOWHERE, &config);

    let status = status_once(&gateway, "the faults", |status| {
        let kinds = ["store", "upstream", "key set", "ACME certificate"];
        kinds
            .iter()
            .all(|kind| check(status, kind).starts_with("down: "))
    });
    assert_eq!(status["health"]["state"], "down");
    assert!(check(&status, "upstream").ends_with("0 of 4 in flight"));
    assert!(check(&status, "store").contains("refused"));
    assert!(!check(&status, "certificate").starts_with("down"));

    site.configure(
        NOWHERE,
        &config.replace("jwks_url =", "secret = 'hunter2'x\njwks_url ="),
    );
    let failed = status_once(&gateway, "the failed reload", |status| {
        check(status, "config").starts_with("warning: the reload failed")
    });
    let routes = gateway.admin("/api/routes").text();
    assert!(routes.contains("request_headers"));
    assert!(!format!("{status}{failed}{routes}").contains("hunter2"));

    site.configure(
        NOWHERE,
        &config.replace("[server]", "[server]\nthreads = 3"),
    );
    status_once(&gateway, "the change that waits", |status| {
        check(status, "config") == "warning: a change of server.threads needs a restart"
    });

    for path in ["/", "/api/status", "/api/routes"] {
        let url = format!("http://{}{path}", gateway.admin);
        let ask = |arguments: &[&str]| site.curl(&[&[&*url], arguments].concat());
        assert_eq!(ask(&["-X", "POST"]).status, 405);
        assert_eq!(ask(&["-H", "Host: gateway.example"]).status, 403);

        let head = ask(&["-X", "HEAD", "--ignore-content-length"]);
        assert_eq!((head.status, &*head.text()), (200, ""));
        let policy = head.header("content-security-policy").unwrap();
        assert!(policy.contains("frame-ancestors 'none'") && !policy.contains("unsafe"));
        assert_eq!(head.header("cache-control").unwrap(), "no-store");
        assert_eq!(head.header("x-content-type-options").unwrap(), "nosniff");
    }
}

#[test]
fn health_counts_every_problem_and_no_server_that_was_never_asked() {
    let (site, backend) = (Site::new(), Backend::start());
    let pair = format!(
        r#"
        [upstream.pair]
        servers = [{{ url = "{}", weight = 9 }}, "{NOWHERE}"]
        {OPEN}
        upstream = "pair"
        "#,
        backend.url
    );
    let gateway = site.start(NOWHERE, &pair);

    assert_eq!(gateway.get("/", &[]).status, 200);
    let status = gateway.admin("/api/status").text();
    assert!(
        status.contains("1 of 2 servers healthy, 1 not asked yet"),
        "{status}"
    );

    let dead = (0..105).map(|n| {
        format!("[upstream.u{n}]\nservers = '{NOWHERE}'\nhealth = {{ path = '/', fall = 1 }}\n")
    });
    site.configure(NOWHERE, &(pair + &dead.collect::<String>()));
    assert!(gateway.reload());
    let status = status_once(&gateway, "every problem", |status| {
        status["health"]["problems"] == 105
    });
    assert_eq!(status["health"]["checks"].as_array().unwrap().len(), 100);
}

#[test]
fn many_routes_and_many_tenants_give_short_answers() {
    let routes = (0..300).map(|n| format!("[[route]]\nmatch = '/r{n}/{{id}}'\n"));
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        tenant = "claim:org"

        [defaults]
        auth = "users"
        {}
        "#,
        routes.collect::<String>()
    ));

    for (search, found, shown) in [("", 300, 50), ("R29+users", 11, 11), ("%2Fr7%2Fx", 1, 1)] {
        let answer = gateway
            .admin(&format!("/api/routes?search={search}"))
            .json();
        assert_eq!(
            [&answer["total"], &answer["found"]],
            [300, found],
            "{search}"
        );
        assert_eq!(answer["routes"].as_array().unwrap().len(), shown);
    }

    for number in 0..40 {
        let org = format!("org{}", number.min(30));
        gateway.get("/r1/a", &[&bearer(json!({ "sub": "ann", "org": org }))]);
    }
    let status = status_once(&gateway, "the counts", |status| {
        status["last_minute"]["requests"]["served"] == 40
            && status["tenants"]["busiest"][0]["requests"]["served"] == 10
    });
    assert_eq!(status["tenants"]["busiest"][0]["tenant"], "org30");
    assert_eq!(status["tenants"]["busiest"].as_array().unwrap().len(), 10);
    assert_eq!(status["tenants"]["estimated"], false);
}
