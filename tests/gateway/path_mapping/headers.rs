//! The URLs and paths in headers, mapped between the public form and the backend's.

use serde_json::json;

use crate::harness::*;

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
        ("/users/7/x", "/base/v2/u-7/../u-8/./a", "/users/8/a"),
        ("/shop/x", "/../base/a", "/shop/a"),
        ("/shop/x", "../base/a?b", "/shop/a?b"),
        ("/shop/x/y", "../../../base/a", "/shop/a"),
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
        ("/shop/x/y", "../a"),
        ("/shop/x", "/base/../a"),
        ("/whole/x", "/base/a/..//other.test"),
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
        ("/shop/x", "a=b; Path=/base/a,b", "a=b; Path=/shop/a,b"),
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
fn the_resource_tags_of_an_if_are_mapped_and_its_conditions_stay() {
    let (gateway, backend) = mapping_gateway();

    for (path, sent, expected) in [
        (
            "/shop/a",
            r#"<http://localhost/shop/a(1)> (<urn:a> [W/") </shop/a>"]) (Not </shop/a>) </shop/>(<urn:b>)"#,
            r#"<http://inner.test/base/a(1)> (<urn:a> [W/") </shop/a>"]) (Not </shop/a>) </base/>(<urn:b>)"#,
        ),
        (
            "/users/7/a",
            "</users/8/b?c> (<urn:a>)",
            "</base/v2/u-8/b?c> (<urn:a>)",
        ),
        ("/shop/a", "(<urn:a>) (<", "(<urn:a>) (<"),
        (
            "/shop/a",
            "</shop/admin> (<urn:a>)",
            "</shop/admin> (<urn:a>)",
        ),
        (
            "/shop/a",
            "<//other.test/shop/a> (<urn:a>)",
            "<//other.test/shop/a> (<urn:a>)",
        ),
        ("/off/a", "</off/a> (<urn:a>)", "</off/a> (<urn:a>)"),
    ] {
        gateway.send(&format!("PUT {path}"), &[&format!("If: {sent}")], "");
        let request = backend.last();
        let lines = Vec::from_iter(request.headers().get_all("if"));
        assert_eq!(lines.last().unwrap(), &expected);
        assert_eq!(lines.len(), 1);
    }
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

#[test]
fn nginx_copies_and_moves_nothing_that_another_methods_route_guards() {
    let site = Site::new();
    for file in [
        "open", "secret", "kept", "frozen", "own/a/x", "own/b/y", "few/a", "cached",
    ] {
        site.write(&format!("www/{file}"), file);
    }
    let nginx = Nginx::start(&site, "", "root www; dav_methods COPY MOVE;");
    let gateway = site.start(
        &format!("http://{}", nginx.address),
        &format!(
            r#"
            route = [
                {{ match = "/{{*rest}}" }},
                {{ match = ["GET /secret", "DELETE /kept"], auth = "users" }},
                {{ match = "PUT,DELETE /frozen", respond.status = 403 }},
                {{ match = "GET /cached", response_headers.set.Cache-Control = "max-age=60" }},
                {{ match = "GET,PUT,MOVE /few/{{file}}" }},
                {{ match = "/few/{{*rest}}", respond.status = 404 }},
                {{ match = "GET /own/{{org}}/{{file}}", auth = "users", tenant_match.value = "path:org" }},
            ]

            [defaults]
            auth = "none"
            upstream = "api"
            map_redirects = true

            {JWT_AUTH}
            tenant = "claim:org"
            "#
        ),
    );

    for (request, destination, expected) in [
        ("COPY /secret", "/new", 400),
        ("MOVE /secret", "/new", 400),
        ("MOVE /kept", "/new", 400),
        ("MOVE /frozen", "/new", 400),
        ("COPY /open", "/frozen", 400),
        ("COPY /own/a/x", "/own/b/x", 400),
        ("COPY /kept", "/new", 204),
        ("COPY /frozen", "/new", 204),
        ("MOVE /own/a/x", "/own/a/z", 204),
        ("MOVE /cached", "/new", 204),
        ("MOVE /few/a", "/few/b", 204),
        ("MOVE /open", "/new", 204),
    ] {
        let reply = gateway.send(request, &[&format!("Destination: {destination}")], "");
        assert_eq!(reply.status, expected, "{request} {destination}");
    }

    let overridden = ["Destination: /new", "X-HTTP-Method-Override: copy"];
    assert_eq!(gateway.send("POST /secret", &overridden, "").status, 400);
}
