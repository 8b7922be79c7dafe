//! The four kinds of credential, made by other people's code where there is any.

use std::process::Command;
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::{Value, json};

use crate::harness::*;

const ROUTE: &str = "\n[[route]]\nmatch = \"/{*rest}\"\nauth = \"users\"\n";

fn mint(site: &Site) -> Value {
    let output = Command::new("node").arg(repo("tests/clients/mint.mjs")).current_dir(site.path("")).output().unwrap();
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

/// "admitted", or the logged reason.
fn verdict(gateway: &Gateway, token: &str) -> String {
    gateway.reason(&gateway.get("/", &[&format!("Authorization: Bearer {token}")]))
}

#[test]
fn tokens_from_jose_pass_and_confused_algorithms_do_not() {
    let (site, backend) = (Site::new(), Backend::start());
    let minted = mint(&site);
    let names: Vec<_> = minted["jwt"].as_object().unwrap().keys().collect();
    let files: Vec<_> = names.iter().map(|name| format!("{name}.pem")).collect();
    let gateway = site.start(
        &backend.url,
        &format!("[auth.users]\ntype = \"jwt\"\nalgorithms = {names:?}\npublic_key = {files:?}{ROUTE}"),
    );
    for name in names {
        assert_eq!(verdict(&gateway, minted["jwt"][name]["token"].as_str().unwrap()), "admitted");
        assert_eq!(backend.header("x-principal-id").as_ref(), Some(name));
    }
    let unsigned =
        format!("{}.{}.", URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#), URL_SAFE_NO_PAD.encode(r#"{"sub":"a"}"#));
    assert_eq!([verdict(&gateway, &unsigned), verdict(&gateway, &jwt(json!({ "sub": "a" })))], ["wrong_algorithm"; 2]);
}

#[test]
fn claims_are_held_to_the_config_and_every_401_reads_alike() {
    let settings = "issuer = \"us\"\naudience = [\"a\", \"b\"]\nleeway = \"30s\"\nrequire = { type = \"access\" }\nroles = \"claim:/realm/roles\"\nscopes = \"claim:scope\"";
    let (gateway, backend) = Gateway::start(&format!("{JWT_AUTH}{settings}{ROUTE}"));
    let token = |changes: Value| {
        let mut claims = json!({ "sub": "ann", "iss": "us", "aud": "a", "type": "access" });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        jwt(claims)
    };
    for (changes, reason) in [
        (json!({ "aud": ["x", "b"], "exp": now() - 5, "padding": "p".repeat(9000) }), "admitted"),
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
        assert!(reply.status == 200 || reply.json()["error"]["message"] == "Authentication required");
    }
    assert_eq!(gateway.get("/", &[]).header("www-authenticate").unwrap(), "Bearer");
    let odd = token(json!({ "sub": "é\r\nX: y", "realm": { "roles": ["a admin", "b"] }, "scope": "r w" }));
    assert_eq!(verdict(&gateway, &odd), "admitted");
    let sent = ["x-principal-id", "x-principal-roles", "x-principal-scopes"].map(|name| backend.header(name).unwrap());
    assert_eq!(sent, ["%C3%A9%0D%0AX: y", "a%20admin b", "r w"]);
    assert_eq!(gateway.metric("auth_total", &["wrong_audience"]), 2.0);
    assert!(!gateway.output().contains(&odd));
}

#[test]
fn a_cached_token_ends_when_it_expires() {
    let (gateway, _backend) = Gateway::start(&format!("{JWT_AUTH}{ROUTE}"));
    let token = jwt(json!({ "sub": "ann", "exp": now() + 4 }));
    assert_eq!(verdict(&gateway, &token), "admitted");
    eventually("the expiry", || (verdict(&gateway, &token) == "expired").then_some(()));
}

#[test]
fn a_key_set_recovers_rotates_once_per_cooldown_and_ends_a_removed_keys_tokens() {
    let (site, backend) = (Site::new(), Backend::start());
    let minted = mint(&site)["jwt"].clone();
    let published = Arc::new(Mutex::new(Value::Null));
    let current = published.clone();
    let provider = Backend::answering(move |_| http::Response::new(current.lock().unwrap().to_string().into()));
    let publish = |name: &str| *published.lock().unwrap() = json!({ "keys": [{ "kty": "odd" }, minted[name]["jwk"]] });
    let config = format!(
        "[auth.users]\ntype = \"jwt\"\nalgorithms = [\"RS256\", \"ES256\", \"EdDSA\"]\njwks_url = \"{}\"{ROUTE}",
        provider.url
    );
    let gateway = site.start(&backend.url, &config);
    let verdict = |name: &str| verdict(&gateway, minted[name]["token"].as_str().unwrap());
    assert_eq!((gateway.admin("/readyz").status, &*verdict("RS256")), (503, "keys_unavailable"));
    publish("RS256");
    eventually("readiness", || (gateway.admin("/readyz").status == 200).then_some(()));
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
fn revocation_and_the_account_check_apply_to_cached_tokens_and_fail_closed() {
    let redis = Redis::start();
    let app = Backend::answering(|request| {
        let status = if request.uri() == "/users/gone" { 404 } else { 200 };
        http::Response::builder().status(status).body(r#"{"v":2}"#.into()).unwrap()
    });
    let (gateway, _backend) = Gateway::start(&format!(
        "{JWT_AUTH}revocation = {{ store = \"s\", token = \"t:{{jti}}\", session = \"s:{{sid}}\", user = \"u:{{sub}}\" }}\n\
         account = {{ url = \"{}/users/{{sub}}\", version = \"v\" }}\n[store.s]\nurl = \"{}\"\ntimeout = \"5s\"{ROUTE}",
        app.url,
        redis.url()
    ));
    let check = |sub: &str, version: u8| {
        verdict(
            &gateway,
            &jwt(
                json!({ "sub": sub, "jti": "1", "sid": "2", "iat": 1_700_000_000, "exp": 4_000_000_000u64, "v": version }),
            ),
        )
    };
    assert_eq!([check("ann", 2), check("ann", 1), check("gone", 2)], ["admitted", "stale_version", "unknown_account"]);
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
fn events_from_nostr_tools_pass_for_the_request_that_they_name() {
    let (site, backend) = (Site::new(), Backend::start());
    let nostr = mint(&site)["nostr"].clone();
    let auth = |name, more: &str| {
        format!(
            "[auth.{name}]\ntype = \"nip98\"\norigins = \"https://api.example.test/\"\ntenant = \"principal\"\n{more}\n[[route]]\nmatch = \"/{name}\"\nauth = \"{name}\"\n"
        )
    };
    let reusable = format!("mode = \"reusable\"\ngrant = {{ admin = {} }}", nostr["npub"]);
    let gateway = site.start(&backend.url, &(auth("notes", "single_use = true") + &auth("any", &reusable)));
    let send = |request: &str, header: &str, body: &str| {
        gateway.reason(&gateway.send(request, &[&format!("Authorization: {header}")], body))
    };
    let header = |name: &str| nostr[name].as_str().unwrap().to_owned();
    let event = STANDARD.decode(&header("again")[6..]).unwrap();
    let forged = String::from_utf8_lossy(&event).replace("\"content\":\"\"", "\"content\":\"x\"");
    for (request, header, body, reason) in [
        ("GET /notes?page=3", header("get"), "", "wrong_url"),
        ("PUT /notes?page=2", header("get"), "", "wrong_signed_method"),
        ("GET /notes?page=2", header("old"), "", "expired"),
        ("GET /notes?page=2", header("early"), "", "not_yet_valid"),
        ("GET /notes?page=2", header("note"), "", "wrong_kind"),
        ("GET /notes?page=2", format!("Nostr {}", STANDARD.encode(forged)), "", "bad_signature"),
        ("GET /notes?page=2", header("get"), "", "admitted"),
        ("GET /notes?page=2", format!("Nostr {}", URL_SAFE_NO_PAD.encode(&event)), "", "admitted"),
        ("GET /notes?page=2", header("again"), "", "replayed"),
        ("DELETE /notes?page=2", header("delete"), "", "admitted"),
        ("POST /notes?page=2", header("post"), "{ \"a\": 1 }", "wrong_payload"),
        ("POST /notes?page=2", header("post"), "{\"a\":1}", "admitted"),
        ("PUT /any", header("reusable"), "", "admitted"),
        ("GET /any?x", header("reusable"), "", "admitted"),
    ] {
        assert_eq!(send(request, &header, body), reason, "{request}");
    }
    assert_eq!(backend.header("x-tenant-id").unwrap(), nostr["pubkey"]);
    assert_eq!(backend.header("x-principal-roles").unwrap(), "admin");
    assert!(!gateway.output().contains("page="));
}

#[test]
fn certificates_are_demanded_per_route_over_both_versions() {
    let (site, backend) = (Site::new(), Backend::start());
    let ca = Ca::new(&site, "ca");
    ca.issue(&site, "server", |_| {});
    ca.issue(&site, "node-7", |_| {});
    ca.issue(&site, "old", |params| params.not_after = rcgen::date_time_ymd(2020, 1, 1));
    Ca::new(&site, "other").issue(&site, "node-8", |_| {});
    let gateway = site.start(&backend.url, &format!(
        "[[listener]]\naddress = \"127.0.0.1:0\"\ncertificates = {{ cert = \"server.pem\", key = \"server.key\" }}\nrequest_client_cert = true\n\
         [auth.users]\ntype = \"mtls\"\nca = \"ca.pem\"\ntenant = {{ from = \"cert:cn\", pattern = \"node-(.+)\" }}\n\
         [[route]]\nmatch = \"/open\"\nauth = \"none\"{ROUTE}"
    ));
    for version in ["--http1.1", "--http2"] {
        let reason = |path: &str, name: Option<&str>| {
            let mut words = vec![
                version.into(),
                "--cacert".into(),
                "ca.pem".into(),
                format!("https://{}{path}", gateway.addresses[0]),
            ];
            words.extend(
                name.into_iter()
                    .flat_map(|name| ["--cert".into(), format!("{name}.pem"), "--key".into(), format!("{name}.key")]),
            );
            gateway.reason(&site.curl(&words.iter().map(String::as_str).collect::<Vec<_>>()))
        };
        assert_eq!([reason("/open", None), reason("/", None)], ["admitted", "no_credential"]);
        assert_eq!(
            ["old", "node-8", "node-7"].map(|name| reason("/", Some(name))),
            ["expired", "untrusted_certificate", "admitted"]
        );
        assert_eq!(backend.header("x-tenant-id").unwrap(), "7");
    }
}

#[test]
fn alternatives_combine_and_one_name_under_two_authenticators_is_two_principals() {
    let (site, backend) = (Site::new(), Backend::start());
    let entry = |key: &str, more: &str| {
        format!("[[key]]\nid = \"ann\"\nhash = \"sha256:{}\"\ntenant = \"acme\"\n{more}\n", sha256_hex(key))
    };
    site.write("keys.toml", entry("good", "") + &entry("old", "expires = 2020-01-01T00:00:00Z"));
    let gateway = site.start(
        &backend.url,
        &format!(
            r#"{JWT_AUTH}tenant = "claim:t"
        roles = "claim:role"
        [auth.keys]
        type = "api_key"
        file = "keys.toml"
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
        ),
    );
    let login = |tenant: &str, role: &str| {
        format!("Authorization: Bearer {}", jwt(json!({ "sub": "ann", "t": tenant, "role": role })))
    };
    let (reader, admin, key) = (&*login("acme", "reader"), &*login("other", "admin"), "X-API-Key: good");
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
        ("GET /t/acme", &[reader, "X-HTTP-Method-Override: PUT"], "missing_role"),
        ("PUT /t/acme", &[admin], "admitted"),
    ] {
        assert_eq!(gateway.reason(&gateway.send(request, headers, "")), reason, "{request} {headers:?}");
    }
    assert!(backend.seen().iter().all(|request| !request.headers().contains_key("x-api-key")));
}
