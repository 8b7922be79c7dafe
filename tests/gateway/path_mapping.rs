//! The public path and the backend's: prefixes, rewrites, base paths, and URLs in headers.

use std::process::Command;

use serde_json::json;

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

/// In front of a backend at `/base` that answers with the `X-Say` of each request as its URLs and
/// its cookie.
fn mapping_gateway() -> (Gateway, Backend) {
    let backend = Backend::answering(|request| {
        let said = request.headers().get("x-say");
        let said = said.map_or("", |value| value.to_str().unwrap());
        let names = ["location", "content-location", "set-cookie"];
        respond(302, &names.map(|name| (name, said)), "")
    });
    let config = format!(
        r#"
        route = [
            {{ match = "/shop/{{*rest}}", strip_prefix = "/shop" }},
            {{ match = "/shop/admin/{{*rest}}", strip_prefix = "/shop", auth = "users" }},
            {{ match = "PUT /shop/locked", strip_prefix = "/shop", auth = "users" }},
            {{ match = "/users/{{id}}/{{*rest}}", rewrite = "/v2/u-{{id}}/{{*rest}}" }},
            {{ match = "/whole/{{*rest}}" }},
            {{ match = "/off/{{*rest}}", strip_prefix = "/off", map_redirects = false }},
            {{ match = "/t/{{org}}/{{*rest}}", strip_prefix = "/t/{{org}}" }},
            {{ match = "/own/{{org}}/{{file}}", auth = "users", tenant_match.value = "path:org" }},
        ]

        [server]
        trusted_proxies = "127.0.0.1"

        [defaults]
        auth = "none"
        map_redirects = true

        [upstream.api]
        servers = "{}/base"
        host = "inner.test"

        {JWT_AUTH}
        tenant = "claim:org"
        "#,
        backend.url
    );
    (Site::new().start(NOWHERE, &config), backend)
}

#[test]
fn a_backends_urls_become_public_ones_and_foreign_ones_stay() {
    let (gateway, backend) = mapping_gateway();
    let by_address = format!("{}/base/a", backend.url);

    for (path, said, expected) in [
        ("/shop/x", "/base/a/?b=/base#c", "/shop/a/?b=/base#c"),
        ("/shop/x", "/base", "/shop"),
        ("/shop", "a/b?c", "/shop/a/b?c"),
        (
            "/shop/x",
            "http://inner.test/base/a",
            "http://localhost/shop/a",
        ),
        (
            "/shop/x",
            "//INNER.test:80/base/a",
            "http://localhost/shop/a",
        ),
        ("/shop/x", &by_address, "http://localhost/shop/a"),
        (
            "/shop/x",
            "http://localhost/base/a",
            "http://localhost/shop/a",
        ),
        (
            "/shop/x",
            "https://localhost/base/a",
            "https://localhost/shop/a",
        ),
        ("/shop/x", "/base/shop/a", "/shop/a"),
        ("/shop/shop/x", "/base/shop/a", "/shop/shop/a"),
        ("/t/acme/x", "/base/a", "/t/acme/a"),
        ("/whole/x", "/base/whole/a", "/whole/a"),
        ("/whole/x", "/base", "/"),
        ("/users/7/x", "/base/v2/u-8/a/b?c", "/users/8/a/b?c"),
        ("/users/7/x", "../u-8/a", "/users/8/a"),
    ] {
        let reply = gateway.get(path, &[&format!("X-Say: {said}")]);
        for name in ["location", "content-location"] {
            assert_eq!(reply.header(name).unwrap(), expected, "{path} {said}");
        }
    }

    for (path, said) in [
        ("/shop/x", "https://other.test/base/a"),
        ("/shop/x", "//other.test/base/a"),
        ("/shop/x", "http://localhost:8080/base/a"),
        ("/shop/x", "http://localhost@other.test/base/a"),
        ("/shop/x", "app://localhost/base/a"),
        ("/shop/x", "/basement"),
        ("/shop/x", "a/b"),
        ("/whole/x", "/base//other.test"),
        ("/whole/x", "/base/\\other.test"),
        ("/users/7/x", "/base/v2/login"),
        ("/off/x", "/base/a"),
    ] {
        let reply = gateway.get(path, &[&format!("X-Say: {said}")]);
        assert_eq!(reply.header("location").unwrap(), said, "{path}");
    }

    let through_a_proxy = [
        "X-Say: http://inner.test/base/a",
        "X-Forwarded-Proto: https",
        "X-Forwarded-Host: www.test",
        "X-Forwarded-Prefix: /outer",
    ];
    let location = gateway.get("/shop/x", &through_a_proxy).header("location");
    assert_eq!(location.unwrap(), "https://www.test/outer/shop/a");
}

#[test]
fn a_cookies_path_becomes_the_public_one() {
    let (gateway, _backend) = mapping_gateway();

    for (path, said, expected) in [
        (
            "/shop/x",
            "a=/base; path=/base/a; Secure",
            "a=/base; path=/shop/a; Secure",
        ),
        ("/shop/x", "a=b; Path=/", "a=b; Path=/shop"),
        ("/shop/x", "a=b;Path=/base/", "a=b;Path=/shop"),
        ("/shop/x", "a=b; Path=/other", "a=b; Path=/other"),
        ("/shop/x", "Path=/base", "Path=/base"),
        ("/shop/x", "__Host-a=b; Path=/", "__Host-a=b; Path=/"),
        ("/whole/x", "a=b; Path=/base", "a=b; Path=/"),
        ("/users/7/x", "a=b; Path=/base/v2/u-7", "a=b; Path=/users/7"),
        ("/users/7/x", "a=b; Path=/base/v2", "a=b; Path=/users"),
        ("/users/7/x", "a=b; Path=/", "a=b; Path=/"),
        (
            "/t/a;Domain=test/x",
            "a=b; Path=/",
            "a=b; Path=/t/a%3BDomain=test",
        ),
    ] {
        let reply = gateway.get(path, &[&format!("X-Say: {said}")]);
        assert_eq!(
            reply.header("set-cookie").unwrap(),
            expected,
            "{path} {said}"
        );
    }
}

#[test]
fn a_destination_is_mapped_and_reaches_only_what_the_route_could() {
    let (gateway, backend) = mapping_gateway();
    let login = bearer(json!({ "sub": "ann", "org": "acme" }));
    let send = |path: &str, destination: &str| {
        let headers = [&*login, &format!("Destination: {destination}")];
        gateway.send(&format!("MOVE {path}"), &headers, "").status
    };

    for (path, destination, expected) in [
        ("/shop/a", "/shop/b%20c/", "/base/b%20c/"),
        (
            "/shop/a",
            "https://localhost/shop/b",
            "http://inner.test/base/b",
        ),
        ("/users/7/a", "/users/8/b", "/base/v2/u-8/b"),
        ("/own/acme/a", "/own/acme/b", "/base/own/acme/b"),
        ("/off/a", "/off/b", "/off/b"),
    ] {
        assert_eq!(send(path, destination), 302, "{destination}");
        assert_eq!(backend.header("destination").unwrap(), expected);
    }

    let forwarded = backend.seen().len();
    for (path, destination) in [
        ("/shop/a", "/shop/admin/b"),
        ("/shop/a", "/shop/ADMIN/b"),
        ("/shop/a", "/shop/locked"),
        ("/shop/a", "/shop/b/../admin"),
        ("/shop/a", "/shop/b#/../admin"),
        ("/shop/a", "/shop/b%2Fc"),
        ("/shop/a", "/shop//host/admin"),
        ("/shop/a", "/whole/b"),
        ("/shop/a", "/base/admin"),
        ("/shop/a", "admin/b"),
        ("/shop/a", "http://other.test/shop/b"),
        ("/shop/a", "/shop/b\r\nDestination: /shop/admin"),
        ("/own/acme/a", "/own/other/b"),
    ] {
        assert_eq!(send(path, destination), 400, "{destination}");
    }
    assert_eq!(backend.seen().len(), forwarded);
}

#[test]
fn nginx_redirects_and_copies_within_the_public_paths() {
    let site = Site::new();
    site.write("www/folder/a", "a");
    site.write("www/admin/a", "a");
    let nginx = Nginx::start(&site, "", "root www; dav_methods COPY;");
    let gateway = site.start(
        &format!("http://{}", nginx.address),
        &format!(
            r#"
            route = [
                {{ match = "/t/{{org}}/{{*rest}}", strip_prefix = "/t/{{org}}" }},
                {{ match = "/t/acme/admin/{{*rest}}", respond.status = 403 }},
                {{ match = "/r/{{org}}/{{*rest}}", rewrite = "/{{*rest}}" }},
                {{ match = "/{{dir}}/{{file}}", upstream = {{ by = "path:dir", choices.admin = "other", default = "api" }} }},
            ]

            [defaults]
            auth = "none"
            upstream = "api"
            map_redirects = true

            [upstream.other]
            servers = "{NOWHERE}"
            "#
        ),
    );

    // It writes the public name with its own port.
    let location = gateway.get("/t/acme/folder", &[]).header("location");
    assert_eq!(location.unwrap(), "http://localhost/t/acme/folder/");

    for (path, destination, expected) in [
        ("/t/acme/folder/a", "/t/acme/folder/b", 204),
        ("/t/acme/folder/a", "/t/other/admin/b", 400),
        ("/r/acme/folder/a", "/r/acme/folder/c", 204),
        ("/r/acme/folder/a", "/r/other/admin/b", 400),
        ("/folder/a", "/folder/d", 204),
        ("/folder/a", "/admin/b", 400),
    ] {
        let header = format!("Destination: {destination}");
        let reply = gateway.send(&format!("COPY {path}"), &[&header], "");
        assert_eq!(reply.status, expected, "{destination}");
    }
    assert!(site.path("www/folder/b").exists() && !site.path("www/admin/b").exists());
}
