//! Which route a request takes, and under whose policy.

use serde_json::json;

use crate::harness::*;

#[test]
fn the_most_specific_route_wins_and_doubtful_spellings_are_refused() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        route = [
            {{ match = "/pub/{{*rest}}" }},
            {{ match = "/pub/admin/{{*rest}}", auth = "users" }},
            {{ match = "GET /files/{{id}}/meta" }},
            {{ match = "/raw/{{id}}/meta", encoded_slashes = true }},
            {{ match = "/hosted", host = "API.example.test" }},
        ]

        [defaults]
        auth = "none"

        {JWT_AUTH}
        "#
    ));

    for (status, paths) in [
        (200, "/pub /pub/ /pub/X.y;z /files/a/meta/ /raw/a%2Fb/meta"),
        (
            400,
            "/pub/../x /pub/%2e%2E/x /pub/..%2Fadmin /pub/..;/admin /pub/%61dmin /pub/ADMIN/users /pub//admin /files/a%2Fb/meta pub",
        ),
        (401, "/pub/admin /pub/admin/"),
        (404, "/public /hosted"),
    ] {
        for path in paths.split(' ') {
            assert_eq!(gateway.get(path, &[]).status, status, "{path}");
        }
    }

    assert_eq!(backend.last().uri(), "/raw/a%2Fb/meta");
    assert_eq!(
        gateway
            .get("/hosted", &["Host: api.Example.test.:443"])
            .status,
        200
    );

    let reply = gateway.send("POST /files/a/meta", &[], "");
    assert_eq!(
        (reply.status, reply.header("allow").unwrap()),
        (405, "GET, HEAD".into())
    );
}

#[test]
fn a_segment_that_some_backends_drop_does_not_step_around_a_parameter() {
    let guarded = ["/admin/{id}", "/{lang}/staff/{*rest}"].map(|path| {
        format!(
            r#"
            [[route]]
            match = "{path}"
            auth = "users"
            "#
        )
    });
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{}{OPEN}", guarded.concat()));

    for path in [
        "/admin/;1",
        "/ADMIN/;1",
        "/admin/...",
        "/admin/%20",
        "/admin/%3Bx",
        "/;en/staff/a",
        "/;a/.../staff",
        "//;en/staff",
        "//host/admin/1",
    ] {
        assert_eq!(gateway.get(path, &[]).status, 400, "{path}");
    }

    for path in ["/ADMIN/users", "/admin/users/", "/%61dmin/1"] {
        assert_ne!(gateway.get(path, &[]).status, 200, "{path}");
    }
    assert_eq!(
        ["/shop/;jsessionid=1", "/search/...", "//a//b"].map(|path| gateway.get(path, &[]).status),
        [200; 3]
    );
}

#[test]
fn hosts_match_in_any_case_with_any_port_over_both_versions() {
    let route = |host| {
        format!(
            r#"
            [[route]]
            match = "/"
            host = "{host}"
            name = "{host}"
            auth = "none"
            "#
        )
    };
    let (gateway, _backend) = Gateway::start(
        &["*.test", "API.example.test", "*.example.test"]
            .map(route)
            .concat(),
    );

    let url = format!("http://{}/", gateway.addresses[0]);
    for (host, route) in [
        ("api.example.test:443", json!("API.example.test")),
        ("a.b.EXAMPLE.test.", json!("*.example.test")),
        ("example.test", json!("*.test")),
        ("api.example.test.other", json!(null)),
    ] {
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            let id = gateway
                .site
                .curl(&[version, "-H", &format!("Host: {host}"), &url])
                .header("x-request-id")
                .unwrap();
            assert_eq!(
                gateway.logged(|line| line["request_id"] == id)["route"],
                route,
                "{host} {version}"
            );
        }
    }
}

#[test]
fn the_nearest_setting_wins_and_routes_that_tie_are_refused() {
    let (gateway, _backend) = Gateway::start(
        r#"
        [[route]]
        match = "/a"

        [[route]]
        match = "/b"
        policy = "p"

        [[route]]
        match = "/c"
        policy = "p"
        max_body = "3B"

        [defaults]
        auth = "none"
        max_body = "1B"

        [policy.p]
        max_body = "2B"
        "#,
    );

    let most = |path| {
        (1..9)
            .take_while(|size| {
                gateway
                    .send(&format!("POST {path}"), &[], "x".repeat(*size))
                    .status
                    == 200
            })
            .count()
    };

    assert_eq!(["/a", "/b", "/c"].map(most), [1, 2, 3]);

    for other in ["GET,PUT /a/{y}", "PUT /A/{x}/"] {
        let config = format!(
            r#"
            [[route]]
            match = "PUT /a/{{x}}"

            [[route]]
            match = "{other}"

            [defaults]
            auth = "none"
            "#
        );
        gateway.site.configure(NOWHERE, &config);

        assert!(
            gateway
                .site
                .cli(&["check"])
                .1
                .contains("this route ties with"),
            "{other}"
        );
    }
}

#[test]
fn a_query_typed_with_quotes_is_escaped_and_not_refused() {
    let (gateway, backend) = Gateway::start(OPEN);
    assert_eq!(
        gateway.get(r#"/a`b?filter={"n":"<`>"}&k[]=|"#, &[]).status,
        200
    );
    assert_eq!(
        backend.last().uri(),
        "/a%60b?filter={%22n%22:%22%3C`%3E%22}&k[]=|"
    );
}

#[test]
fn a_clients_own_tenant_headers_never_arrive() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [[route]]
        match = "/me"
        auth = "users"

        {OPEN}
        "#
    ));

    for path in ["/open", "/me"] {
        let headers = [
            "X-Tenant-Id: a",
            "X-Tenant-Id: b",
            "X_Tenant_Id: c",
            &bearer(json!({ "sub": "ann" })),
        ];
        assert_eq!(gateway.get(path, &headers).status, 200);
        assert!(
            backend
                .last()
                .headers()
                .keys()
                .all(|name| !name.as_str().contains("tenant"))
        );
    }
}

#[test]
fn a_slash_encoded_twice_does_not_lead_out_of_a_public_route() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [[route]]
        match = "/public/{{id}}"
        auth = "none"

        {GUARDED}
        "#
    ));

    assert_eq!(
        ["/public/1%252Fsecret", "/public/100%25", "/public/a%20b"]
            .map(|path| gateway.get(path, &[]).status),
        [400, 200, 200]
    );
}
