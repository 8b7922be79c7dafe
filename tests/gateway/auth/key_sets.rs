use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use super::*;

/// A provider that publishes whatever the test puts in the slot. Null is no key set.
fn provider(set: Value) -> (Backend, Arc<Mutex<Value>>) {
    let published = Arc::new(Mutex::new(set));
    let current = published.clone();
    (
        Backend::answering(move |_| respond(200, &[], current.lock().unwrap())),
        published,
    )
}

fn trusting(provider: &Backend, settings: &str) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "RS256"
        jwks_url = "{}"
        {settings}

        {GUARDED}
        "#,
        provider.url
    ))
}

#[test]
fn a_key_set_recovers_rotates_once_per_cooldown_and_ends_a_removed_keys_tokens() {
    let (site, backend) = (Site::new(), Backend::start());
    let minted = mint(&site)["jwt"].clone();
    let (provider, published) = provider(Value::Null);
    let publish = |name: &str| {
        *published.lock().unwrap() = json!({ "keys": [{ "kty": "odd" }, minted[name]["jwk"]] })
    };
    let config = format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = ["RS256", "ES256", "EdDSA"]
        jwks_url = "{}"

        {GUARDED}
        "#,
        provider.url
    );
    let gateway = site.start(&backend.url, &config);

    let verdict = |name: &str| verdict(&gateway, minted[name]["token"].as_str().unwrap());
    assert_eq!(
        (gateway.admin("/readyz").status, &*verdict("RS256")),
        (503, "keys_unavailable")
    );

    publish("RS256");
    gateway.await_readyz(200);
    assert_eq!(verdict("RS256"), "admitted");

    let fetches = provider.seen().len();
    publish("ES256");
    assert_eq!(
        ["ES256", "RS256", "EdDSA", "EdDSA"].map(verdict),
        ["admitted", "unknown_key", "unknown_key", "unknown_key"]
    );
    assert_eq!(provider.seen().len(), fetches + 1);
}

#[test]
fn discovery_and_rotation_work_against_a_real_provider() {
    let (site, port) = (Site::new(), free_port());
    let start = || {
        let mut node = Command::new("node");
        node.arg(repo("tests/clients/oidc_issuer.mjs"))
            .arg(port.to_string())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let provider = Process::start(&mut node);
        await_port("the provider", port);
        let grant = site
            .curl(&[
                "-u",
                "app:test",
                "-d",
                "grant_type=client_credentials",
                &format!("http://127.0.0.1:{port}/token"),
            ])
            .json();
        (
            provider,
            format!(
                "Authorization: Bearer {}",
                grant["access_token"].as_str().unwrap()
            ),
        )
    };
    let (provider, first) = start();
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "RS256"
        audience = "api"
        discover = true
        issuer = "http://127.0.0.1:{port}"

        {GUARDED}
        "#
    ));

    gateway.await_readyz(200);
    drop(provider);
    assert_eq!(
        gateway.verdict(&first),
        "admitted",
        "the last good set serves through an outage"
    );

    let (_provider, second) = start();
    assert_eq!(
        [gateway.verdict(&second), gateway.verdict(&first)],
        ["admitted", "unknown_key"]
    );
}

#[test]
fn a_token_with_no_kid_is_tried_against_each_key_that_is_meant_for_signing() {
    let [first, second, sealing, wrapping] = [(); 4].map(|()| Signer::new("RS256"));
    let (provider, _) = provider(json!({ "keys": [
        { "kty": "odd" }, { "kty": "oct", "k": "c2VjcmV0" }, { "kty": "RSA", "n": 5 },
        sealing.jwk(json!({ "kid": "s", "use": "enc" })), wrapping.jwk(json!({ "alg": "RSA-OAEP" })),
        first.jwk(json!({ "kid": "a" })), second.jwk(json!({ "kid": "b", "use": "sig" })),
    ] }));
    let (gateway, _backend) = trusting(&provider, "");

    for (signer, kid, reason) in [
        (&first, None, "admitted"),
        (&second, None, "admitted"),
        (&second, Some("a"), "bad_signature"),
        (&sealing, Some("s"), "unknown_key"),
        (&sealing, None, "bad_signature"),
        (&wrapping, None, "bad_signature"),
    ] {
        assert_eq!(
            verdict(&gateway, &signer.jwt_by(kid, json!({ "sub": "u" }))),
            reason
        );
    }
}

#[test]
fn a_hundred_unknown_kids_at_once_cause_one_fetch() {
    let [old, new] = [(); 2].map(|()| Signer::new("RS256"));
    let (provider, published) = provider(json!({ "keys": [old.jwk(json!({ "kid": "old" }))] }));
    let (gateway, _backend) = trusting(&provider, "");

    published.lock().unwrap()["keys"]
        .as_array_mut()
        .unwrap()
        .push(new.jwk(json!({ "kid": "new" })));
    let kids = (0..100)
        .map(|number| number.to_string())
        .chain(["new".into()]);
    let tokens: Vec<_> = kids
        .map(|kid| new.jwt_by(Some(&kid), json!({ "sub": "u" })))
        .collect();
    let request = |token| {
        GET.replace(
            "\r\n\r\n",
            &format!("\r\nAuthorization: Bearer {token}\r\n\r\n"),
        )
    };
    let clients: Vec<_> = tokens
        .iter()
        .map(|token| Wire::open(&gateway, request(token)))
        .collect();
    let statuses: Vec<_> = clients
        .into_iter()
        .map(|mut client| client.reply().status)
        .collect();

    assert_eq!(
        (statuses, provider.seen().len()),
        ([&[401; 100][..], &[200]].concat(), 2)
    );
}

#[test]
fn the_last_good_set_outlasts_a_failing_provider_until_it_is_too_stale() {
    let signer = Signer::new("RS256");
    let good = json!({ "keys": [signer.jwk(json!({}))] });
    let (provider, published) = provider(good.clone());
    let [(patient, _a), (strict, _b)] = ["1h", "1s"].map(|stale| {
        trusting(
            &provider,
            &format!("jwks = {{ refresh = '100ms', max_stale = '{stale}' }}"),
        )
    });
    let login = || signer.bearer(json!({ "sub": "u", "jti": fastrand::u32(..) }));
    let cached = login();
    assert_eq!(strict.verdict(&cached), "admitted");

    let oversized = [
        json!({ "keys": vec![json!({}); 257] }),
        json!({ "keys": [], "pad": "x".repeat(1 << 20) }),
    ];

    for failure in [Value::Null].into_iter().chain(oversized) {
        for (set, up) in [(good.clone(), 1.0), (failure, 0.0)] {
            *published.lock().unwrap() = set;
            eventually("the set's state", || {
                (patient.metric("key_set_up", &[]) == up).then_some(())
            });
        }
        assert_eq!(patient.verdict(&login()), "admitted");
    }

    drop(provider);
    eventually("staleness", || {
        (strict.verdict(&cached) == "keys_unavailable").then_some(())
    });
    assert_eq!(
        (patient.verdict(&login()), strict.admin("/readyz").status),
        ("admitted".into(), 503)
    );
}
