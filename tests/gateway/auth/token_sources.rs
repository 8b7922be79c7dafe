//! Where in a request a token may stand, and what the backend gets of it.

use super::*;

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
