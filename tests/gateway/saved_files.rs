//! Files as people save them: each gives the clean file's result, or a message that names the
//! cause.

use serde_json::json;

use crate::harness::*;

/// The text as editors and shells save it.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
        format!("{text}\n\n").into(),
        marked.into(),
    ]
}

#[test]
fn every_kind_of_file_reads_the_same_however_it_was_saved() {
    let (site, signer) = (Site::new(), Signer::new("ES256"));
    let config = format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "HS256"
        secret.file = "secret"
        revocation = {{ file = "revoked.toml", token = "{{jti}}" }}

        [auth.signed]
        type = "jwt"
        algorithms = "ES256"
        public_key = "public.pem"

        {KEY_AUTH}

        [[route]]
        match = "/"
        auth = ["users", "signed", "keys"]
        validate.query = "schema.json"
        "#
    );
    site.configure(NOWHERE, &config);

    let test = |query: &str, header: &str, expect: &str| {
        let (name, value) = header.split_once(": ").unwrap();
        format!(
            r#"
            [[test]]
            name = "é"
            request = "GET /?q={query}"
            headers = {{ {name} = "{value}" }}
            expect = {{ {expect} }}
            "#
        )
    };
    let tests = [
        test("%C3%A9", &bearer(json!({ "sub": "ann" })), "status = 200"),
        test(
            "%C3%A9",
            &signer.bearer(json!({ "sub": "ann" })),
            "status = 200",
        ),
        test("%C3%A9", "X-API-Key: key", "tenant = 'café'"),
        test(
            "%C3%A9",
            &bearer(json!({ "sub": "ann", "jti": "é" })),
            "reason = 'revoked'",
        ),
        test("e", "X-API-Key: key", "status = 422"),
    ];

    let keys = format!(
        r#"
        {}
        tenant = "café"
        "#,
        key_entry("ann", "key")
    );
    let revoked = r#"
        [revoked]
        "é" = true
    "#;
    let schema = r#"
        {
            "properties": { "q": { "const": "é" } }
        }
    "#;
    let files = [
        ("gateway.toml", site.read("gateway.toml")),
        ("secret", format!("{SECRET}\n")),
        ("public.pem", signer.pem()),
        ("keys.toml", unindent(&keys)),
        ("revoked.toml", unindent(revoked)),
        ("schema.json", unindent(schema)),
        ("tests.toml", unindent(&tests.concat())),
    ];

    for way in 0..savings("").len() {
        files
            .iter()
            .for_each(|(name, text)| site.write(name, &savings(text)[way]));
        let (status, output) = site.cli(&["test", "tests.toml"]);
        assert!(
            status == 0 && output.contains("Passed: 5."),
            "{way}: {output}"
        );
    }

    site.write("keys.toml", b"[[key]]\nid = 'caf\xe9'");
    assert!(
        site.cli(&["check"])
            .1
            .contains("keys.toml: line 2 is not UTF-8")
    );
}

#[test]
fn a_private_key_may_be_pkcs1_sec1_or_pkcs8_in_any_wrapping() {
    let (site, backend) = (Site::new(), Backend::start());
    for (kind, old_label) in [
        ("rsa:2048", "RSA PRIVATE KEY"),
        ("ec -pkeyopt ec_paramgen_curve:P-256", "EC PRIVATE KEY"),
    ] {
        openssl(
            &site,
            &format!(
                "req -x509 -newkey {kind} -nodes -subj /CN=a \
                 -addext subjectAltName=IP:127.0.0.1 -keyout pkcs8 -out ca.pem"
            ),
        );

        for form in [
            "-traditional -out old",
            "-outform DER -out der",
            "-aes128 -passout pass:test -out locked",
        ] {
            openssl(&site, &format!("pkey -in pkcs8 {form}"));
        }

        let [certificate, pkcs8, old] = ["ca.pem", "pkcs8", "old"].map(|name| site.read(name));
        assert!(old.contains(old_label));

        let bundle = format!(
            "Bag Attributes\r\n  friendlyName: a\r\n{}subject=CN = a\n{certificate}\nthe end",
            old.replace('\n', " \r\n")
        );
        let indented = format!("  {}", pkcs8.replace('\n', "\n  "));
        site.write("server.pem", &bundle);

        for key in [
            bundle.into(),
            indented.into(),
            savings(&old).remove(0),
            std::fs::read(site.path("der")).unwrap(),
        ] {
            site.write("server.key", key);
            assert_eq!(
                site.start(&backend.url, &format!("{TLS}{OPEN}"))
                    .https("/", None, &[])
                    .status,
                200
            );
        }

        for (key, cause) in [
            (site.read("locked"), "the key is encrypted"),
            (
                certificate,
                "expected a PRIVATE KEY block, found CERTIFICATE",
            ),
            (pkcs8[..100].into(), "cut short"),
            (
                Signer::new("ES256").1.serialize_pem(),
                "is not the key of the first certificate",
            ),
        ] {
            site.write("server.key", key);
            let (status, output) = site.cli(&["check"]);
            assert!(
                status == 1 && output.contains(cause) && !output.contains(&pkcs8[30..80]),
                "{cause}: {output}"
            );
        }
    }
}

#[test]
fn a_public_key_may_be_spki_pkcs1_a_jwk_or_a_certificate_but_not_a_private_key() {
    let (site, signer) = (Site::new(), Signer::new("RS256"));
    site.write("private", signer.1.serialize_pem());
    site.write("spki", signer.pem());
    site.write("jwk", signer.jwk(json!({})).to_string());
    openssl(&site, "rsa -in private -RSAPublicKey_out -out pkcs1");
    openssl(&site, "rsa -in private -pubout -outform DER -out der");
    openssl(
        &site,
        "req -x509 -key private -subj /CN=a -text -out certificate",
    );
    site.write("curve", Signer::new("ES256").pem());
    let login = signer.bearer(json!({ "sub": "ann" }));
    let passes =
        ["spki", "pkcs1", "der", "jwk", "certificate"].map(|file| (file, "The upstream api gets"));

    for (file, said) in passes.into_iter().chain([
        ("private", "found PRIVATE KEY"),
        ("curve", "no key in it can verify RS256"),
    ]) {
        let config = format!(
            r#"
            [auth.users]
            type = "jwt"
            algorithms = "RS256"
            public_key = "{file}"

            {GUARDED}
            "#
        );
        site.configure(NOWHERE, &config);
        let (_, output) = site.cli(&["explain", "GET", "/", "-H", &login]);
        assert!(output.contains(said), "{file}: {output}");
    }
}

#[test]
fn rates_and_origins_read_as_people_type_them() {
    let site = Site::new();
    let explain = |rate: &str, origin: &str| {
        let config = format!(
            r#"
            [limit.l]
            by = "ip"
            rate = "{rate}"

            {OPEN}
            limits = "l"
            cors.origins = "{origin}"
            "#
        );
        site.configure(NOWHERE, &config);
        site.cli(&[
            "explain",
            "OPTIONS",
            "/",
            "-H",
            "Origin: https://app.test",
            "-H",
            "Access-Control-Request-Method: PUT",
        ])
        .1 + &site.cli(&["check"]).1
    };

    for (rate, origin, read) in [
        ("100/S", "https://app.test/", "l 100/s"),
        ("10 per 15 minutes", "HTTPS://App.test:443", "l 10/15min"),
    ] {
        let output = explain(rate, origin);
        assert!(
            output.contains(read) && output.contains("204 No Content"),
            "{output}"
        );
    }

    for (rate, origin, cause) in [
        ("1,000/s", "https://app.test", "without separators"),
        ("1/s", "app.test", "an origin is a scheme and a host"),
        ("1/s", "https://app.test/login", "nothing after them"),
    ] {
        assert!(explain(rate, origin).contains(cause), "{cause}");
    }
}

/// A config with one JWT authenticator, whose `secret` is this TOML value.
fn with_secret(secret: &str) -> String {
    format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "HS256"
        secret = {secret}

        [[route]]
        match = "/"
        auth = "users"
        "#
    )
}

#[test]
fn check_warns_of_a_secret_that_ends_in_a_space() {
    let site = Site::new();
    site.configure(NOWHERE, &with_secret("{ file = 'secret' }"));

    for (end, is_padded) in [(" \r\n", true), ("\n\t\n", true), ("\r\n\n", false)] {
        site.write("secret", format!("{SECRET}{end}"));
        let (_, output) = site.cli(&["check"]);
        assert_eq!(
            output.contains("padded-secret:secret"),
            is_padded,
            "{output}"
        );
        assert!(!output.contains(SECRET));
    }
}

#[test]
fn a_placeholder_is_not_taken_for_a_secret() {
    let site = Site::new();
    for placeholder in [
        "${JWT_SECRET}",
        "$JWT_SECRET",
        "${JWT_SECRET:-hunter2}",
        "$(JWT_SECRET)",
        "%JWT_SECRET%",
        "{{ JWT_SECRET }}",
        "hunter2${JWT_SECRET}",
    ] {
        site.configure(NOWHERE, &with_secret(&format!("'{placeholder}'")));

        for command in [&["check"][..], &["explain", "GET", "/"]] {
            let (status, output) = site.cli(command);
            assert_eq!(status, 1, "{output}");
            assert!(output.contains(r#"{ env = "JWT_SECRET" }"#), "{output}");
            assert!(!output.contains("hunter2"), "{output}");
        }
    }
}

#[test]
fn a_placeholder_in_a_url_or_a_header_is_refused_and_the_value_is_not_shown() {
    let site = Site::new();
    for (backend, keys) in [
        ("http://${SOME_NAME}/hunter2", ""),
        (NOWHERE, "cors.origins = 'https://hunter2.${SOME_NAME}'"),
        (
            NOWHERE,
            "[route.request_headers.set]\nX-A = 'hunter2 ${SOME_NAME}'",
        ),
        (
            NOWHERE,
            "[store.s]\nurl = 'redis://127.0.0.1:1/${SOME_NAME}?hunter2'",
        ),
    ] {
        site.configure(backend, &format!("{OPEN}\n{keys}"));

        let (status, output) = site.cli(&["check"]);
        assert_eq!(status, 1, "{output}");
        assert!(output.contains(r#"{ env = "SOME_NAME" }"#), "{output}");
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[test]
fn a_real_secret_may_look_like_a_placeholder() {
    const LOOK_ALIKE: &str = "${A_SECRET_THAT_IS_KEPT_OUTSIDE_THE_CONFIG}";
    let site = Site::new();
    site.write("secret", LOOK_ALIKE);

    for secret in [
        "'$ecr3t-x9-0123456789abcdefghijklmnop'",
        "'$2b$12$R9h/cIPz0gi.URNNX3kh2OPST9/PgBkqquzi'",
        "'$argon2id$v=19$m=65536,t=3,p=4$c2FsdA$AAAA'",
        "{ file = 'secret' }",
        "{ env = 'JWT_SECRET' }",
    ] {
        site.configure(NOWHERE, &with_secret(secret));
        succeed(site.command(&["check"]).env("JWT_SECRET", LOOK_ALIKE));
    }
}

#[test]
fn a_fixed_answers_file_is_what_its_type_says() {
    let site = Site::new();
    let utf16 = b"\xff\xfe\xe9\0\r\0\n\0";
    let cases: [(&str, &[u8], &str, &[u8]); 5] = [
        (
            "a.txt",
            utf16,
            "text/plain; charset=utf-8",
            "é\r\n".as_bytes(),
        ),
        ("a.json", b"\xef\xbb\xbf{}", "application/json", b"{}"),
        ("a.html", b"caf\xe9", "text/html", b"caf\xe9"),
        ("a.xml", utf16, "application/xml", utf16),
        ("own.txt", utf16, "text/csv", utf16),
    ];
    let mut config = String::new();
    for (name, saved, ..) in cases {
        site.write(name, saved);
        config +=
            &format!("[[route]]\nmatch = '/{name}'\nauth = 'none'\nrespond.body.file = '{name}'\n");
    }
    config += "respond.headers.Content-Type = 'text/csv'";
    let gateway = site.start(NOWHERE, &config);

    for (name, _, content_type, sent) in cases {
        let answer = gateway.get(&format!("/{name}"), &[]);
        assert_eq!(answer.header("content-type").unwrap(), content_type);
        assert_eq!(answer.body, sent, "{name}");
    }

    site.write("a.json", b"\"caf\xe9\"");
    let (status, output) = site.cli(&["check"]);
    assert!(
        status == 1 && output.contains("line 1 is not UTF-8"),
        "{output}"
    );
}
