//! The public path and the backend's: prefixes, rewrites and base paths.

mod headers;

use std::process::Command;

use crate::harness::*;

#[test]
fn in_chromium_fastapi_stays_under_its_prefix() {
    let port = free_port();
    let _app = Process::start(
        Command::new(repo(".tools/venv/bin/python"))
            .arg(repo("tests/clients/shop.py"))
            .arg(port.to_string()),
    );
    await_port("FastAPI", port);
    let gateway = Site::new().start(
        &format!("http://127.0.0.1:{port}"),
        r#"
        [[route]]
        match = "/shop/{*rest}"
        auth = "none"
        strip_prefix = "/shop"
        map_redirects = true
        "#,
    );
    let shop = format!("http://{}/shop", gateway.addresses[0]);

    let redirect = gateway.site.curl(&[&format!("{shop}/items?page=2")]);
    assert_eq!(redirect.status, 307);
    assert_eq!(
        redirect.header("location").unwrap(),
        format!("{shop}/items/?page=2")
    );

    let browse = |page: &str| {
        let arguments = ["--virtual-time-budget=20000", &format!("{shop}/{page}")];
        let output = chromium(&gateway.site).args(arguments).output().unwrap();
        String::from_utf8_lossy(&output.stdout).into_owned()
    };
    let dom = browse("items");
    assert!(dom.contains("teapot"), "{dom}");

    // Swagger UI draws these from the document that it fetched, and sends its trials to that
    // server.
    let dom = browse("docs");
    assert!(dom.contains("List the wares"), "{dom}");
    assert!(dom.contains(r#"<option value="/shop""#), "{dom}");

    gateway.logged(|line| line["path"] == "/shop/openapi.json" && line["status"] == 200);
    for line in gateway.logs() {
        assert!(
            line["status"] != 404 || line["path"] == "/favicon.ico",
            "{line}"
        );
    }
}

#[test]
fn each_server_gets_its_own_base_path_in_requests_and_health_checks() {
    let backends = [Backend::start(), Backend::start()];
    let config = format!(
        r#"
        [upstream.api]
        servers = ["{}/one", "{}/two/deep/"]
        health = {{ path = "/health" }}

        {OPEN}
        "#,
        backends[0].url, backends[1].url
    );
    let gateway = Site::new().start(NOWHERE, &config);

    for _ in 0..2 {
        assert_eq!(gateway.get("/a?b=c", &[]).status, 200);
    }
    for (backend, base) in backends.iter().zip(["/one", "/two/deep"]) {
        let mut seen = eventually("a request and a check", || {
            let targets = backend
                .seen()
                .into_iter()
                .map(|request| request.uri().to_string());
            Some(Vec::from_iter(targets)).filter(|seen| seen.len() >= 2)
        });
        seen.sort();
        seen.dedup();
        assert_eq!(seen, [format!("{base}/a?b=c"), format!("{base}/health")]);
    }

    let (_, explained) = gateway.site.cli(&["explain", "GET", "/a"]);
    assert!(explained.contains("GET /one/a"), "{explained}");
    assert!(explained.contains("/two/deep"), "{explained}");
}

#[test]
fn a_reload_follows_a_base_path_that_changes_in_a_file() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("url", format!("{}/old", backend.url));
    let config = format!("[upstream.api]\nservers = {{ file = 'url' }}\n{OPEN}");
    let gateway = site.start(NOWHERE, &config);

    site.write("url", format!("{}/new", backend.url));
    assert!(gateway.reload());
    gateway.get("/a", &[]);
    assert_eq!(backend.last().uri(), "/new/a");
}

#[test]
fn a_rewrite_has_the_parameters_as_sent_and_none_can_leave_its_place() {
    let (gateway, backend) = Gateway::start(
        r#"
        route = [
            { match = "/users/{id}/{*rest}", rewrite = "/v2/users/{id}/{*rest}" },
            { match = "/files/{name}.json", rewrite = "/store/{name}/meta/" },
            { match = "/docs/{name}", rewrite = "/pages/{name}.html" },
            { match = "/root/{*rest}", rewrite = "/{*rest}" },
            { match = "/v1/{*rest}" },
        ]

        [defaults]
        auth = "none"
        strip_prefix = "/v1"
        "#,
    );

    for (sent, forwarded) in [
        ("/users/7", "/v2/users/7"),
        ("/users/7/", "/v2/users/7/"),
        (
            "/users/a%3Fb%23/c/%41?d=/..",
            "/v2/users/a%3Fb%23/c/%41?d=/..",
        ),
        ("/files/a.b.json", "/store/a.b/meta/"),
        ("/docs/intro", "/pages/intro.html"),
        ("/root", "/"),
        ("/v1/a", "/a"),
    ] {
        assert_eq!(gateway.get(sent, &[]).status, 200, "{sent}");
        assert_eq!(backend.last().uri(), forwarded);
    }
    let line = gateway.logged(|line| line["path"] == "/docs/intro");
    assert_eq!(line["rewritten_path"], "/pages/intro.html");

    for sent in [
        "/files/...json",
        "/files/..json",
        "/files/secret..json",
        "/files/secret%20.json",
        "/files/%2e%2E.json",
        "/files/%252e%252e.json",
        "/files/..%20.json",
        "/docs/secret.key;",
        "/docs/a%252Fb",
        "/users/;x/7",
        "/root//host/admin",
    ] {
        assert_eq!(gateway.get(sent, &[]).status, 400, "{sent}");
    }
}

#[test]
fn policy_tests_and_check_show_the_backends_path() {
    let site = Site::new();
    site.configure(
        "http://127.0.0.1:1/base",
        r#"
        [[route]]
        match = ["/users/{id}", "/people/{id}"]
        auth = "none"
        rewrite = "/v2/{id}"
        "#,
    );
    assert!(site.cli(&["check"]).1.contains("api, as /v2/{id}"));

    for (path, status) in [("/base/v2/7?a=b", 0), ("/people/7?a=b", 1)] {
        let test = "name = 'a'\nrequest = 'GET /people/7?a=b'";
        site.write(
            "tests.toml",
            format!("[[test]]\n{test}\nexpect.path = '{path}'"),
        );
        assert_eq!(site.cli(&["test", "tests.toml"]).0, status, "{path}");
    }
}

#[test]
fn a_mistake_in_a_path_is_named_at_load() {
    let site = Site::new();
    for (server, keys, expected) in [
        ("", "rewrite = 'v2'", "starts with `/`"),
        ("", "rewrite = '/v2/{di}'", "only the parameters of"),
        ("", "rewrite = '/v2/{rest}'", "write `{*rest}`"),
        ("", "rewrite = '/v2/{*id}'", "write `{id}`"),
        ("", "rewrite = '/v2?id={id}'", "cannot have a query"),
        ("", "rewrite = '/../{id}'", "no request can have"),
        ("", "rewrite = '/v2'\nstrip_prefix = '/a'", "keep `rewrite`"),
        ("/base?a=b", "", "no query or password"),
        ("//base", "", "cannot stand before"),
    ] {
        let config = format!("[[route]]\nmatch = '/a/{{id}}/{{*rest}}'\nauth = 'none'\n{keys}\n");
        site.configure(&format!("{NOWHERE}{server}"), &config);

        let (status, output) = site.cli(&["check"]);
        assert!(status == 1 && output.contains(expected), "{output}");
    }
}

#[test]
fn the_forwarded_prefix_is_what_was_stripped_after_a_trusted_proxys_own() {
    let outer = "X-Forwarded-Prefix: /forged, /outer/";
    for (trusted, path, sent, expected) in [
        ("10.0.0.1", "/shop/a", outer, Some("/shop")),
        ("10.0.0.1", "/whole", outer, None),
        ("10.0.0.1", "/t/a,b/c", outer, Some("/t/a%2Cb")),
        ("127.0.0.1", "/shop", outer, Some("/outer/shop")),
        (
            "127.0.0.1",
            "/shop",
            "X-Forwarded-Prefix: //other.test",
            Some("/shop"),
        ),
        (
            "127.0.0.1",
            "/whole",
            "X-Forwarded-Prefix: /outer",
            Some("/outer"),
        ),
        ("127.0.0.1", "/whole", "X_Forwarded_Prefix: /outer", None),
        ("127.0.0.1", "/set/a", outer, Some("/by-hand")),
        ("127.0.0.1", "/removed/a", outer, None),
    ] {
        let (gateway, backend) = Gateway::start(&format!(
            r#"
            [server]
            trusted_proxies = "{trusted}"

            [defaults]
            auth = "none"

            [[route]]
            match = "/whole"

            [[route]]
            match = "/shop/{{*rest}}"
            strip_prefix = "/shop"

            [[route]]
            match = "/t/{{tenant}}/{{*rest}}"
            strip_prefix = "/t/{{tenant}}"

            [[route]]
            match = "/set/a"
            strip_prefix = "/set"
            request_headers.set.X-Forwarded-Prefix = "/by-hand"

            [[route]]
            match = "/removed/a"
            strip_prefix = "/removed"
            request_headers.remove = "X-Forwarded-Prefix"
            "#
        ));

        assert_eq!(gateway.get(path, &[sent]).status, 200);
        assert_eq!(
            backend.header("x-forwarded-prefix").as_deref(),
            expected,
            "{path} {sent}"
        );
        assert_eq!(backend.header("x_forwarded_prefix"), None);
    }
}

#[test]
fn a_stripped_path_cannot_name_a_host_to_reach_another_route() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        route = [{{ match = "/shop/{{*rest}}" }}, {{ match = "/shop/admin", auth = "users" }}]

        [defaults]
        auth = "none"
        strip_prefix = "/shop"

        {JWT_AUTH}
        "#
    ));

    let statuses = ["/shop//host/admin", "/shop//a/b"].map(|path| gateway.get(path, &[]).status);
    assert_eq!(statuses, [400, 200]);
}
