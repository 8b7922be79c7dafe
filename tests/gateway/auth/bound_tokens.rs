//! Tokens that are bound by DPoP (RFC 9449) or to a certificate (RFC 8705).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rcgen::SigningKey;

use super::*;

fn digest(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(hex::decode(sha256_hex(bytes)).unwrap())
}

/// A client with a key, and a token that is bound to it.
struct Holder {
    signer: Signer,
    jwk: Value,
    token: String,
}

impl Holder {
    /// `more` joins the token's `cnf`.
    fn new(name: &str, more: Value) -> Self {
        let signer = Signer::new("EdDSA");
        let x = URL_SAFE_NO_PAD.encode(signer.1.public_key_raw());
        let jwk = json!({ "crv": "Ed25519", "kty": "OKP", "x": x });
        let cnf = with(&json!({ "jkt": digest(jwk.to_string()) }), more);
        let token = jwt(json!({ "sub": name, "cnf": cnf }));
        Self { signer, jwk, token }
    }

    fn authorization(&self) -> String {
        format!("Authorization: DPoP {}", self.token)
    }

    /// The header line of a new proof for `GET http://localhost/`, but for these changes.
    fn proof(&self, header: Value, claims: Value) -> String {
        let usual_header = json!({ "typ": "dpop+jwt", "alg": "EdDSA", "jwk": self.jwk });
        let usual_claims = json!({
            "jti": fastrand::u64(..).to_string(),
            "htm": "GET",
            "htu": "http://localhost/",
            "iat": now(),
            "ath": digest(&self.token),
        });
        let sign = |signed: &[u8]| self.signer.1.sign(signed).unwrap();
        let claims = with(&usual_claims, claims);
        format!("DPoP: {}", token(with(&usual_header, header), claims, sign))
    }

    fn proof_for(&self, url: &str) -> String {
        self.proof(json!({}), json!({ "htu": url }))
    }

    /// "admitted", or the reason, for a GET of `/` with the token and these header lines.
    fn verdict(&self, gateway: &Gateway, headers: &[&str]) -> String {
        let authorization = self.authorization();
        gateway.reason(&gateway.get("/", &[&[&*authorization], headers].concat()))
    }
}

#[test]
fn openid_client_uses_bound_tokens_of_a_real_provider() {
    let ((_provider, issuer), port) = (resource_issuer(), free_port());
    let [signed, opaque] =
        ["signed", "opaque"].map(|path| format!("http://127.0.0.1:{port}/{path}"));
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [[listener]]
        address = "127.0.0.1:{port}"

        [auth.signed]
        type = "jwt"
        algorithms = "RS256"
        issuer = "{issuer}"
        discover = true
        scopes = "claim:scope"
        binding = "check"
        resource = "{signed}"

        [auth.opaque]
        type = "introspection"
        url = "{issuer}/token/introspection"
        client_id = "app"
        client_secret = "test"
        issuer = "{issuer}"
        binding = "check"
        resource = "{opaque}"

        [[route]]
        match = "/opaque/{{*rest}}"
        auth = "opaque"
        scopes = "mcp:tools"

        [[route]]
        match = "/signed/{{*rest}}"
        auth = "signed"
        scopes = "mcp:tools"
        strip_prefix = "/signed"
        "#
    ));
    gateway.await_readyz(200);

    let seen = first_json_line(&succeed(
        node_client("dpop_client.mjs").args([signed, opaque]),
    ));
    let expected = json!({
        "ES256": 200, "ES384": 200, "ES512": 200, "PS256": 200, "RS256": 200, "Ed25519": 200,
        "twice": [200, 200],
        "asBearer": "401 bearer invalid_token",
        "otherKey": "401 dpop invalid_token",
        "otherScope": "403 dpop insufficient_scope",
        "unbound": 200,
    });
    assert_eq!(seen, json!([expected, expected]));
}

#[test]
fn every_request_needs_a_new_proof_of_its_own() {
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [server]
        trusted_proxies = "127.0.0.1"
        {JWT_AUTH}
        binding = "require"
        dpop.algorithms = ["EdDSA", "ES256"]
        forward_credentials = false
        {GUARDED}
        "#
    ));
    let [ann, bob] = ["ann", "bob"].map(|name| Holder::new(name, json!({})));
    let good = || ann.proof(json!({}), json!({}));

    // From here on, the token is in the cache.
    let used = good();
    assert_eq!(ann.verdict(&gateway, &[&used]), "admitted");
    let forwarded = ["authorization", "dpop"].map(|name| backend.header(name));
    assert_eq!(forwarded, [None, None]);
    assert!(gateway.reload());
    assert_eq!(ann.verdict(&gateway, &[&used]), "replayed_proof");

    let header = |changes| ann.proof(changes, json!({}));
    let claims = |changes| ann.proof(json!({}), changes);
    for proof in [
        header(json!({ "typ": "JWT" })),
        header(json!({ "typ": null })),
        header(json!({ "alg": "none" })),
        header(json!({ "alg": "HS256" })),
        header(json!({ "jwk": null })),
        header(json!({ "jwk": bob.jwk })),
        header(json!({ "jwk": with(&ann.jwk, json!({ "d": "AQ" })) })),
        claims(json!({ "htm": "POST" })),
        claims(json!({ "htu": "http://localhost/other" })),
        claims(json!({ "htu": "https://localhost/" })),
        claims(json!({ "iat": now() - 120 })),
        claims(json!({ "iat": now() + 120 })),
        claims(json!({ "iat": null })),
        claims(json!({ "exp": now() - 5 })),
        claims(json!({ "ath": digest(&bob.token) })),
        claims(json!({ "ath": null })),
        claims(json!({ "jti": "" })),
        "DPoP: \u{e9}".into(),
        "Accept: */*".into(),
    ] {
        assert_eq!(ann.verdict(&gateway, &[&proof]), "invalid_proof", "{proof}");
    }
    let twice = good();
    assert_eq!(ann.verdict(&gateway, &[&twice, &twice]), "invalid_proof");
    let by_bob = bob.proof(json!({}), json!({ "ath": digest(&ann.token) }));
    assert_eq!(ann.verdict(&gateway, &[&by_bob]), "wrong_binding");

    for proof in [
        claims(json!({ "iat": now() - 20 })),
        claims(json!({ "iat": now() + 20 })),
        ann.proof_for("HTTP://LOCALHOST:80?q=1"),
    ] {
        assert_eq!(ann.verdict(&gateway, &[&proof]), "admitted");
    }

    let behind_proxy = |url| {
        let headers = [
            &*ann.proof_for(url),
            "X-Forwarded-Proto: https",
            "X-Forwarded-Host: api.test:443",
            "X-Forwarded-Prefix: /v1",
        ];
        ann.verdict(&gateway, &headers)
    };
    assert_eq!(behind_proxy("https://api.test/v1/"), "admitted");
    assert_eq!(behind_proxy("http://localhost/"), "invalid_proof");

    let as_bearer = format!("Authorization: Bearer {}", ann.token);
    let (invalid, unusable) = (r#"error="invalid_token", "#, json!({ "kid": "a" }));
    for (line, reason, error) in [
        ("Accept: */*".into(), "no_credential", ""),
        (as_bearer, "wrong_binding", invalid),
        (bearer(json!({ "sub": "a" })), "unbound_token", invalid),
        (
            bearer(json!({ "sub": "a", "cnf": unusable })),
            "wrong_binding",
            invalid,
        ),
        (
            bob.authorization(),
            "invalid_proof",
            r#"error="invalid_dpop_proof", "#,
        ),
    ] {
        let reply = gateway.get("/", &[&line, &good()]);
        let challenge = format!(r#"DPoP {error}algs="EdDSA ES256""#);
        assert_eq!(gateway.reason(&reply), reason);
        assert_eq!(reply.header("www-authenticate").unwrap(), challenge);
    }
}

#[test]
fn gateways_share_used_proofs_and_no_caller_fills_the_table() {
    let redis = Redis::start();
    let config = format!(
        r#"
        {store}
        {JWT_AUTH}
        binding = "check"
        dpop = {{ store = "shared", max_entries = 9, origins = "https://api.test" }}
        {spare}
        binding = "check"
        dpop.origins = "https://api.test"

        [[route]]
        match = "/twice"
        auth = [{{ all = ["users", "users"] }}, "spare"]
        {GUARDED}
        "#,
        store = redis.as_store(),
        spare = JWT_AUTH.replace("users", "spare"),
    );
    let [(first, _one), (second, _other)] = [(); 2].map(|()| Gateway::start(&config));
    let [ann, bob] = ["ann", "bob"].map(|name| Holder::new(name, json!({})));
    let fresh = |holder: &Holder| holder.verdict(&first, &[&holder.proof_for("https://api.test")]);

    let proof = ann.proof_for("https://api.test/twice");
    let verdicts = [&second, &second, &first]
        .map(|gateway| gateway.reason(&gateway.get("/twice", &[&ann.authorization(), &proof])));
    assert_eq!(verdicts, ["admitted", "replayed_proof", "replayed_proof"]);

    let for_its_host = ann.proof_for("http://localhost/");
    assert_eq!(ann.verdict(&first, &[&for_its_host]), "invalid_proof");

    // The replay above has cost her nothing.
    let verdicts = [&ann, &ann, &ann, &ann, &bob].map(fresh).join(" ");
    assert_eq!(
        verdicts,
        "admitted admitted admitted single_use_full admitted"
    );

    drop(redis);
    assert_eq!(fresh(&bob), "store_unavailable");
}

#[test]
fn a_proof_that_one_authenticator_let_in_passes_no_other_of_its_route() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {brief}
        binding = "check"
        dpop.window = "1s"
        {JWT_AUTH}
        binding = "check"
        dpop.window = "10min"

        [[route]]
        match = "/"
        auth = ["brief", "users"]
        "#,
        brief = JWT_AUTH.replace("users", "brief"),
    ));
    let ann = Holder::new("ann", json!({}));

    // The first is too old for `brief`, and the second soon will be.
    let made = now() + 1;
    let proofs = [made - 120, made].map(|time| ann.proof(json!({}), json!({ "iat": time })));
    for proof in &proofs {
        assert_eq!(ann.verdict(&gateway, &[proof]), "admitted");
    }

    eventually("the brief window to end", || {
        (now() > made + 1).then_some(())
    });
    for proof in &proofs {
        assert_eq!(gateway.get("/", &[&ann.authorization(), proof]).status, 401);
    }
}

/// The `cnf` for `NAME.pem`, which OpenSSL makes with these options and then encodes.
fn certify(site: &Site, name: &str, options: &str) -> Value {
    self_signed(site, name, options);
    openssl(site, &format!("x509 -in {name}.pem -outform DER -out der"));
    json!({ "x5t#S256": digest(std::fs::read(site.path("der")).unwrap()) })
}

#[test]
fn a_certificate_binds_a_token_only_if_its_key_was_proved() {
    let (site, backend) = (Site::new(), Backend::start());
    site.certify();
    let [ann, bob] = ["ann", "bob"].map(|name| certify(&site, name, ""));
    let unprovable = certify(&site, "weak", "-newkey rsa:1024");
    let config = format!("{JWT_AUTH}binding = 'require'{GUARDED}{TLS}request_client_cert = true");
    let gateway = site.start(&backend.url, &config);
    let bound = |cnf: &Value| bearer(json!({ "sub": "ann", "cnf": cnf }));

    for (cnf, shown, expected) in [
        (&ann, Some("ann"), "admitted"),
        (&ann, Some("bob"), "wrong_binding"),
        (&ann, None, "wrong_binding"),
        (&json!(null), Some("ann"), "unbound_token"),
    ] {
        let reply = gateway.https("/", shown, &["-H", &bound(cnf)]);
        assert_eq!(gateway.reason(&reply), expected, "{cnf} {shown:?}");
    }

    // A session is resumed with the certificate that began it.
    let ask = |cnf: &Value, arguments: &[&str]| {
        let arguments = [&["-cipher", "DEFAULT:@SECLEVEL=0"], arguments].concat();
        s_client_with(&site, &gateway.addresses[0], &[&bound(cnf)], &arguments)
    };
    for (name, cnf, status) in [
        ("ann", &ann, "HTTP/1.1 200"),
        ("ann", &bob, "HTTP/1.1 401"),
        ("weak", &unprovable, "HTTP/1.1 401"),
    ] {
        let (cert, key) = (format!("{name}.pem"), format!("{name}.key"));
        ask(cnf, &["-cert", &cert, "-key", &key, "-sess_out", "session"]);
        let output = ask(cnf, &["-sess_in", "session"]);
        assert!(
            output.contains("Reused") && output.contains(status),
            "{output}"
        );
    }
    eventually("both sessions to show the weak certificate", || {
        let refusals = gateway.output().matches("cannot be verified").count();
        (refusals >= 2).then_some(())
    });

    let both = Holder::new("ann", ann);
    let url = format!("https://{}/", gateway.addresses[0]);
    for (shown, proof, expected) in [
        (Some("ann"), both.proof_for(&url), "admitted"),
        (None, both.proof_for(&url), "wrong_binding"),
        (Some("ann"), "Accept: */*".into(), "invalid_proof"),
    ] {
        let reply = gateway.https("/", shown, &["-H", &both.authorization(), "-H", &proof]);
        assert_eq!(gateway.reason(&reply), expected);
    }
}

#[test]
fn a_forwarded_certificate_counts_only_from_a_trusted_proxy() {
    let (site, backend) = (Site::new(), Backend::start());
    let token = bearer(json!({ "sub": "ann", "cnf": certify(&site, "ann", "") }));
    let der = std::fs::read(site.path("der")).unwrap();
    let forwarded = format!(
        "Client-Cert: :{}:",
        base64::engine::general_purpose::STANDARD.encode(der)
    );

    for (trusted, expected) in [("127.0.0.1", "admitted"), ("10.0.0.1", "wrong_binding")] {
        let config = format!(
            r#"
            [server]
            trusted_proxies = "{trusted}"
            {JWT_AUTH}
            binding = "check"
            forwarded_cert = {{ header = "Client-Cert", format = "rfc9440" }}
            {GUARDED}
            "#
        );
        let gateway = site.start(&backend.url, &config);

        let reply = gateway.get("/", &[&token, &forwarded]);
        assert_eq!(gateway.reason(&reply), expected);
        assert_eq!(gateway.verdict(&token), "wrong_binding");
    }
    assert_eq!(backend.header("client-cert"), None);
}

#[test]
fn by_default_a_bound_token_passes_as_a_bearer_and_the_log_says_so_once() {
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{GUARDED}"));
    let [ann, bob] = ["ann", "bob"].map(|name| Holder::new(name, json!({})));

    assert_eq!(verdict(&gateway, &ann.token), "admitted");
    assert!(gateway.reload());
    assert_eq!(verdict(&gateway, &bob.token), "admitted");
    assert_eq!(gateway.output().matches("a bound token passes").count(), 1);

    let reply = gateway.get("/", &[&ann.authorization()]);
    assert_eq!(reply.header("www-authenticate").unwrap(), "Bearer");
}

#[test]
fn explain_checks_a_real_proof_and_takes_a_stand_ins_on_trust() {
    let site = Site::new();
    site.configure(NOWHERE, &format!("{JWT_AUTH}binding = 'require'{GUARDED}"));
    let explain = |arguments: &[&str]| {
        let command = ["explain", "GET", "http://localhost/"];
        site.cli(&[&command, arguments].concat()).1
    };

    let ann = Holder::new("ann", json!({}));
    let proof = ann.proof(json!({}), json!({}));
    let output = explain(&["-H", &ann.authorization(), "-H", &proof]);
    assert!(output.contains("the DPoP proof is for this"), "{output}");

    for (cnf, expected) in [
        (json!({ "jkt": "any" }), "is taken to hold"),
        (json!({ "x5t#S256": "any" }), "no listener asks"),
        (json!(null), "a binding is required"),
    ] {
        let stand_in = format!("users={}", json!({ "sub": "ann", "cnf": cnf }));
        let output = explain(&["--as", &stand_in]);
        assert!(output.contains(expected), "{output}");
    }
}

#[test]
fn a_used_proof_stays_used_through_a_kill() {
    let config = format!("[server]\nstate_dir = 'state'\n{JWT_AUTH}binding = 'check'\n{GUARDED}");
    let (gateway, backend) = Gateway::start(&config);
    let (site, ann) = (gateway.site.clone(), Holder::new("ann", json!({})));
    let [used, unused] = [(); 2].map(|()| ann.proof_for("http://localhost/"));
    assert_eq!(ann.verdict(&gateway, &[&used]), "admitted");

    drop(gateway);
    let gateway = site.start(&backend.url, &config);
    let verdicts = [used, unused].map(|proof| ann.verdict(&gateway, &[&proof]));
    assert_eq!(verdicts, ["replayed_proof", "admitted"]);
}

#[test]
fn a_longer_window_does_not_let_in_a_proof_whose_record_has_ended() {
    let (site, backend) = (Site::new(), Backend::start());
    let launch = |clock: &str, window: &str| {
        let keys = format!("binding = 'require'\nleeway = '1h'\ndpop.window = '{window}'");
        let config = format!("[server]\nstate_dir = 'state'\n{JWT_AUTH}{keys}{GUARDED}");
        site.configure(&backend.url, &config);
        site.set_clock(clock);
        site.launch_on_set_clock()
    };
    let ann = Holder::new("ann", json!({}));
    let [used, later] = [0, 120].map(|after| ann.proof(json!({}), json!({ "iat": now() + after })));

    let mut gateway = launch("+0", "1m");
    assert_eq!(ann.verdict(&gateway, &[&used]), "admitted");
    stop(&mut gateway);

    let gateway = launch("+4m", "5m");
    assert_eq!(ann.verdict(&gateway, &[&used]), "replayed_proof");
    assert_eq!(ann.verdict(&gateway, &[&later]), "admitted");
}
