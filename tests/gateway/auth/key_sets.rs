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
            patient.await_metric("key_set_up", &[], up);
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

fn login(signer: &Signer, kid: &str) -> String {
    signer.jwt_by(Some(kid), json!({ "sub": "u", "jti": fastrand::u64(..) }))
}

/// The cause that the log gives for a set that could not be fetched.
fn failure(gateway: &Gateway) -> Value {
    assert_eq!(gateway.admin("/readyz").status, 503);
    gateway.logged(|line| line["message"] == "key set is down")["detail"].clone()
}

fn gzipped(body: &[u8]) -> http::Response<Vec<u8>> {
    respond(200, &[("content-encoding", "gzip")], "").map(|_| gzip(body))
}

#[test]
fn a_key_server_may_need_its_media_type_and_a_header_and_may_redirect_and_gzip() {
    let signer = Signer::new("RS256");
    let set = json!({ "keys": [signer.jwk(json!({ "kid": "a" }))] }).to_string();
    let provider = Backend::answering(move |request| {
        let has = |name, text| {
            let value = request.headers().get(name);
            value.is_some_and(|value| value.to_str().unwrap().contains(text))
        };
        match request.uri().path() {
            _ if !has("apikey", "hunter2") => respond(401, &[], ""),
            _ if !has("accept", "application/jwk-set+json") => respond(406, &[], ""),
            "/" => respond(302, &[("location", "/moved")], ""),
            _ => gzipped(set.as_bytes()),
        }
    });

    let (gateway, _backend) = trusting(&provider, "jwks.headers.apikey = 'hunter2'");
    assert_eq!(verdict(&gateway, &login(&signer, "a")), "admitted");
    assert!(!gateway.output().contains("hunter2"));
}

#[test]
fn a_key_server_cannot_send_the_gateway_elsewhere_in_circles_or_a_bomb() {
    let elsewhere = Backend::start();
    let redirecting =
        |to: String| Backend::answering(move |_| respond(307, &[("location", &to)], ""));
    let bomb = Backend::answering(|_| gzipped(&vec![b' '; 2 << 20]));

    for (provider, cause) in [
        (
            redirecting(elsewhere.url.clone()),
            "redirects to another origin",
        ),
        (redirecting("/".into()), "redirects more than 5 times"),
        (bomb, "larger than"),
    ] {
        let (gateway, _backend) = trusting(&provider, "");
        let logged = failure(&gateway);
        assert!(logged.as_str().unwrap().contains(cause), "{logged}");
    }
    assert!(elsewhere.seen().is_empty());
}

#[test]
fn a_set_with_no_usable_key_is_not_ready_and_says_why() {
    let signer = Signer::new("RS256");
    let (provider, published) = provider(json!({ "keys": [
        signer.jwk(json!({ "kid": "a", "use": "enc" })),
        signer.jwk(json!({ "kid": "b", "alg": "RS512" })),
        { "kty": "oct", "k": "c2VjcmV0" },
    ] }));
    let (gateway, _backend) = trusting(&provider, "jwks.refresh = '100ms'");

    let causes = "no usable key (key \"a\": its `use` is not \"sig\"; \
                  key \"b\": its `alg` is not among `algorithms`; \
                  key 3: it is a shared secret, which must not be published)";
    assert_eq!(failure(&gateway), causes);
    assert_eq!(
        gateway.admin("/readyz").json()["reasons"],
        json!([format!("auth.users has {causes}")])
    );

    let token = login(&signer, "a");
    for (keys, readiness, reason) in [
        (json!([signer.jwk(json!({ "kid": "a" }))]), 200, "admitted"),
        (json!([]), 503, "unknown_key"),
    ] {
        *published.lock().unwrap() = json!({ "keys": keys });
        gateway.await_readyz(readiness);
        assert_eq!(verdict(&gateway, &token), reason);
    }
}

#[test]
fn a_new_key_under_the_old_kid_causes_one_fetch_and_then_the_cooldown() {
    let [old, new] = [(); 2].map(|()| Signer::new("RS256"));
    let set = |signer: &Signer| json!({ "keys": [signer.jwk(json!({ "kid": "a" }))] });
    let (provider, published) = provider(set(&old));
    let (gateway, _backend) = trusting(&provider, "");
    let cached = login(&old, "a");
    assert_eq!(verdict(&gateway, &cached), "admitted");

    *published.lock().unwrap() = set(&new);
    assert_eq!(
        [login(&new, "a"), cached, login(&old, "a")].map(|token| verdict(&gateway, &token)),
        ["admitted", "bad_signature", "bad_signature"]
    );
    assert_eq!(provider.seen().len(), 2);
}

/// A provider whose configuration, under `path`, names `issuer` there and the set of `keys`.
fn discoverable(path: &'static str, issuer: &'static str, keys: &Backend) -> Backend {
    let keys = keys.url.clone();
    Backend::answering(move |request| {
        if request.uri().path() != format!("{path}/.well-known/openid-configuration") {
            return respond(404, &[], "");
        }
        let host = request.headers()["host"].to_str().unwrap();
        respond(
            200,
            &[],
            json!({ "issuer": format!("http://{host}{issuer}"), "jwks_uri": keys }),
        )
    })
}

fn discovering(issuers: &[&str]) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        [auth.users]
        type = "jwt"
        algorithms = "RS256"
        discover = true
        issuer = {issuers:?}
        jwks.headers.apikey = "hunter2"

        {GUARDED}
        "#
    ))
}

#[test]
fn discovery_takes_a_second_name_for_the_issuer_and_keeps_headers_to_its_origin() {
    let signer = Signer::new("RS256");
    let (keys, _) = provider(json!({ "keys": [signer.jwk(json!({}))] }));
    let google = discoverable("", "", &keys);
    let bare = google.url.trim_start_matches("http://");
    let (gateway, _backend) = discovering(&[bare, &google.url]);

    assert_eq!(
        [&google.url, bare, "other"]
            .map(|issuer| gateway.verdict(&signer.bearer(json!({ "sub": "u", "iss": issuer })))),
        ["admitted", "admitted", "wrong_issuer"]
    );
    assert_eq!(
        [&google, &keys].map(|server| server.header("apikey")),
        [Some("hunter2".into()), None]
    );
}

#[test]
fn a_multi_tenant_issuer_is_bound_to_the_tokens_tenant_and_to_the_keys_own_issuer() {
    let signer = Signer::new("RS256");
    let (keys, published) = provider(Value::Null);
    let entra = discoverable("/common/v2.0", "/{tenantid}/v2.0", &keys);
    let issuer = |tenant: &str| format!("{}/{tenant}/v2.0", entra.url);
    *published.lock().unwrap() = json!({ "keys": [
        signer.jwk(json!({ "kid": "shared", "issuer": issuer("{tenantid}") })),
        signer.jwk(json!({ "kid": "acmes", "issuer": issuer("acme") })),
    ] });
    let (gateway, _backend) = discovering(&[&issuer("{tenantid}")]);

    for (kid, named, tid, reason) in [
        ("shared", "acme", "acme", "admitted"),
        ("shared", "other", "other", "admitted"),
        ("shared", "acme", "other", "wrong_issuer"),
        ("acmes", "acme", "acme", "admitted"),
        ("acmes", "other", "other", "unknown_key"),
    ] {
        let claims = json!({ "sub": "u", "iss": issuer(named), "tid": tid });
        assert_eq!(
            verdict(&gateway, &signer.jwt_by(Some(kid), claims)),
            reason,
            "{kid} {named} {tid}"
        );
    }

    gateway.site.write("private", signer.1.serialize_pem());
    let (_, minted) = gateway.site.cli(&["token", "jwt", "--key", "private"]);
    assert_eq!(verdict(&gateway, minted.trim()), "admitted");
    assert!(gateway.site.cli(&["check"]).1.contains("any-tenant"));
}
