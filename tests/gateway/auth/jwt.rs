use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};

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
fn the_first_source_with_a_value_is_the_credential_and_challenges_say_what_was_wrong() {
    let sources = r#"
        token = ["bearer", "cookie:login", "query:token"]
        scopes = "claim:scope"
        forward_credentials = false
    "#;
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}
        {sources}

        {GUARDED}
        scopes = ["r", "w"]
        "#
    ));

    let [good, weak] = ["r w", "r"].map(|scope| jwt(json!({ "sub": "ann", "scope": scope })));
    let (cookie, short) = (
        format!(r#"Cookie: a=1; login="{good}""#),
        format!("authorization: bearer {weak}"),
    );

    for (headers, status, challenge) in [
        (&[][..], 401, Some("Bearer")),
        (
            &["Authorization: Bearer x", &cookie],
            401,
            Some(r#"Bearer error="invalid_token""#),
        ),
        (
            &[&cookie, "Cookie: login=other"],
            401,
            Some(r#"Bearer error="invalid_token""#),
        ),
        (
            &[&short],
            403,
            Some(r#"Bearer error="insufficient_scope", scope="r w""#),
        ),
        (&["Authorization: Basic eDp5", &cookie], 200, None),
    ] {
        let reply = gateway.get("/", headers);
        assert_eq!(
            (reply.status, reply.header("www-authenticate").as_deref()),
            (status, challenge),
            "{headers:?}"
        );
    }

    assert_eq!(
        ["cookie", "authorization"].map(|name| backend.header(name).unwrap()),
        ["a=1", "Basic eDp5"]
    );
    assert_eq!(gateway.get(&format!("/?a=1&token={good}"), &[]).status, 200);
    assert_eq!(backend.last().uri(), "/?a=1");

    let url = format!("http://{}/", gateway.addresses[0]);
    let fields = [
        "-H",
        "Cookie: a=1",
        "-H",
        &format!("Cookie: login={good}"),
        "-H",
        "Cookie: c=3",
    ];
    assert_eq!(
        gateway
            .site
            .curl(&[&fields[..], &["--http2-prior-knowledge", &url]].concat())
            .status,
        200
    );
    assert_eq!(backend.header("cookie").unwrap(), "a=1; c=3");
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

/// What `portcullis token jwt` prints.
fn minted(site: &Site, arguments: &[&str]) -> String {
    let (status, output) = site.cli(&[&["token", "jwt"], arguments].concat());
    assert_eq!(status, 0, "{output}");
    output.trim().into()
}

#[test]
fn the_token_command_signs_with_a_private_key_in_each_of_its_forms() {
    let (site, backend) = (Site::new(), Backend::start());
    let kinds = [
        ("rsa", "RSA"),
        ("p256", "EC -pkeyopt ec_paramgen_curve:P-256"),
        ("p384", "EC -pkeyopt ec_paramgen_curve:P-384"),
        ("p521", "EC -pkeyopt ec_paramgen_curve:P-521"),
    ];
    for (name, kind) in kinds {
        openssl(
            &site,
            &format!("genpkey -out {name}.pkcs8 -algorithm {kind}"),
        );
        openssl(
            &site,
            &format!("pkey -in {name}.pkcs8 -traditional -out {name}.old"),
        );
        openssl(
            &site,
            &format!("pkey -in {name}.pkcs8 -outform DER -out {name}.der"),
        );
        openssl(&site, &format!("pkey -in {name}.pkcs8 -pubout -out {name}"));
    }
    let config = format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = ["ES256", "ES384", "ES512", "PS384"]
        public_key = ["rsa", "p256", "p384", "p521"]

        {GUARDED}
        "#
    );
    let gateway = site.start(&backend.url, &config);

    for (name, _) in kinds {
        for form in ["pkcs8", "old", "der"] {
            let token = minted(&site, &["--key", &format!("{name}.{form}")]);
            assert_eq!(verdict(&gateway, &token), "admitted", "{name}.{form}");
        }
    }
}

#[test]
fn a_binary_secret_verifies_and_signs_in_each_encoding() {
    // Not UTF-8, and with the ends that a text file would lose.
    let key = [&b"\xff\xfe\x00"[..], &[0xfb; 30], b"\r\n"].concat();
    let genuine = token(
        json!({ "alg": "HS256" }),
        json!({ "sub": "ann" }),
        |signed| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), signed)
                .as_ref()
                .into()
        },
    );
    let config = |encoding: &str| {
        format!(
            r#"
            [auth.users]
            type = "jwt"
            algorithms = "HS256"
            secret = {{ file = "secret" }}
            secret_encoding = "{encoding}"

            {GUARDED}
            "#
        )
    };

    let (site, backend) = (Site::new(), Backend::start());
    for (encoding, written) in [
        ("raw", key.clone()),
        ("base64", format!("{}\n", STANDARD.encode(&key)).into()),
        ("hex", hex::encode(&key).into()),
    ] {
        site.write("secret", written);
        let gateway = site.start(&backend.url, &config(encoding));
        for token in [&genuine, &minted(&site, &[])] {
            assert_eq!(verdict(&gateway, token), "admitted", "{encoding}");
        }
    }

    for (encoding, written, said) in [
        ("hex", "hunter2".into(), "this secret is not hex"),
        ("raw", String::new(), "this value is empty"),
        (
            "base64",
            STANDARD.encode(Signer::new("ES256").pem()),
            "this is a PEM key",
        ),
    ] {
        site.write("secret", written);
        site.configure(NOWHERE, &config(encoding));
        let (status, output) = site.cli(&["check"]);
        assert!(
            status != 0 && output.contains(said) && !output.contains("hunter2"),
            "{output}"
        );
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
fn a_token_may_follow_its_scheme_or_be_split_over_cookies() {
    let settings = r#"
        token = ["header:X-Token", "cookie:login"]
        forward_credentials = false
    "#;
    let (gateway, backend) = Gateway::start(&format!("{JWT_AUTH}{settings}{GUARDED}"));
    let token = jwt(json!({ "sub": "ann" }));
    let (start, end) = token.split_at(30);

    for (header, reason) in [
        (format!("X-Token: bearer  {token}"), "admitted"),
        (format!("X-Token: Basic {token}"), "malformed_credential"),
        (format!("Cookie: login=\"Bearer {token}\""), "admitted"),
        (format!("Cookie: login=Bearer%20{token}"), "admitted"),
        (
            format!("Cookie: login.0={start}; login.2={end}"),
            "malformed_credential",
        ),
        (
            format!("Cookie: login.0={start}; login.1={end}; login.1=x"),
            "malformed_credential",
        ),
        (
            format!("Cookie: login.1={end}; a=1; login.0={start}; login.x=2"),
            "admitted",
        ),
    ] {
        assert_eq!(gateway.verdict(&header), reason, "{header}");
    }
    assert_eq!(backend.header("cookie").unwrap(), "a=1; login.x=2");
}

#[test]
fn a_backend_gets_only_the_parts_of_a_cookie_that_were_verified() {
    let (gateway, backend) = Gateway::start(&format!("{JWT_AUTH}token = 'cookie:s'{GUARDED}"));
    let token = jwt(json!({ "sub": "ann" }));
    let (start, end) = token.split_at(30);

    for (kept, unread) in [
        (format!("s={token}; s.x=1; t.0=2"), "s.0=x; s.1=y"),
        (format!("s.1={end}; s.0={start}"), "s.3=x; s.01=y; s.16=z"),
    ] {
        let header = format!("Cookie: {unread}; {kept}");
        assert_eq!(gateway.verdict(&header), "admitted");
        assert_eq!(backend.header("cookie").unwrap(), kept);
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
