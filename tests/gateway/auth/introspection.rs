//! Opaque tokens: against a real provider, and against one that answers what a test tells it to.

use std::process::{Command, Stdio};
use std::time::SystemTime;

use super::*;

fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {token}")
}

#[test]
fn a_real_providers_tokens_pass_until_they_are_revoked() {
    let (site, backend, port) = (Site::new(), Backend::start(), free_port());
    site.certify();
    let _provider = Process::start(
        Command::new("node")
            .arg(repo("tests/clients/introspection_provider.mjs"))
            .args([site.path("server.pem"), site.path("server.key")])
            .arg(port.to_string())
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    );

    let issuer = format!("https://127.0.0.1:{port}");
    let mut config = String::new();
    for (name, client, more) in [
        (
            "basic",
            "urn:gateway",
            "ca = 'ca.pem'\naudience = 'api'\ncache = '200ms'",
        ),
        (
            "post",
            "poster",
            "ca = 'ca.pem'\nclient_auth = 'client_secret_post'\nrequire_present = 'token_type'",
        ),
        ("stranger", "app", "ca = 'ca.pem'"),
        ("untrusted", "urn:gateway", ""),
    ] {
        config += &format!(
            r#"
            [auth.{name}]
            type = "introspection"
            url = "{issuer}/token/introspection"
            issuer = "{issuer}"
            client_id = "{client}"
            client_secret = "a b+c%2F:&=/"
            timeout = "20s"
            {more}

            [[route]]
            match = "/{name}"
            auth = "{name}"
            scopes = "read"
            "#
        );
    }
    let gateway = site.start(&backend.url, &config);
    await_port("the provider", port);

    let call = |path: &str, form: &str| {
        let url = format!("{issuer}{path}");
        site.curl(&["--cacert", "ca.pem", "-u", "app:test", "-d", form, &url])
    };
    let text = |token: &Value| token.as_str().unwrap().to_owned();
    let grant = |scope: &str, resource: &str| {
        let form = format!("grant_type=client_credentials&scope={scope}&resource={resource}");
        text(&call("/token", &form).json()["access_token"])
    };
    let verdict = |path: &str, token: &str| gateway.reason(&gateway.get(path, &[&bearer(token)]));

    let (own, ann) = (grant("read", "urn:api"), call("/ann", "").json());
    let refresh = text(&ann["refresh_token"]);
    for (token, principal) in [(&own, "app"), (&text(&ann["access_token"]), "ann")] {
        for path in ["/basic", "/post"] {
            assert_eq!(verdict(path, token), "admitted");
            assert_eq!(backend.header("x-principal-id").unwrap(), principal);
        }
    }

    for (path, token, reason) in [
        ("/basic", "made+up&token=x", "inactive_token"),
        ("/basic", &"/".repeat(20_000), "inactive_token"),
        ("/basic", &grant("write", "urn:api"), "missing_scope"),
        ("/basic", &grant("read", "urn:other"), "wrong_audience"),
        ("/basic", &refresh, "wrong_audience"),
        ("/post", &refresh, "missing_claim"),
        ("/stranger", &own, "provider_unavailable"),
        ("/untrusted", &own, "provider_unavailable"),
    ] {
        assert_eq!(verdict(path, token), reason, "{path}");
    }

    assert_eq!(
        call("/token/revocation", &format!("token={own}")).status,
        200
    );
    eventually("the revocation to show", || {
        (verdict("/basic", &own) == "inactive_token").then_some(())
    });
    assert!(!gateway.output().contains(&own) && !gateway.output().contains("b+c"));
}

/// Answers a token of the form "STATUS BODY" with just that, and calls any other inactive.
fn scripted(more: &str) -> (Gateway, Backend, Backend) {
    let provider = Backend::answering(|request| {
        let (_, token) = form_urlencoded::parse(request.body()).next().unwrap();
        match token.split_once(' ') {
            Some((status, body)) => respond(status.parse().unwrap(), &[("location", "/b")], body),
            None => respond(200, &[], json!({ "active": false })),
        }
    });
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [server]
        trusted_proxies = "127.0.0.1"

        [auth.users]
        type = "introspection"
        url = "{}/a"
        timeout = "20s"
        {more}

        [[route]]
        match = "/admin"
        auth = "users"
        roles = "admin"
        {GUARDED}
        "#,
        provider.url
    ));
    (gateway, provider, backend)
}

/// The token for which [`scripted`] gives an active answer with these members.
fn active(mut members: Value) -> String {
    members["active"] = true.into();
    format!("200 {members}")
}

#[test]
fn only_a_clear_answer_for_an_access_token_admits() {
    let (gateway, provider, backend) = scripted("tenant = 'principal'");

    for (members, reason) in [
        (json!({ "sub": "ann", "exp": 1 }), "expired"),
        (json!({ "sub": "ann", "nbf": 9e9 }), "not_yet_valid"),
        (
            json!({ "sub": "ann", "token_use": "refresh_token" }),
            "wrong_kind",
        ),
        (
            json!({ "sub": ["ann"], "client_id": "app" }),
            "no_principal",
        ),
        (json!({}), "no_principal"),
        (json!({ "username": "ann", "client_id": "app" }), "admitted"),
    ] {
        assert_eq!(verdict(&gateway, &active(members)), reason);
    }
    assert_eq!(backend.header("x-tenant-id").unwrap(), "ann");

    for refusal in [
        r#"400 {"error":"invalid_token"}"#,
        r#"401 {"active":false}"#,
    ] {
        assert_eq!(verdict(&gateway, refusal), "inactive_token");
    }
    for nonsense in [
        r#"400 {"error":"invalid_request"}"#,
        r#"401 {"error":"invalid_token"}"#,
        r#"200 {"active":"true","sub":"ann"}"#,
        r#"307 {"active":true,"sub":"ann"}"#,
        r#"500 {"active":true,"sub":"ann"}"#,
        "200 <html>",
    ] {
        assert_eq!(gateway.get("/", &[&bearer(nonsense)]).status, 503);
    }
    assert!(provider.seen().iter().all(|asked| asked.uri() == "/a"));
    assert_eq!(
        gateway.metric("lookup_errors_total", &["introspection"]),
        6.0
    );
    assert_eq!(backend.seen().len(), 1);
}

#[test]
fn an_opaque_token_is_combined_and_limited_like_any_credential() {
    let silent = Puppet::new();
    let (gateway, _provider, backend) = scripted(&format!(
        r#"
        {}
        token = "header:X-Token"

        [auth.slow]
        type = "introspection"
        url = "{}"
        timeout = "50ms"

        {ONCE}

        [[route]]
        match = "/either"
        auth = ["users", "signed"]

        [[route]]
        match = "/both"
        auth = {{ all = ["users", "signed"] }}

        [[route]]
        match = "/slow"
        auth = ["slow", "users", "none"]
        "#,
        JWT_AUTH.replace("auth.users", "auth.signed"),
        silent.url()
    ));
    let [ann, ann_again, bob] = [("ann", 1), ("ann", 2), ("bob", 3)]
        .map(|(sub, jti)| bearer(&active(json!({ "sub": sub, "jti": jti }))));
    let (junk, signed) = (
        bearer("junk"),
        format!("X-Token: {}", jwt(json!({ "sub": "cat" }))),
    );

    for (path, headers, reason) in [
        ("/once", &[&*ann][..], "admitted"),
        ("/once", &[&ann_again], "rate_exceeded"),
        ("/once", &[&bob], "admitted"),
        ("/either", &[&ann], "admitted"),
        ("/either", &[&junk, &signed], "admitted"),
        ("/either", &[&junk], "inactive_token"),
        ("/both", &[&ann, &signed], "admitted"),
        ("/both", &[&ann], "no_credential"),
        ("/both", &[&junk, &signed], "inactive_token"),
        ("/slow", &[&ann], "admitted"),
        ("/slow", &[&junk], "provider_unavailable"),
        ("/slow", &[], "admitted"),
    ] {
        let reply = gateway.get(path, headers);
        assert_eq!(gateway.reason(&reply), reason, "{path} {headers:?}");
    }

    assert_eq!(get_by_http2(&gateway, &[&junk]).status, 401);
    assert_eq!(get_by_http2(&gateway, &[&bob]).status, 200);
    assert_eq!(backend.header("x-principal-id").unwrap(), "bob");
}

#[test]
fn claims_are_cached_until_their_expiry_and_authorised_each_time() {
    let (gateway, provider, _backend) = scripted("cache = '1h'");
    let ann = bearer(&active(json!({ "sub": "ann" })));

    std::thread::scope(|threads| {
        for _ in 0..16 {
            threads.spawn(|| assert_eq!(gateway.get("/", &[&ann]).status, 200));
        }
    });
    assert!(gateway.reload());
    assert_eq!(gateway.get("/admin", &[&ann]).status, 403);
    assert_eq!(provider.seen().len(), 1);

    let expires = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() + 0.5;
    let brief = active(json!({ "sub": "bob", "exp": expires }));
    eventually("the token to expire", || {
        (verdict(&gateway, &brief) == "expired").then_some(())
    });
}

#[test]
fn a_flood_of_made_up_tokens_reaches_neither_the_provider_nor_other_callers() {
    let (gateway, provider, _backend) = scripted("max_failures = '5/h'");
    let send = |address: &str, token: &str| {
        let from = format!("X-Forwarded-For: {address}");
        gateway.get("/", &[&from, &bearer(token)])
    };
    let good = |name: usize| active(json!({ "sub": name }));

    for name in 0..10 {
        assert_eq!(send("192.0.2.1", &good(name)).status, 200);
    }
    std::thread::scope(|threads| {
        for thread in 0..32 {
            threads.spawn(move || {
                for number in 0..5 {
                    let status = send("192.0.2.1", &format!("junk-{thread}-{number}")).status;
                    assert!(matches!(status, 401 | 429), "{status}");
                }
            });
        }
    });
    assert!(provider.seen().len() <= 10 + 5 + 16);

    let refused = send("192.0.2.1", "more-junk");
    assert_eq!(gateway.reason(&refused), "too_many_failures");
    assert!(refused.header("retry-after").is_some());
    assert_eq!(send("192.0.2.1", &good(0)).status, 200);

    // Together, these use up what all addresses may fail.
    for host in 0..50 {
        send(&format!("198.51.100.{host}"), &format!("junk-{host}"));
    }
    assert_eq!(send("198.51.100.49", "more-junk").status, 429);
    assert_eq!(send("203.0.113.1", &good(10)).status, 200);
    assert_eq!(gateway.metric("lookup_errors_total", &[]), 0.0);
}

#[test]
fn a_silent_provider_admits_nobody_and_a_policy_test_needs_none() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [auth.users]
        type = "introspection"
        url = "http://{}/"
        timeout = "50ms"
        max_failures = "1/h"
        {GUARDED}
        scopes = "read"
        "#,
        silent.local_addr().unwrap()
    ));
    for token in ["first", "second"] {
        assert_eq!(verdict(&gateway, token), "provider_unavailable");
    }

    let tests = r#"
        [[test]]
        name = "a reader passes"
        request = "GET /"
        as = { auth = "users", claims = { client_id = "app", scope = "read" } }
        expect = { upstream = "api" }

        [[test]]
        name = "an inactive token does not"
        request = "GET /"
        as = { auth = "users", claims = { sub = "ann", scope = "read", active = false } }
        expect = { status = 401 }
    "#;
    gateway.site.write("tests.toml", tests);
    let (status, output) = gateway.site.cli(&["test", "tests.toml"]);
    assert_eq!(status, 0, "{output}");
}
