//! A session, from its cookie to its end.

use super::browser::{Browser, location};
use super::*;

#[test]
fn a_session_is_shared_refreshed_and_ended() {
    let (backend, provider) = (backend(), Provider::start(ORIGIN, free_port()));
    let config = people(&provider.url, ORIGIN) + ROUTES;
    let gateway = Site::new().start(&backend.url, &config);
    gateway.await_readyz(200);

    let [lasting, mut refreshed, mut revoked, mut once] =
        ["ann", "brief", "brief", "brief-once"].map(|user| Browser::signed_in(&gateway, user));
    a_large_session_is_split_and_leaves_no_pieces(&gateway);
    a_logout_goes_on_to_the_provider(&gateway, revoked.clone());

    provider.control("token=down");
    eventually("the short tokens to expire", || {
        (once.call(&gateway).status == 401).then_some(())
    });
    assert!(once.cookies.is_empty());
    let reply = eventually("a refresh to fail", || {
        Some(refreshed.call(&gateway)).filter(|reply| reply.status != 200)
    });
    assert_eq!((reply.status, reply.header("set-cookie")), (503, None));
    assert_eq!(gateway.reason(&reply), "provider_unavailable");
    assert_eq!(gateway.metric("lookup_up", &["refresh"]), 0.0);
    assert_eq!(lasting.clone().call(&gateway).text(), "ann");

    provider.control("token=up");
    requests_share_one_refresh(&gateway, &provider, &refreshed);
    let reply = revoked.load(&gateway, "/");
    assert_eq!((reply.status, &*gateway.reason(&reply)), (302, "revoked"));
    assert!(!revoked.cookies.contains_key(SESSION));

    another_node_reads_the_cookie_under_its_own_config(&backend, &config, &lasting);
}

fn a_large_session_is_split_and_leaves_no_pieces(gateway: &Gateway) {
    let mut browser = Browser::default();
    let [small, big, small_again] =
        ["ann", "big", "bob"].map(|user| browser.visit_provider(gateway, "/", user));

    for (callback, user, pieces) in [(small, "ann", 1), (big, "big", 4), (small_again, "bob", 1)] {
        browser.load(gateway, &callback);
        assert_eq!(browser.call(gateway).text(), user);
        let names = browser.names().into_iter();
        assert_eq!(
            names.filter(|name| name.starts_with(SESSION)).count(),
            pieces
        );
    }
}

fn a_logout_goes_on_to_the_provider(gateway: &Gateway, mut browser: Browser) {
    for (method, header) in [
        ("GET", "Sec-Fetch-Site: cross-site"),
        ("POST", "Sec-Fetch-Site: cross-site"),
        ("GET", "Purpose: prefetch"),
        ("GET", "X-Sec-Purpose: prefetch"),
        ("GET", "Next-Router-Prefetch: 1"),
    ] {
        let reply = browser.send(gateway, &format!("{method} /oauth/logout"), &[header]);
        assert_eq!((reply.status, browser.names()), (403, vec![SESSION]));
    }

    let url = location(&browser.load(gateway, "/oauth/logout"));
    assert!(browser.cookies.is_empty());
    assert_eq!(url.path(), "/session/end");
    assert!(
        url.query()
            .unwrap()
            .starts_with("client_id=gateway&id_token_hint=eyJ")
    );
}

/// The provider would end the grant if it saw a refresh token twice.
fn requests_share_one_refresh(gateway: &Gateway, provider: &Provider, old: &Browser) {
    let call = || {
        let mut browser = old.clone();
        let reply = browser.call(gateway);
        assert_eq!(reply.text(), "brief");
        assert_ne!(browser.cookies[SESSION], old.cookies[SESSION]);
        assert_eq!(reply.header("cache-control").unwrap(), "private, max-age=0");
        assert_eq!(reply.header("cdn-cache-control"), None);
    };
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(call);
        }
    });

    // The old cookie keeps up even once the first refresh has itself expired.
    eventually("a second refresh", || {
        call();
        (provider.control("")["refreshes"].as_u64() >= Some(2)).then_some(())
    });

    let mut browser = old.clone();
    let refused = browser.send(gateway, "GET /admin", &[]);
    assert_eq!(refused.status, 403);
    assert_ne!(browser.cookies[SESSION], old.cookies[SESSION]);
}

fn another_node_reads_the_cookie_under_its_own_config(
    backend: &Backend,
    config: &str,
    browser: &Browser,
) {
    let node = Site::new().start(&backend.url, config);
    let (secret, newer) = (format!("\"{SECRET}\""), format!("\"new {SECRET}\""));

    for (from, to, verdict) in [
        (&*secret, format!("[{newer}, {secret}]"), "admitted"),
        (&secret, newer.clone(), "bad_signature"),
        ("\"gateway\"", "\"another\"".into(), "bad_signature"),
        (
            &secret,
            format!("{secret}\nsession_lifetime = '1ms'"),
            "expired",
        ),
        (
            &secret,
            format!("{secret}\nrequire.org = 'other'"),
            "wrong_claim",
        ),
    ] {
        node.site
            .configure(&backend.url, &config.replace(from, &to));
        assert!(node.reload());
        assert_eq!(node.reason(&browser.clone().call(&node)), verdict, "{to}");
    }
}
