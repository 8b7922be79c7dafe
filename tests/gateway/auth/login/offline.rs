//! What needs no provider: the config, the commands, and whose the gateway's own paths are.

use super::*;

#[test]
fn a_config_that_cannot_work_says_why() {
    let (site, good) = (Site::new(), people(NOWHERE, ORIGIN));
    for (config, expected) in [
        (good.replace(SECRET, "short"), "at least 32 bytes"),
        (good.replace("client_id", "# "), "needs `client_id`"),
        (good.replace("/oauth/callback", "/"), "needs one of its own"),
        (good.replace("callback", "logout"), "already answers"),
        (
            good.clone() + &good.replace("people", "staff"),
            "auth.people already answers /oauth/callback",
        ),
        (
            good.clone() + "logout_path = '//other.example'",
            "a path alone",
        ),
        (good.clone() + "algorithms = 'HS256'", "no HS algorithm"),
        (
            good.clone() + "request_params.state = 'a'",
            "the gateway's to set",
        ),
        (good.clone() + ROUTES, "no CSRF check"),
        (
            good.replace("https:", "http:"),
            "signs people in without TLS",
        ),
    ] {
        site.configure(NOWHERE, &config);
        let (status, output) = site.cli(&["check", "--strict"]);
        assert!(status != 0 && output.contains(expected), "{output}");
    }
}

#[test]
fn test_and_explain_need_neither_secrets_nor_the_provider() {
    let site = Site::new();
    let people = people("https://id.example.com", ORIGIN)
        .replace(&format!("\"{SECRET}\""), "{ env = 'UNSET' }");
    let shadow = "[[route]]\nmatch = '/trial'\nauth = 'people'\nshadow = true";
    site.configure(
        NOWHERE,
        &format!("{people}roles = 'claim:groups'\n{ROUTES}{shadow}"),
    );
    site.write(
        "tests.toml",
        r#"
        test = [
          { name = "page", request = "GET /", headers.Accept = "text/html", expect = { status = 302, reason = "no_credential" } },
          { name = "script", request = "GET /", expect.status = 401 },
          { name = "shadow", request = "GET /trial", headers.Accept = "text/html", expect.upstream = "api" },
          { name = "admin", request = "GET /admin", as = { auth = "people", claims = { sub = "a", groups = ["admin"] } }, expect.upstream = "api" },
          { name = "staff", request = "GET /admin", as = { auth = "people", claims = { sub = "a" } }, expect.status = 403 },
          { name = "logout", request = "GET /oauth/logout", expect.status = 303 },
        ]
        "#,
    );

    let (status, output) = site.cli(&["test", "tests.toml"]);
    assert_eq!(status, 0, "{output}");
    let (_, output) = site.cli(&["explain", "GET", "/oauth/callback"]);
    assert!(
        output.contains("people: the authenticator answers this path itself"),
        "{output}"
    );
}

#[test]
fn a_logout_asks_cognito_in_its_own_words() {
    const COGNITO: &str = "https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_a";
    const BACK: &str = "post_logout_url = 'https://app.example.com/bye'";
    let site = Site::new();

    for (issuer, back, expected) in [
        (COGNITO, BACK, "?client_id=gateway&logout_uri=https"),
        (COGNITO, "", "200 OK"),
        (
            "https://id.example.com",
            BACK,
            "?client_id=gateway&post_logout_redirect_uri=https",
        ),
    ] {
        site.configure(NOWHERE, &(people(issuer, ORIGIN) + back + ROUTES));
        let (_, output) = site.cli(&["explain", "GET", "/oauth/logout"]);
        assert!(output.contains(expected), "{output}");
    }
}

#[test]
fn the_gateways_own_paths_are_under_the_defaults_and_reach_no_backend() {
    let rest = r#"
        [server]
        trusted_proxies = "127.0.0.1"

        [defaults]
        deny_ips = "192.0.2.1"
        limits = "twice"
        shadow = true

        [limit.twice]
        by = "ip"
        rate = "2/h"

        [[route]]
        match = "/oauth/callback"
        host = "other.example"
        auth = "none"
    "#;
    let (gateway, backend) = Gateway::start(&(people(NOWHERE, ORIGIN) + rest + OPEN));
    let status = |header| gateway.get("/oauth/callback", &[header]).status;

    assert_eq!(status("X-Forwarded-For: 192.0.2.1"), 403);
    assert_eq!(
        ["Host: app.example.com", "Host: inner", "Host: inner"].map(status),
        [400, 400, 429]
    );
    assert!(backend.seen().is_empty());

    let elsewhere = ["Host: other.example", "X-Forwarded-For: 192.0.2.2"];
    assert_eq!(gateway.get("/oauth/callback", &elsewhere).status, 200);
}

/// Never replace this cookie: browsers hold their sessions across an upgrade. It is dated 2100.
#[test]
fn a_cookie_of_the_first_format_opens_while_the_provider_is_down() {
    const FROZEN: &str = "\
        AefO1T2XFDsZSSlPC-lIWzyCOvx3NeGQeTxrKGB_ylzCVSA-twu30f7RSlStl0H1ZoJI8KemcuqOD2AyfpJ-2KLq\
        5A6jSl10VvQos8hr8W_lEA-8O55kvOW3HMEyaMO-71xduMeZMY6XxAjKWBknD9hjbZNvgjSwJ9Uby9pZmwNruu2m\
        vlIprAYNVMyRIf1FYGSrmTvkKTzC0mVxLw7gg4J7eor4nPaG1I59QxISgfHZVpVcR24HY1o6aRHCUM_g";
    let config = people(NOWHERE, ORIGIN) + "roles = 'claim:groups'" + ROUTES;
    let (gateway, backend) = Gateway::start(&config);
    let cookie = format!("Cookie: {SESSION}={FROZEN}");

    assert_eq!(gateway.get("/admin", &[&cookie]).status, 200);
    assert_eq!(backend.header("x-principal-id").unwrap(), "ann");
}
