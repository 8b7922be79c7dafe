//! `resource`: its metadata (RFC 9728), its challenges and its audience.

use super::*;

const WELL_KNOWN: &str = "/.well-known/oauth-protected-resource";

/// An authenticator for the tokens of [`jwt`]. Further keys of it may follow.
fn guard(name: &str, resource: &str) -> String {
    let table = JWT_AUTH.replace("users", name);
    format!("{table}issuer = 'https://{name}.test'\nresource = '{resource}'\n")
}

#[test]
fn metadata_and_challenges_lead_a_client_to_a_token_for_this_resource() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {users}
        token = ["basic", "bearer", "query:access_token"]
        scopes = "claim:scope"
        {staff}
        binding = "check"
        dpop.algorithms = "ES256"

        [defaults]
        cors = {{ origins = "https://app.test", credentials = true }}

        [[route]]
        match = "/mcp"
        auth = "users"
        scopes = ["read", "write"]

        [[route]]
        match = "/{{*rest}}"
        auth = "staff"
        "#,
        users = guard("users", "https://api.test/mcp"),
        staff = guard("staff", "https://api.test/mcp"),
    ));

    let expected = json!({
        "resource": "https://api.test/mcp",
        "authorization_servers": ["https://staff.test", "https://users.test"],
        "scopes_supported": ["read", "write"],
        "bearer_methods_supported": ["header", "query"],
        "dpop_signing_alg_values_supported": ["ES256"],
    });
    for suffix in ["/mcp", "/mcp/", ""] {
        let reply = gateway.get(&format!("{WELL_KNOWN}{suffix}"), &["Origin: https://a.b"]);
        assert_eq!(reply.json(), expected);
        assert_eq!(reply.header("content-type").unwrap(), "application/json");
        assert_eq!(reply.header("access-control-allow-origin").unwrap(), "*");
        assert_eq!(reply.header("access-control-allow-credentials"), None);
    }

    let asked = [
        "Origin: https://any.test",
        "Access-Control-Request-Method: GET",
        "Access-Control-Request-Headers: mcp-protocol-version",
    ];
    let send = |method| gateway.send(&format!("{method} {WELL_KNOWN}/mcp"), &asked, "");
    let statuses = ["OPTIONS", "HEAD", "POST"].map(|method| send(method).status);
    assert_eq!(statuses, [204, 200, 405]);
    let allowed = send("OPTIONS").header("access-control-allow-headers");
    assert_eq!(allowed.unwrap(), "mcp-protocol-version");
    assert!(backend.seen().is_empty());

    let hints =
        format!(r#"scope="read write", resource_metadata="https://api.test{WELL_KNOWN}/mcp""#);
    let basic = r#"Basic realm="users", charset="UTF-8""#;
    let token = |audience: Value, scope: &str| {
        bearer(
            json!({ "sub": "ann", "iss": "https://users.test", "aud": audience, "scope": scope }),
        )
    };
    let invalid = format!(r#"Bearer error="invalid_token", {hints} | {basic}"#);
    for (header, challenge) in [
        ("Accept: */*".into(), format!("Bearer {hints} | {basic}")),
        (token(json!(null), "read write"), invalid.clone()),
        (token(json!("https://api.test/"), "read write"), invalid),
        (
            token(json!("https://api.test/mcp"), "read"),
            format!(r#"Bearer error="insufficient_scope", {hints}"#),
        ),
    ] {
        let reply = gateway.get("/mcp", &[&header, "Origin: https://app.test"]);
        assert_eq!(reply.header("www-authenticate").unwrap(), challenge);
        let exposed = reply.header("access-control-expose-headers").unwrap();
        assert!(exposed.contains("www-authenticate"));
    }
    let good = token(json!("https://api.test/mcp"), "read write");
    assert_eq!(gateway.get("/mcp", &[&good]).status, 200);

    let (_, minted) = gateway.site.cli(&["token", "jwt", "--auth", "staff"]);
    assert_eq!(verdict(&gateway, minted.trim()), "admitted");
}

#[test]
fn each_host_and_path_has_its_own_metadata() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {one}
        audience = "api"
        {two}
        {root}
        resource_metadata = {{ authorization_servers = "https://id.test/", scopes = "all" }}

        [[route]]
        match = "/{{*rest}}"
        host = "own.test"
        auth = "none"
        respond = {{ status = 200, body = {{ resource = "the backend's" }} }}

        [[route]]
        match = "/mcp"
        auth = ["one", "root"]

        [[route]]
        match = ["/one", "/two", "/two/tools", "/twofold"]
        auth = ["root", "one", "two"]
        "#,
        one = guard("one", "https://a.test/one"),
        two = guard("two", "https://a.test/two/"),
        root = guard("root", "https://b.test"),
    ));
    let get = |host: &str, path: &str| gateway.get(path, &[&format!("Host: {host}")]);

    for (host, suffix, resource) in [
        ("a.test", "/one", json!("https://a.test/one")),
        ("a.test", "/two/", json!("https://a.test/two/")),
        ("a.test", "/two", json!("https://a.test/two/")),
        ("a.test", "", json!(null)),
        ("B.test:443", "", json!("https://b.test")),
        ("b.test", "/one", json!(null)),
        ("internal", "/one", json!("https://a.test/one")),
        ("own.test", "", json!("the backend's")),
    ] {
        let reply = get(host, &format!("{WELL_KNOWN}{suffix}"));
        assert_eq!(reply.json()["resource"], resource, "{host} {suffix}");
    }

    let stated = get("b.test", WELL_KNOWN).json();
    assert_eq!(stated["authorization_servers"], json!(["https://id.test/"]));
    assert_eq!(stated["scopes_supported"], json!(["all"]));

    for (host, path, suffix) in [
        ("b.test", "/mcp", ""),
        ("b.test", "/two", ""),
        ("a.test", "/one", "/one"),
        ("a.test", "/two", "/two/"),
        ("a.test", "/two/tools", "/two/"),
        ("a.test", "/twofold", "/one"),
    ] {
        assert_eq!(
            get(host, path).header("www-authenticate").unwrap(),
            format!(r#"Bearer resource_metadata="https://{host}{WELL_KNOWN}{suffix}""#)
        );
    }

    for (issuer, audience, status) in [
        ("https://one.test", "api", 200),
        ("https://one.test", "https://a.test/one", 401),
        ("https://root.test", "https://b.test/", 200),
    ] {
        let token = bearer(json!({ "sub": "ann", "iss": issuer, "aud": audience }));
        assert_eq!(gateway.get("/mcp", &[&token]).status, status, "{audience}");
    }
}

#[test]
fn check_says_what_is_wrong_with_a_resource_or_a_binding() {
    let site = Site::new();
    for (keys, status, text) in [
        ("resource = 'api.test'", 1, "must start with http"),
        ("resource = 'https://api.test/#a'", 1, "a fragment"),
        ("resource = 'https://api.test'", 0, "where to sign in"),
        ("resource_metadata.scopes = 'a'", 1, "there is none"),
        ("dpop.window = '1s'", 1, "has no effect"),
        ("binding = 'check'", 0, "no listener asks for a client cert"),
        ("binding = 'check'\ndpop.store = 'a'", 1, "dpop.store"),
        (
            "binding = 'check'\ndpop.algorithms = 'HS256'",
            1,
            "a private key",
        ),
    ] {
        site.configure(NOWHERE, &format!("{JWT_AUTH}{keys}{GUARDED}"));
        let (found, output) = site.cli(&["check"]);
        assert!(found == status && output.contains(text), "{keys}: {output}");
    }
}
