use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;

use super::*;

#[test]
fn tokens_from_jose_pass_and_confused_algorithms_do_not() {
    let (site, backend) = (Site::new(), Backend::start());
    let minted = mint(&site);
    let names: Vec<_> = minted["jwt"].as_object().unwrap().keys().collect();
    let files: Vec<_> = names.iter().map(|name| format!("{name}.pem")).collect();
    let config = format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = {names:?}
        public_key = {files:?}

        {GUARDED}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    for name in names {
        assert_eq!(
            verdict(&gateway, minted["jwt"][name]["token"].as_str().unwrap()),
            "admitted"
        );
        assert_eq!(backend.header("x-principal-id").as_ref(), Some(name));
    }

    let public = site.read("RS256.pem");
    let confused = token(
        json!({ "alg": "HS256" }),
        json!({ "sub": "a" }),
        hmac_with(hmac::HMAC_SHA256, &public),
    );
    let unsigned = ["none", "NONE"].map(|name| {
        token(json!({ "alg": name }), json!({ "sub": "a" }), |_| {
            Vec::new()
        })
    });

    for token in unsigned.iter().chain([&confused]) {
        assert_eq!(verdict(&gateway, token), "wrong_algorithm");
    }
}

#[test]
fn claims_are_held_to_the_config_and_every_401_reads_alike() {
    let settings = r#"
        issuer = "us"
        audience = ["a", "b"]
        leeway = "30s"
        require = { type = "access" }
        roles = "claim:/realm/roles"
        scopes = "claim:scope"
    "#;
    let (gateway, backend) = Gateway::start(&format!("{JWT_AUTH}{settings}{GUARDED}"));

    let token = |changes| {
        jwt(with(
            &json!({ "sub": "ann", "iss": "us", "aud": "a", "type": "access" }),
            changes,
        ))
    };

    for (changes, reason) in [
        (
            json!({ "aud": ["x", "b"], "exp": now() - 5, "padding": "p".repeat(9300) }),
            "admitted",
        ),
        (json!({ "aud": ["x"] }), "wrong_audience"),
        (json!({ "aud": null }), "wrong_audience"),
        (json!({ "iss": null }), "wrong_issuer"),
        (json!({ "exp": now() - 60 }), "expired"),
        (json!({ "exp": "9999999999" }), "malformed_credential"),
        (json!({ "nbf": now() + 600 }), "not_yet_valid"),
        (json!({ "type": "refresh" }), "wrong_claim"),
        (json!({ "sub": "" }), "no_principal"),
    ] {
        let reply = gateway.get("/", &[&format!("Authorization: Bearer {}", token(changes))]);
        assert_eq!(gateway.reason(&reply), reason);
        assert!(
            reply.status == 200 || reply.json()["error"]["message"] == "Authentication required"
        );
    }

    assert_eq!(
        gateway.get("/", &[]).header("www-authenticate").unwrap(),
        "Bearer"
    );

    let odd = token(
        json!({ "sub": "é\r\nX: y", "realm": { "roles": ["a admin", "b"] }, "scope": "r w" }),
    );
    assert_eq!(verdict(&gateway, &odd), "admitted");

    let sent = ["x-principal-id", "x-principal-roles", "x-principal-scopes"]
        .map(|name| backend.header(name).unwrap());
    assert_eq!(sent, ["%C3%A9%0D%0AX: y", "a%20admin b", "r w"]);
    assert_eq!(gateway.metric("auth_total", &["wrong_audience"]), 2.0);
    assert!(!gateway.output().contains(&odd));
}

#[test]
fn a_cached_token_ends_when_it_expires() {
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{GUARDED}"));
    let token = jwt(json!({ "sub": "ann", "exp": now() + 4 }));
    assert_eq!(verdict(&gateway, &token), "admitted");
    eventually("the expiry", || {
        (verdict(&gateway, &token) == "expired").then_some(())
    });
}

#[test]
fn tokens_shaped_as_the_big_providers_issue_them_pass() {
    for (settings, claims) in [
        (
            r#"
            roles = "claim:https://example.test/roles"
            scopes = "claim:scope"
            "#,
            json!({ "https://example.test/roles": ["r"], "scope": "a b" }),
        ),
        (
            r#"
            roles = "claim:/realm_access/roles"
            scopes = "claim:scope"
            "#,
            json!({ "realm_access": { "roles": ["r"] }, "scope": "a" }),
        ),
        (
            r#"
            roles = "claim:cognito:groups"
            scopes = "claim:scope"
            require = { client_id = "c" }
            "#,
            json!({ "cognito:groups": ["r"], "scope": "a", "client_id": "c" }),
        ),
        (
            r#"
            roles = "claim:roles"
            scopes = "claim:scp"
            "#,
            json!({ "roles": ["r"], "scp": ["a"] }),
        ),
    ] {
        let (gateway, _backend) = Gateway::start(&format!(
            r#"
            {JWT_AUTH}
            principal = "claim:exp"
            {settings}

            {GUARDED}
            roles = "r"
            scopes = "a"
            "#
        ));

        assert_eq!(
            gateway.verdict(&format!("Authorization: Bearer {}", jwt(claims))),
            "admitted",
            "{settings}"
        );
    }
}

#[test]
fn a_registration_token_needs_its_own_tenants_key_and_is_spent_only_by_a_good_request() {
    let (site, backend) = (Site::new(), Backend::start());
    for tenant in ["acme", "other"] {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
        site.write(&format!("{tenant}.pem"), key.public_key_pem());
        site.write(&format!("{tenant}.key"), key.serialize_pem());
    }

    let config = format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "EdDSA"
        tenant = "claim:t"
        expires = "until"
        single_use = true
        tenant_keys = {{ acme = "acme.pem", other = "other.pem" }}

        {GUARDED}
        tenant_match = {{ value = "body:/t" }}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let mint = |key: &str, year: u16| {
        site.cli(&[
            "token",
            "jwt",
            "--key",
            key,
            "--claim",
            "t=acme",
            "--claim",
            &format!("until={year}-01-01T00:00:00Z"),
        ])
        .1
    };
    let good = mint("acme.key", 2090);

    for (token, tenant, reason) in [
        (&mint("other.key", 2090), "acme", "bad_signature"),
        (&mint("acme.key", 2020), "acme", "expired"),
        (&good, "other", "tenant_mismatch"),
        (&good, "acme", "admitted"),
        (&good, "acme", "replayed"),
    ] {
        let headers = [
            &*format!("Authorization: Bearer {}", token.trim()),
            "Content-Type: application/json",
        ];
        assert_eq!(
            gateway.reason(&gateway.send("POST /", &headers, json!({ "t": tenant }).to_string())),
            reason
        );
    }
}

#[test]
fn only_the_pinned_hmacs_verify_and_an_unknown_extension_is_refused() {
    let (gateway, _backend) = Gateway::start(&format!(
        "{}{GUARDED}",
        JWT_AUTH.replace(r#""HS256""#, "['HS384', 'HS512']")
    ));

    for (header, algorithm, reason) in [
        (json!({ "alg": "HS384" }), hmac::HMAC_SHA384, "admitted"),
        (json!({ "alg": "HS512" }), hmac::HMAC_SHA512, "admitted"),
        (
            json!({ "alg": "HS512" }),
            hmac::HMAC_SHA384,
            "bad_signature",
        ),
        (
            json!({ "alg": "HS256" }),
            hmac::HMAC_SHA256,
            "wrong_algorithm",
        ),
        (
            json!({ "alg": "hs512" }),
            hmac::HMAC_SHA512,
            "wrong_algorithm",
        ),
        (
            json!({ "alg": "HS512", "crit": ["b64"] }),
            hmac::HMAC_SHA512,
            "malformed_credential",
        ),
    ] {
        assert_eq!(
            verdict(
                &gateway,
                &token(header, json!({ "sub": "a" }), hmac_with(algorithm, SECRET))
            ),
            reason
        );
    }
}

#[test]
fn each_of_several_issuers_is_held_to_its_own_key() {
    let (site, backend, signers) = (
        Site::new(),
        Backend::start(),
        [(); 2].map(|()| Signer::new("ES256")),
    );
    let auth = |(name, signer): (&str, &Signer)| {
        site.write(name, signer.pem());
        format!(
            r#"
            [auth.{name}]
            type = "jwt"
            algorithms = "ES256"
            issuer = "{name}"
            public_key = "{name}"
            "#
        )
    };
    let both: String = ["a", "b"].into_iter().zip(&signers).map(auth).collect();
    let config = format!(
        r#"
        {both}

        [[route]]
        match = "/"
        auth = ["a", "b"]
        "#
    );
    let gateway = site.start(&backend.url, &config);

    let check = |(signer, issuer): (usize, &str)| {
        gateway.verdict(&signers[signer].bearer(json!({ "sub": "u", "iss": issuer })))
    };
    assert_eq!(
        [(0, "a"), (0, "b"), (1, "c"), (1, "b")].map(check),
        ["admitted", "bad_signature", "wrong_issuer", "admitted"]
    );
    assert_eq!(backend.header("x-auth-method").unwrap(), "b");
}

#[test]
fn a_number_too_large_to_tell_from_its_neighbour_is_no_principal() {
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{GUARDED}"));
    assert_eq!(
        [json!(u64::MAX), json!(1.2e20)].map(|id| gateway.verdict(&bearer(json!({ "sub": id })))),
        ["admitted", "no_principal"]
    );
}

#[test]
fn times_in_milliseconds_do_not_pass_for_the_far_future() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write(
        "revoked.toml",
        r#"
        [revoked]
        ann = 1700000000
        "#,
    );
    let settings = r#"
        expires = "until"
        require_present = "groups"
        revocation = { file = "revoked.toml", user = "{sub}" }
    "#;
    let gateway = site.start(&backend.url, &format!("{JWT_AUTH}{settings}{GUARDED}"));

    let claims = json!({
        "sub": "ann",
        "groups": ["a"],
        "iat": now() * 1000,
        "until": (now() + 600) * 1000,
    });
    for (changes, reason) in [
        (json!({}), "admitted"),
        (json!({ "until": 253_402_300_799u64 }), "admitted"),
        (json!({ "until": (now() - 600) * 1000 }), "expired"),
        (json!({ "exp": (now() - 600) * 1000 }), "expired"),
        (json!({ "nbf": (now() - 600) * 1000 }), "admitted"),
        (json!({ "iat": 1_600_000_000_000u64 }), "revoked"),
        (json!({ "groups": [] }), "missing_claim"),
    ] {
        assert_eq!(gateway.verdict(&bearer(with(&claims, changes))), reason);
    }
}

#[test]
fn a_padded_token_passes_and_no_respelling_makes_it_new() {
    let settings = r#"
        token = ["bearer", "header:X-Token"]
        single_use = true
    "#;
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{settings}{GUARDED}"));

    let claims = json!({ "sub": "ann", "exp": now() + 600, "n": 10 });
    let signed = [json!({ "alg": "HS256", "kid": "a" }), claims.clone()]
        .map(|part| URL_SAFE.encode(part.to_string()))
        .join(".");
    assert!(signed.contains("=.") && signed.ends_with('='), "{signed}");
    let signature = hmac_with(hmac::HMAC_SHA256, SECRET)(signed.as_bytes());
    let padded = format!("{signed}.{}", URL_SAFE.encode(signature));

    for (header, reason) in [
        (format!("X-Token: {padded}"), "admitted"),
        (
            format!("X-Token: {}", padded.trim_end_matches('=')),
            "malformed_credential",
        ),
        (format!("X-Token: Bearer {padded}"), "replayed"),
        (format!("X-Token: {padded}="), "malformed_credential"),
        (
            format!("X-Token: {}", padded.replace('=', "")),
            "bad_signature",
        ),
        (format!("{}=", bearer(claims)), "malformed_credential"),
    ] {
        assert_eq!(gateway.verdict(&header), reason, "{header}");
    }
}

#[test]
fn roles_may_be_an_objects_keys_numbers_or_a_separated_string() {
    let settings = r#"
        roles = "claim:roles"
        roles_separator = ","
    "#;
    let (gateway, backend) = Gateway::start(&format!("{JWT_AUTH}{settings}{GUARDED}"));

    for (roles, sent) in [
        (json!({ "a": { "1": "acme" }, "admin": false }), "a"),
        (json!([1, 20]), "1 20"),
        (json!("a, b,"), "a b"),
    ] {
        let login = bearer(json!({ "sub": "ann", "roles": roles }));
        assert_eq!(gateway.verdict(&login), "admitted");
        assert_eq!(backend.header("x-principal-roles").unwrap(), sent);
    }
}
