use super::*;

#[test]
fn revocation_and_the_account_check_apply_to_cached_tokens_and_fail_closed() {
    let redis = Redis::start();
    let app = Backend::answering(|request| {
        let status = if request.uri() == "/users/gone" {
            404
        } else {
            200
        };
        http::Response::builder()
            .status(status)
            .body(r#"{"v":2}"#.into())
            .unwrap()
    });
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        revocation.store = "s"
        revocation.token = "t:{{jti}}"
        revocation.session = "s:{{sid}}"
        revocation.user = "u:{{sub}}"
        account = {{ url = "{}/users/{{sub}}", version = "v" }}

        [store.s]
        url = "{}"
        timeout = "5s"

        {GUARDED}
        "#,
        app.url,
        redis.url()
    ));

    let check = |sub: &str, version: u8| {
        verdict(
            &gateway,
            &jwt(json!({
                "sub": sub,
                "jti": "1",
                "sid": "2",
                "iat": 1_700_000_000,
                "exp": 4_000_000_000u64,
                "v": version,
            })),
        )
    };
    assert_eq!(
        [check("ann", 2), check("ann", 1), check("gone", 2)],
        ["admitted", "stale_version", "unknown_account"]
    );
    assert_eq!(gateway.metric("lookup_up", &["account check"]), 1.0);

    for (key, value, expected) in [
        ("t:1", "1", "revoked"),
        ("s:2", "1", "revoked"),
        ("u:ann", "1700000000001", "revoked"),
        ("u:ann", "1700000000000", "admitted"),
    ] {
        redis.command::<()>(&["SET", key, value]);
        assert_eq!(check("ann", 2), expected, "{key}");
        redis.command::<()>(&["DEL", key]);
    }

    drop(redis);
    assert_eq!(check("ann", 2), "store_unavailable");
}

#[test]
fn a_revocation_file_takes_effect_even_while_the_config_is_broken() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("revoked.toml", "");
    let config = format!(
        r#"
        {JWT_AUTH}
        token = "cookie:login"
        revocation = {{ file = "revoked.toml", token = "{{jti}}" }}

        {GUARDED}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let cookie = format!(
        "Cookie: a=b; login={}",
        jwt(json!({ "sub": "ann", "jti": "7" }))
    );
    assert_eq!(gateway.verdict(&cookie), "admitted");

    site.write("gateway.toml", "broken");
    site.write(
        "revoked.toml",
        r#"
        [revoked]
        7 = true
        "#,
    );
    eventually("the revocation", || {
        (gateway.verdict(&cookie) == "revoked").then_some(())
    });
    assert!(!gateway.output().contains("revocation file is empty"));

    site.write("revoked.toml", "");
    gateway.logged(|line| line["message"] == "revocation file is empty");
}

#[test]
fn single_use_holds_across_gateways_and_a_full_table_refuses() {
    let redis = Redis::start();
    let shared = format!(
        r#"
        {JWT_AUTH}
        single_use = {{ store = "s" }}

        [store.s]
        url = "{}"
        timeout = "5s"

        {GUARDED}
        "#,
        redis.url()
    );
    let one_entry = format!(
        r#"
        {JWT_AUTH}
        single_use = {{ max_entries = 1 }}

        {GUARDED}
        "#
    );
    let [(one, _a), (other, _b), (small, _c)] =
        [&shared, &shared, &one_entry].map(|config| Gateway::start(config));

    let [ann, bob] = ["ann", "bob"].map(|name| bearer(json!({ "sub": name })));
    assert_eq!(
        [one.verdict(&ann), other.verdict(&ann)],
        ["admitted", "replayed"]
    );
    assert_eq!(
        [&ann, &bob, &ann].map(|token| small.verdict(token)),
        ["admitted", "single_use_full", "replayed"]
    );
}

#[test]
fn a_check_that_cannot_be_made_refuses_unless_the_operator_allows_it() {
    let (_held, url) = refusing();
    let store = format!(
        r#"
        [store.s]
        url = "{}"
        "#,
        url.replace("http", "redis")
    );

    for (settings, reason) in [
        (
            "revocation = { store = 's', user = '{sub}' }".into(),
            "store_unavailable",
        ),
        (
            "revocation = { store = 's', user = '{sub}', on_store_error = 'allow' }".into(),
            "admitted",
        ),
        (
            format!("account = {{ url = '{url}/{{sub}}' }}"),
            "account_unavailable",
        ),
        (
            format!("account = {{ url = '{url}/{{sub}}', on_error = 'allow' }}"),
            "admitted",
        ),
    ] {
        let (gateway, _backend) = Gateway::start(&format!(
            r#"
            {JWT_AUTH}
            {settings}

            {store}

            {GUARDED}
            "#
        ));

        assert_eq!(
            gateway.verdict(&bearer(json!({ "sub": "ann" }))),
            reason,
            "{settings}"
        );
    }
}

#[test]
fn a_token_is_not_spent_by_a_request_that_no_upstream_takes() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        single_use = true

        [[route]]
        match = "/none"
        auth = "users"
        upstream.by_tenant = {{}}

        {GUARDED}
        "#
    ));

    let login = bearer(json!({ "sub": "ann" }));
    assert_eq!(
        ["/none", "/", "/"].map(|path| gateway.get(path, &[&login]).status),
        [403, 200, 401]
    );
}
