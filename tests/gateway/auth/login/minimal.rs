//! Against a provider that offers no more than it must, and in less usual deployments.

use std::collections::HashMap;

use serde_json::json;

use super::browser::{Browser, PAGE_LOAD, location};
use super::*;
use crate::auth::get_by_http2;

fn fields(form: &[u8]) -> HashMap<String, String> {
    form_urlencoded::parse(form).into_owned().collect()
}

/// It has no logout and no refresh. A code is the nonce, and how many bytes to pad the token with.
fn provider() -> Backend {
    let signer = Signer::new("RS256");
    Backend::answering(move |request| {
        let issuer = format!("http://{}", request.headers()["host"].to_str().unwrap());
        let answer = match request.uri().path() {
            "/keys" => json!({ "keys": [signer.jwk(json!({}))] }),
            "/token" => {
                let form = fields(request.body());
                if form
                    .get("client_secret")
                    .is_some_and(|sent| sent == "wrong")
                {
                    let as_auth0 =
                        json!({ "error": "access_denied", "error_description": "Unauthorized" });
                    return respond(401, &[], as_auth0);
                }
                let (nonce, size) = form["code"].split_once('.').unwrap();
                json!({ "id_token": signer.jwt(json!({
                    "iss": issuer, "aud": "gateway", "sub": "ann", "iat": now(), "nonce": nonce,
                    "padding": "a".repeat(size.parse().unwrap()),
                })) })
            }
            _ => json!({
                "issuer": issuer,
                "jwks_uri": format!("{issuer}/keys"),
                "authorization_endpoint": format!("{issuer}/authorize"),
                "token_endpoint": format!("{issuer}/token"),
                "token_endpoint_auth_methods_supported": ["client_secret_post"],
            }),
        };
        respond(200, &[], answer)
    })
}

/// The callback with which the provider would answer this redirect.
fn callback(redirect: &Reply, padding: usize) -> String {
    let query = fields(location(redirect).query().unwrap().as_bytes());
    let (nonce, state) = (&query["nonce"], &query["state"]);
    format!("/oauth/callback?code={nonce}.{padding}&state={state}")
}

fn sign_in(gateway: &Gateway, padding: usize) -> (Browser, Reply) {
    let mut browser = Browser::default();
    let callback = callback(&browser.load(gateway, "/"), padding);
    let reply = browser.load(gateway, &callback);
    (browser, reply)
}

#[test]
fn a_minimal_provider_will_do() {
    let (site, backend, provider) = (Site::new(), backend(), provider());
    let people = people(&provider.url, ORIGIN);
    site.configure(&backend.url, &(people.clone() + ROUTES));
    site.set_clock("+0");
    let gateway = site.launch_on_set_clock();
    let reconfigure = |people: String| {
        site.configure(&backend.url, &(people + ROUTES));
        assert!(gateway.reload());
    };
    let client = || {
        let mut form = fields(provider.last().body());
        let [id, secret] = ["client_id", "client_secret"].map(|name| form.remove(name));
        (id.unwrap(), secret, provider.header("authorization"))
    };

    let (mut browser, _) = sign_in(&gateway, 0);
    assert_eq!(browser.call(&gateway).text(), "ann");
    assert_eq!(client(), ("gateway".into(), Some("a+b c:%/=".into()), None));

    let reply = browser.load(&gateway, "/oauth/logout");
    assert!(reply.status == 200 && reply.text().contains("Signed out"));
    assert!(browser.cookies.is_empty());

    the_largest_session_passes_by_http2_and_a_larger_is_refused(&gateway, &backend);

    reconfigure(people.replace("a+b c:%/=", "wrong"));
    let (_, reply) = sign_in(&gateway, 0);
    assert_eq!(gateway.reason(&reply), "provider_unavailable");

    let public = people.replace("client_secret", "# ");
    reconfigure(format!("{public}post_logout_url = '{ORIGIN}/public/bye'"));
    let (mut browser, _) = sign_in(&gateway, 0);
    assert_eq!(browser.call(&gateway).text(), "ann");
    assert_eq!(client(), ("gateway".into(), None, None));
    let reply = browser.load(&gateway, "/oauth/logout");
    assert_eq!(location(&reply).path(), "/public/bye");

    let callback = callback(&browser.load(&gateway, "/"), 0);
    let asked = provider.seen().len();
    site.set_clock("+31m");
    let stale = browser.load(&gateway, &callback);
    assert!(stale.status == 400 && stale.text().contains("took too long"));
    assert!(browser.cookies.is_empty() && provider.seen().len() == asked);
}

fn the_largest_session_passes_by_http2_and_a_larger_is_refused(
    gateway: &Gateway,
    backend: &Backend,
) {
    let (browser, _) = sign_in(gateway, 16_000);
    assert_eq!(browser.cookies.len(), 8);
    let parts = browser.cookies.iter().rev();
    let parts = Vec::from_iter(parts.map(|(name, part)| format!("Cookie: {name}={part}")));
    let mut lines = vec!["Cookie: theme=dark"];
    lines.extend(parts.iter().map(String::as_str));
    lines.push("Cookie: people=own");
    assert_eq!(get_by_http2(gateway, &lines).text(), "ann");
    assert_eq!(backend.header("cookie").unwrap(), "theme=dark; people=own");

    let (browser, reply) = sign_in(gateway, 18_000);
    assert!(reply.status == 400 && reply.text().contains("too large"));
    assert!(browser.cookies.is_empty());
}

#[test]
fn a_login_works_under_a_proxys_prefix_and_beside_forward_auth() {
    const PREFIX: &str = "X-Forwarded-Prefix: /app";
    let (provider, service) = (provider(), Backend::answering(|_| respond(401, &[], "no")));
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {}
        [server]
        trusted_proxies = "127.0.0.1"

        [auth.legacy]
        type = "forward"
        url = "{}"
        timeout = "20s"

        [[route]]
        match = "/optional"
        auth = ["legacy", "none"]

        [[route]]
        match = "/{{*rest}}"
        auth = ["legacy", "people"]
        "#,
        people(&provider.url, &format!("{ORIGIN}/app")),
        service.url
    ));
    let load = |browser: &mut Browser, target: &str| {
        browser.send(&gateway, &format!("GET {target}"), &[PAGE_LOAD, PREFIX])
    };

    let mut browser = Browser::default();
    let callback = callback(&load(&mut browser, "/page"), 0);
    let back = location(&load(&mut browser, &callback));
    assert_eq!(back.as_str(), format!("{ORIGIN}/app/page"));

    // The login's cookie is neither shown to the service nor taken for a credential of its own.
    assert_eq!(load(&mut browser, "/optional").status, 200);
    assert_eq!(service.header("cookie"), None);
    browser.cookies.insert("theme".into(), "dark".into());
    assert_eq!(load(&mut browser, "/page").status, 200);
    assert_eq!(service.header("cookie").unwrap(), "theme=dark");

    load(&mut browser, "/oauth/logout");
    assert_eq!(browser.names(), ["theme"]);
    assert_eq!(load(&mut browser, "/page").status, 302);
    assert_eq!(browser.call(&gateway).text(), "no");
}
