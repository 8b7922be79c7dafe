use super::*;

#[test]
fn alternatives_combine_and_one_name_under_two_authenticators_is_two_principals() {
    let (site, backend) = (Site::new(), Backend::start());
    let entry = |key, more| {
        format!(
            r#"
            {}
            tenant = "acme"
            {more}
            "#,
            key_entry("ann", key)
        )
    };
    site.write(
        "keys.toml",
        entry("good", "") + &entry("old", "expires = 2020-01-01T00:00:00Z"),
    );
    let config = format!(
        r#"
        {JWT_AUTH}
        tenant = "claim:t"
        roles = "claim:role"

        {KEY_AUTH}

        [role.admin]
        includes = "reader"

        [role.reader]
        methods = "GET"

        [limit.once]
        by = "principal"
        rate = "1/h"

        [[route]]
        match = "/any"
        auth = ["users", "keys", "none"]
        limits = "once"

        [[route]]
        match = "/both"
        auth = {{ all = ["keys", "users"] }}

        [[route]]
        match = "/t/{{tenant}}"
        auth = "users"
        roles = "reader"
        tenant_match = {{ value = "path:tenant", except_roles = "admin" }}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let login =
        |tenant: &str, role: &str| bearer(json!({ "sub": "ann", "t": tenant, "role": role }));
    let (reader, admin, key) = (
        &*login("acme", "reader"),
        &*login("other", "admin"),
        "X-API-Key: good",
    );

    for (request, headers, reason) in [
        ("GET /any", &[reader][..], "admitted"),
        ("GET /any", &[key], "admitted"),
        ("GET /any", &[key], "rate_exceeded"),
        ("GET /any", &["X-API-Key: bad"], "unknown_key"),
        ("GET /any", &["X-API-Key: old"], "expired"),
        ("GET /any", &[], "admitted"),
        ("GET /both", &[key], "no_credential"),
        ("GET /both", &[key, admin], "wrong_tenant"),
        ("GET /both", &[key, reader], "admitted"),
        ("GET /t/acme", &[reader], "admitted"),
        ("GET /t/other", &[reader], "tenant_mismatch"),
        ("PUT /t/acme", &[reader], "missing_role"),
        (
            "GET /t/acme",
            &[reader, "X-HTTP-Method-Override: PUT"],
            "missing_role",
        ),
        ("PUT /t/acme", &[admin], "admitted"),
    ] {
        assert_eq!(
            gateway.reason(&gateway.send(request, headers, "")),
            reason,
            "{request} {headers:?}"
        );
    }

    assert!(
        backend
            .seen()
            .iter()
            .all(|request| !request.headers().contains_key("x-api-key"))
    );
}

#[test]
fn address_lists_signer_lists_and_named_tenants_apply() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [server]
        trusted_proxies = "127.0.0.1"

        [auth.users]
        type = "nip98"
        origins = "https://a.test"
        allow = "{}"

        {GUARDED}

        [[route]]
        match = "/open"
        auth = "none"
        allow_ips = "192.0.2.0/24"
        deny_ips = "192.0.2.9"
        unverified_tenant = "query:org"
        "#,
        "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798"
    ));

    let from = |address: &str| {
        gateway
            .get("/open?org=acme", &[&format!("X-Forwarded-For: {address}")])
            .status
    };
    assert_eq!(
        ["192.0.2.1", "192.0.2.9", "198.51.100.1"].map(from),
        [200, 403, 403]
    );
    assert_eq!(backend.header("x-tenant-id").unwrap(), "acme");

    // The secret key 1 is the listed signer's.
    let signer = |secret: u8| {
        gateway.site.write("secret", format!("{secret:064x}"));
        let event = gateway
            .site
            .cli(&[
                "token",
                "nip98",
                "GET",
                "https://a.test/",
                "--key",
                "secret",
            ])
            .1;
        gateway.verdict(&format!("Authorization: Nostr {}", event.trim()))
    };

    assert_eq!([1, 2].map(signer), ["admitted", "signer_denied"]);
}

#[test]
fn no_other_spelling_of_a_field_names_another_tenant() {
    let sources = "['query:work_id', 'body:/work_id', 'body:/org/id', 'cookie:work_id']";
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        tenant = "claim:t"

        {GUARDED}
        tenant_match = {{ value = {sources}, optional = true }}
        "#
    ));

    let login = bearer(json!({ "sub": "ann", "t": "acme" }));
    let status = |query: &str, kind: &str, body: &str| {
        gateway
            .send(&format!("POST /?{query}"), &[&login, kind], body)
            .status
    };

    for (name, expected) in [
        ("work_id", 403),
        ("work_id[]", 403),
        ("work_id%5B0%5D", 403),
        ("[work_id]", 403),
        ("work.id", 403),
        ("+work+id", 403),
        ("work[id", 403),
        ("Work_Id", 403),
        ("work_id%00x", 403),
        ("work_ids", 200),
        ("network_id", 200),
    ] {
        let fields = format!("work_id=acme&{name}=other");
        assert_eq!(
            [status(&fields, FORM, ""), status("", FORM, &fields)],
            [expected; 2],
            "{name}"
        );
    }

    assert_eq!(
        ["org[id]=other", "org.id=other", "organ=other"].map(|form| status("", FORM, form)),
        [403, 403, 200]
    );
    for (form, expected) in [
        ("work_id=acme&a=1;work_id=other", 403),
        ("a=1;Work.Id=other", 403),
        ("a=1;org.id=other", 403),
        ("work_id=acme&style=a;color=red", 200),
        ("work_id=acme&text=a%3Bwork_id%3Dother", 200),
    ] {
        assert_eq!(status("", FORM, form), expected, "{form}");
    }
    assert_eq!(
        [
            status("work_id=acme&a=1;work_id=other", FORM, ""),
            status("", JSON, r#"[{"work_id":"other"}]"#)
        ],
        [403; 2]
    );

    let cookies = ["work.id", "Work_Id", "work_id[]", "theme"]
        .map(|name| status("", &format!("Cookie: {name}=other; work_id=acme"), ""));
    assert_eq!(cookies, [403, 403, 403, 200]);
    assert_eq!(status("", JSON, r#"[{"name":"a"}]"#), 200);

    for key in ["WORK_ID", "wor\u{212a}_id"] {
        assert_eq!(
            status(
                "",
                JSON,
                &json!({ "work_id": "acme", key: "other" }).to_string()
            ),
            403,
            "{key}"
        );
    }
}
