//! From a first page load to a session, and each way in which that can go wrong.

use std::collections::HashMap;

use super::browser::{Browser, PAGE_LOAD, location};
use super::*;
use crate::tracing;

#[test]
fn a_login_begins_ends_and_fails_as_it_should() {
    let (backend, port) = (backend(), free_port());
    let people = people(&format!("http://127.0.0.1:{port}"), ORIGIN);
    let config = format!("{people}tenant = 'claim:org'\nroles = 'claim:groups'\n{ROUTES}");
    let gateway = Site::new().start(&backend.url, &config);

    for (target, status) in [("/", 503), ("/public/a", 200), ("/optional", 200)] {
        assert_eq!(Browser::default().load(&gateway, target).status, status);
    }
    let _provider = Provider::start(ORIGIN, port);
    gateway.await_readyz(200);

    only_a_page_load_is_redirected(&gateway);
    the_claims_reach_the_backend_and_the_cookies_do_not(&gateway, &backend);
    a_login_returns_to_its_page_on_our_origin(&gateway);
    abandoned_logins_do_not_pile_up(&gateway);

    let seen = backend.seen().len();
    a_bad_callback_makes_no_session(&gateway);
    a_bad_id_token_makes_no_session(&gateway);
    assert_eq!(backend.seen().len(), seen);
}

fn only_a_page_load_is_redirected(gateway: &Gateway) {
    const HTML: &str = "Accept: text/html;q=0.9, */*";
    const DOCUMENT: &str = "Accept: text/html,application/xhtml+xml,*/*;q=0.8";
    for (request, headers, status) in [
        ("GET /", &[PAGE_LOAD][..], 302),
        ("GET /", &[HTML], 302),
        ("GET /", &["Accept: */*"], 401),
        ("GET /", &[HTML, "Sec-Fetch-Mode: cors"], 401),
        ("GET /", &[DOCUMENT, "Sec-Fetch-Mode: same-origin"], 302),
        ("GET /", &[HTML, "Sec-Fetch-Mode: same-origin"], 401),
        (
            "GET /",
            &[HTML, "Upgrade: websocket", "Connection: upgrade"],
            401,
        ),
        ("POST /", &[HTML, PAGE_LOAD], 401),
        ("GET /optional", &[PAGE_LOAD], 200),
    ] {
        let reply = gateway.send(request, headers, "");
        assert_eq!(reply.status, status, "{request} {headers:?}");
        assert_eq!(reply.header("set-cookie").is_some(), status == 302);
    }

    let reply = gateway.get("/", &[PAGE_LOAD, "Host: forged.example"]);
    let query: HashMap<_, _> = location(&reply).query_pairs().into_owned().collect();
    assert_eq!(query["redirect_uri"], format!("{ORIGIN}/oauth/callback"));
    assert_eq!(query["code_challenge_method"], "S256");
    assert_eq!(reply.header("cache-control").unwrap(), "no-store");
    assert_eq!(gateway.reason(&reply), "no_credential");

    let reply = gateway.send("POST /oauth/callback", &[], "");
    assert_eq!(
        (reply.status, reply.header("allow").unwrap()),
        (405, "GET".into())
    );
}

fn the_claims_reach_the_backend_and_the_cookies_do_not(gateway: &Gateway, backend: &Backend) {
    let mut browser = Browser::default();
    let callback = browser.visit_provider(gateway, "/", "ann");
    browser.load(gateway, "/in-another-tab");
    let set = browser
        .load(gateway, &callback)
        .header("set-cookie")
        .unwrap();
    let line = set
        .split(" | ")
        .find(|line| line.starts_with(SESSION))
        .unwrap();
    assert!(line.ends_with("; HttpOnly; SameSite=Lax; Secure; Path=/; Max-Age=43200"));

    browser.cookies.insert("theme".into(), "dark".into());
    for (target, principal) in [("/public/a", "nobody"), ("/optional", "ann"), ("/", "ann")] {
        let reply = browser.load(gateway, target);
        assert_eq!(
            (reply.text(), reply.header("set-cookie")),
            (principal.into(), None)
        );
        assert_eq!(backend.header("cookie").unwrap(), "theme=dark");
    }
    assert_eq!(backend.header("x-tenant-id").unwrap(), "acme");
    let reply = browser.load(gateway, "/admin");
    assert_eq!(gateway.reason(&reply), "missing_role");

    let told = gateway.output() + &gateway.admin("/metrics").text();
    let code = callback.split(['=', '&']).nth(1).unwrap();
    for secret in [code, &browser.cookies[SESSION][..40], SECRET, "eyJ"] {
        assert!(!told.contains(secret), "{secret}");
    }
}

fn a_login_returns_to_its_page_on_our_origin(gateway: &Gateway) {
    let [longest, long, escaped] = [("a", 2554), ("a", 2555), ("\\", 2000)]
        .map(|(text, count)| format!("/long?{}", text.repeat(count)));
    for (target, expected) in [
        ("/a/b%20c?d=%2F&e=f+g", "/a/b%20c?d=%2F&e=f+g"),
        ("//other.example/a", "//other.example/a"),
        ("/caf\u{e9}", "/caf%C3%A9"),
        (&longest, &longest),
        (&long, "/long"),
        (&escaped, "/long"),
    ] {
        let mut browser = Browser::default();
        let callback = browser.visit_provider(gateway, target, "ann");
        assert!(callback.len() < 4000, "Keycloak would drop the state");
        let reply = browser.load(gateway, &callback);
        assert_eq!(
            reply.header("location").unwrap(),
            format!("{ORIGIN}{expected}")
        );
    }
    assert_eq!(gateway.get("/\\other.example", &[PAGE_LOAD]).status, 400);
}

fn abandoned_logins_do_not_pile_up(gateway: &Gateway) {
    let mut browser = Browser::default();
    for _ in 0..60 {
        browser.load(gateway, "/");
    }
    assert_eq!(browser.cookies.len(), 16);

    let callback = browser.visit_provider(gateway, "/", "ann");
    assert_eq!(browser.load(gateway, &callback).status, 303);
}

fn a_bad_callback_makes_no_session(gateway: &Gateway) {
    let mut browser = Browser::default();
    let callback = browser.visit_provider(gateway, "/page?a='><i>", "ann");
    let mut other = Browser::default();
    let others_callback = other.visit_provider(gateway, "/", "bob");

    let fails = |browser: &Browser, callback: &str, status: u16, reason: &str| {
        let mut browser = browser.clone();
        let reply = browser.load(gateway, callback);
        assert_eq!(
            (reply.status, &*gateway.reason(&reply)),
            (status, reason),
            "{callback}"
        );
        assert!(!browser.cookies.contains_key(SESSION) && reply.header("location").is_none());
        assert!(reply.text().contains("Try again"));
        assert!(!reply.text().contains("<i>") && !reply.text().contains("<b>"));
    };

    let [code, others_code] =
        [&callback, &others_callback].map(|url| url.split('&').next().unwrap());
    for bad in [
        "/oauth/callback",
        "/oauth/callback?error=%3Cb%3E&state=x",
        &callback.replace("state=", "state=A"),
        &callback.replace("iss=", "iss=x"),
        &callback.replace("iss=", "x="),
        &callback.replace("code=", "x="),
        &callback.replace(code, others_code),
        &others_callback,
    ] {
        fails(&browser, bad, 400, "login_failed");
    }
    fails(
        &browser,
        &format!("{callback}&error=%3Cb%3E"),
        403,
        "login_denied",
    );

    // Once with the login's cookie, which the provider then refuses, and once without.
    let before = browser.clone();
    assert_eq!(browser.load(gateway, &callback).status, 303);
    fails(&before, &callback, 400, "login_failed");
    assert_eq!(browser.names(), [SESSION]);
    assert_eq!(browser.load(gateway, &callback).status, 400);

    let denied = other.visit_provider(gateway, "/", "nobody");
    fails(&other, &denied, 403, "login_denied");
    assert!(
        other
            .load(gateway, &denied)
            .text()
            .contains("access_denied")
    );
}

fn a_bad_id_token_makes_no_session(gateway: &Gateway) {
    for (user, reason) in [
        ("wrong-nonce", "wrong_claim"),
        ("wrong-issuer", "wrong_issuer"),
        ("wrong-audience", "wrong_audience"),
        ("wrong-party", "wrong_audience"),
        ("wrong-time", "expired"),
        ("wrong-key", "bad_signature"),
    ] {
        let mut browser = Browser::default();
        let callback = browser.visit_provider(gateway, "/", user);
        let reply = browser.load(gateway, &callback);
        assert_eq!(
            (reply.status, &*gateway.reason(&reply)),
            (403, reason),
            "{user}"
        );
        assert!(browser.cookies.is_empty());
    }
}

#[test]
fn the_token_call_is_a_span_that_holds_no_secret() {
    let (provider, receiver) = (Provider::start(ORIGIN, free_port()), tracing::receiver());
    let people = people(&provider.url, ORIGIN);
    let config = format!("{people}{ROUTES}[tracing]\nendpoint = '{}'", receiver.url);
    let mut gateway = Site::new().start(NOWHERE, &config);
    gateway.await_readyz(200);

    let mut browser = Browser::default();
    let callback = browser.visit_provider(&gateway, "/", "ann");
    browser.load(&gateway, &callback);
    stop(&mut gateway);

    let spans = tracing::spans(&receiver);
    let [.., server, call] = &spans[..] else {
        panic!("{spans:#?}");
    };
    assert_eq!(server["name"], "GET /oauth/callback");
    assert_eq!(call["parent"], server["id"]);
    assert_eq!(call["portcullis.lookup"], "login");
    assert_eq!(call["http.response.status_code"], 200);
    assert!(callback.contains("code=") && !tracing::has_received(&receiver, "code="));
}
