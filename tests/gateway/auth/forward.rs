//! Forward auth: a Flask service that nginx asks too, and a service that records what it is asked.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;

const ANN: &str = "Cookie: session=s-ann";
const BOB: &str = "Cookie: session=s-bob";
const PROXY_CREDENTIAL: &str = "Proxy-Authorization: Basic YTpi";

fn nginx_asking(site: &Site, service: &str, backend: &str) -> Nginx {
    let server = format!(
        r#"
        location / {{
            auth_request /verify;
            auth_request_set $user $upstream_http_x_user;
            auth_request_set $name $upstream_http_x_name;
            proxy_set_header X-User $user;
            proxy_set_header X-Name $name;
            proxy_pass {backend};
        }}
        location = /verify {{
            internal;
            proxy_pass {service};
            proxy_pass_request_body off;
            proxy_set_header Content-Length "";
            proxy_set_header X-Original-URI $request_uri;
            proxy_set_header X-Original-Method $request_method;
            proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
        }}
        "#
    );
    Nginx::start(site, "", &server)
}

#[test]
fn a_flask_service_decides_as_it_does_behind_nginx() {
    let (_service, url) = python_server("auth_service.py");
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [auth.users]
        type = "forward"
        url = "{url}/verify"
        timeout = "20s"
        roles = "claim:x-groups"
        copy_headers = ["X-User", "X-Name"]
        {GUARDED}
        "#
    ));
    let nginx = nginx_asking(&gateway.site, &url, &backend.url);

    let forged = [
        "X-Name: Ann",
        "X_User: ann",
        "X-Original-URI: /",
        "X_Original_Method: GET",
    ];
    for (method, target, cookie, status) in [
        ("GET", "/items?a=%20", ANN, 200),
        ("POST", "/items", BOB, 200),
        ("DELETE", "/admin", ANN, 200),
        ("DELETE", "/items", BOB, 403),
        ("GET", "/admin", BOB, 403),
        ("GET", "/items", "Cookie: session=old", 401),
    ] {
        let [theirs, ours] = [&nginx.address, &gateway.addresses[0]].map(|address| {
            let url = format!("http://{address}{target}");
            let mut arguments = vec![&*url, "-X", method, "-d", "body", "-H", cookie];
            arguments.extend(forged.iter().flat_map(|line| ["-H", line]));

            let before = backend.seen().len();
            let reply = gateway.site.curl(&arguments);
            let forwarded = backend.seen().get(before).map(|request| {
                let told =
                    ["x-user", "x_user", "x-name"].map(|name| request.headers().get(name).cloned());
                (request.uri().clone(), told, request.body().clone())
            });
            (reply.status, reply.header("www-authenticate"), forwarded)
        });
        assert_eq!((ours.0, &ours), (status, &theirs), "{method} {target}");
    }

    // From here on, what nginx drops is relayed, as Traefik does.
    let admitted = gateway.get("/", &[ANN]);
    let cookies = "seen=ann; Path=/ | renewed=1; Path=/";
    assert_eq!(admitted.header("set-cookie").unwrap(), cookies);
    assert_eq!(backend.header("x-principal-id").unwrap(), "ann");
    assert_eq!(backend.header("x-principal-roles").unwrap(), "staff admin");

    let sent_away = gateway.get("/page?a", &[]);
    let login = "https://login.example/?rd=http%3A%2F%2Flocalhost%2Fpage%3Fa";
    assert_eq!(
        (sent_away.status, sent_away.header("location").unwrap()),
        (302, login.into())
    );
    assert_eq!(
        sent_away.header("set-cookie").unwrap(),
        "state=1; Path=/ | nonce=2; Path=/"
    );
    assert_eq!(gateway.reason(&sent_away), "no_credential");

    let denied = gateway.get("/admin", &[BOB]);
    assert_eq!(denied.json(), json!({ "error": "admins only" }));
    assert_eq!(gateway.reason(&denied), "service_denied");
    assert_eq!(gateway.metric("auth_total", &["users", "refused"]), 5.0);

    let broken = gateway.get("/broken", &[ANN]);
    assert!(broken.status == 503 && !broken.text().contains("database"));
}

/// Admits the cookie `session` under its own value, each time with a new cookie. `X-Status` asks
/// for another status, and `X-Size` for a body.
fn recording(more: &str) -> (Gateway, Backend, Backend) {
    let count = AtomicUsize::new(0);
    let service = Backend::answering(move |request| {
        let header = |name: &str| Some(request.headers().get(name)?.to_str().unwrap());
        let number = |name: &str| header(name).map(|text| text.parse::<usize>().unwrap());
        let user = header("cookie").and_then(|cookie| cookie.strip_prefix("session="));

        let cookie = format!("count={}", count.fetch_add(1, Relaxed));
        let headers = [
            ("x-login", user.unwrap_or_default()),
            ("x-unnamed", "theirs"),
            ("cache-control", "max-age=0"),
            ("set-cookie", &cookie),
            ("proxy-authenticate", "Basic realm=\"edge\""),
        ];
        let status = number("x-status").unwrap_or(if user.is_some() { 200 } else { 401 });
        respond(
            status as u16,
            &headers,
            "a".repeat(number("x-size").unwrap_or(0)),
        )
    });
    let (gateway, backend) = Gateway::start(&format!(
        r#"
        [auth.users]
        type = "forward"
        url = "{}/verify?a=b"
        timeout = "20s"
        principal = "claim:x-login"
        {more}
        {GUARDED}
        "#,
        service.url
    ));
    (gateway, service, backend)
}

#[test]
fn a_client_speaks_neither_for_the_gateway_nor_for_the_service() {
    let raw = Puppet::new();
    let (gateway, service, backend) = recording(&format!(
        r#"
        copy_headers = "X-Email"
        headers = {{ X-Secret = "ours" }}

        [upstream.raw]
        servers = "{}"

        [[route]]
        match = "/raw"
        auth = "users"
        upstream = "raw"

        [[route]]
        match = "/mapped"
        auth = "users"
        forward_headers = {{ X-Tier = "claim:x-plan" }}

        [[route]]
        match = "/public"
        auth = "none"
        "#,
        raw.url()
    ));
    let described = [
        ("x-forwarded-method", "PUT"),
        ("x-forwarded-proto", "http"),
        ("x-forwarded-host", "localhost"),
        ("x-forwarded-port", "80"),
        ("x-forwarded-uri", "/a%20b?c"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-original-method", "PUT"),
        ("x-original-uri", "/a%20b?c"),
        ("x-original-url", "http://localhost/a%20b?c"),
        ("x-secret", "ours"),
    ];
    let answered = ["x-login", "x-email", "x-plan", "x-tenant-id"];

    let mut lines = vec![
        ANN.into(),
        "If-None-Match: *".into(),
        PROXY_CREDENTIAL.into(),
        "Cache-Control: no-cache".into(),
    ];
    for name in described.iter().map(|(name, _)| name).chain(&answered) {
        lines.extend([
            format!("{name}: forged"),
            format!("{}: forged", name.replace('-', "_")),
        ]);
    }
    lines.push("X-Unnamed: mine".into());
    let lines = Vec::from_iter(lines.iter().map(String::as_str));
    assert_eq!(gateway.send("PUT /a%20b?c", &lines, "body").status, 200);

    let asked = service.last();
    assert_eq!(
        format!("{} {}", asked.method(), asked.uri()),
        "GET /verify?a=b"
    );
    assert!(asked.body().is_empty() && asked.headers().values().all(|value| value != "forged"));
    assert_eq!(
        service
            .header("content-length")
            .or(service.header("if-none-match")),
        None
    );
    for (name, value) in described {
        assert_eq!(service.header(name).unwrap(), value);
    }
    assert_eq!(service.header("proxy-authorization").unwrap(), "Basic YTpi");
    assert_eq!(backend.header("proxy-authorization"), None);
    assert_eq!(backend.header("x-unnamed"), None);
    assert_eq!(backend.header("cache-control").unwrap(), "no-cache");

    for path in ["/mapped", "/public"] {
        assert_eq!(gateway.get(path, &lines).status, 200);
        for name in answered {
            let either = backend
                .header(name)
                .or(backend.header(&name.replace('-', "_")));
            assert_eq!(either, None, "{path} {name}");
        }
    }

    let request = format!(
        "POST /raw HTTP/1.1\r\nHost: localhost\r\n{ANN}\r\nTransfer-Encoding: chunked\r\n\r\n\
         1\r\na\r\n0\r\nX-Unnamed: forged\r\nX-Checksum: kept\r\n\r\n"
    );
    let (_client, mut server, _) = raw.relay(&gateway, &request);
    let rest = server.until("\r\n\r\n").unwrap();
    assert!(rest.contains("kept") && !rest.contains("forged"), "{rest}");
}

#[test]
fn a_denial_is_a_refusal_like_any_other() {
    let silent = Puppet::new();
    let (gateway, _service, _backend) = recording(&format!(
        r#"
        {}

        [auth.slow]
        type = "forward"
        url = "{}"
        timeout = "50ms"

        {ONCE}

        [[route]]
        match = "/slow"
        auth = ["slow", "users", "none"]

        [[route]]
        match = "/either"
        auth = ["users", "tokens"]

        [[route]]
        match = "/both"
        auth = {{ all = ["tokens", "users"] }}

        [[route]]
        match = "/optional"
        auth = ["users", "none"]

        [[route]]
        match = "/shadow"
        auth = "users"
        shadow = true
        "#,
        JWT_AUTH.replace("auth.users", "auth.tokens"),
        silent.url()
    ));
    let minted = gateway.site.cli(&["token", "jwt"]).1;
    let token = format!("Authorization: Bearer {}", minted.lines().next().unwrap());

    for (path, headers, status, reason) in [
        ("/either", &[&*token][..], 200, "admitted"),
        ("/either", &[&token, "X-Status: 403"], 200, "admitted"),
        ("/both", &[&token, ANN], 200, "admitted"),
        ("/both", &[&token], 401, "not_signed_in"),
        ("/both", &[ANN], 401, "no_credential"),
        ("/once", &[ANN], 200, "admitted"),
        ("/once", &[ANN], 429, "rate_exceeded"),
        ("/once", &[BOB], 200, "admitted"),
        ("/slow", &[ANN], 200, "admitted"),
        ("/slow", &[], 503, "provider_unavailable"),
        ("/optional", &[], 200, "admitted"),
        ("/optional", &[PROXY_CREDENTIAL], 401, "not_signed_in"),
        ("/optional", &[ANN, "X-Status: 401"], 401, "not_signed_in"),
        ("/optional", &["X-Status: 500"], 503, "provider_unavailable"),
        ("/shadow", &["X-Status: 403"], 200, "service_denied"),
        ("/", &["X-Status: 200"], 401, "no_principal"),
        ("/", &["X-Status: 429"], 429, "service_denied"),
        ("/", &["X-Status: 302"], 503, "provider_unavailable"),
        ("/", &[ANN, "X-Size: 2000000"], 200, "admitted"),
    ] {
        let reply = gateway.get(path, headers);
        assert_eq!(
            (reply.status, &*gateway.reason(&reply)),
            (status, reason),
            "{path} {headers:?}"
        );
    }

    for size in ["X-Size: 0", "X-Size: 2000000"] {
        let reply = gateway.get("/", &["X-Status: 403", size]);
        assert_eq!(reply.json()["error"]["code"], "forbidden");
        assert!(reply.header("set-cookie").is_some());
        assert_eq!(reply.header("proxy-authenticate"), None);
    }

    let reply = gateway.get("/", &["X-Status: 407"]);
    let challenge = reply.header("proxy-authenticate").unwrap();
    assert_eq!((reply.status, &*challenge), (407, "Basic realm=\"edge\""));
}

#[test]
fn behind_a_load_balancer_the_service_judges_the_host_that_is_routed() {
    let (gateway, service, _backend) = recording(
        r#"
        [server]
        trusted_proxies = "127.0.0.1"

        [[route]]
        match = "/{*rest}"
        host = ["admin.test", "*.shop.test"]
        auth = "users"
        "#,
    );

    for (host, forwarded, judged, port) in [
        ("inner:8080", "app.test", "app.test", "443"),
        ("admin.test", "admin.test:8443", "admin.test:8443", "8443"),
        ("inner.shop.test", "a.shop.test", "a.shop.test", "443"),
        ("admin.test", "public.test", "admin.test", "443"),
        ("inner", "a.shop.test", "inner", "443"),
        ("ADMIN.test.:", "", "admin.test", "443"),
        ("[0::1]", "", "[::1]", "443"),
        ("[::1]:81", "", "[::1]:81", "81"),
    ] {
        let host = format!("Host: {host}");
        let forwarded = format!("X-Forwarded-Host: {forwarded}");
        gateway.get("/", &[ANN, &host, &forwarded, "X-Forwarded-Proto: https"]);
        assert_eq!(service.header("x-forwarded-host").unwrap(), judged);
        let url = service.header("x-original-url").unwrap();
        assert_eq!(url, format!("https://{judged}/"));
        assert_eq!(service.header("x-forwarded-port").unwrap(), port);
    }

    gateway.get("/", &[ANN, "X-Forwarded-Port: 1, 8443"]);
    assert_eq!(service.header("x-forwarded-port").unwrap(), "8443");

    let url = format!("http://{}/admin/users", gateway.addresses[0]);
    gateway.site.curl(&[&url, "--http1.0", "-H", "Host:"]);
    let url = service.header("x-original-url").unwrap();
    assert_eq!(url, "http://unknown.invalid/admin/users");

    assert_eq!(get_by_http2(&gateway, &[ANN, "Cookie: a=b"]).status, 200);
    assert_eq!(service.header("cookie").unwrap(), "session=s-ann; a=b");
    let denied = get_by_http2(&gateway, &["X-Size: 3"]);
    assert_eq!((denied.status, &*denied.text()), (401, "aaa"));
}

#[test]
fn the_backend_gets_the_parts_of_a_cookie_that_the_service_judged() {
    let (gateway, service, backend) = recording("token = 'cookie:session'");

    let cookies = "session=a; session.0=b; session.2=c";
    assert_eq!(gateway.verdict(&format!("Cookie: {cookies}")), "admitted");
    assert_eq!(service.header("cookie").unwrap(), cookies);
    assert_eq!(backend.header("cookie").unwrap(), cookies);
}

/// How many cookies eight requests at once are sent.
fn cookies_of_a_burst(gateway: &Gateway, headers: &[&str]) -> usize {
    let replies = std::thread::scope(|threads| {
        let requests = [(); 8].map(|()| threads.spawn(|| gateway.get("/", headers)));
        requests.map(|request| request.join().unwrap())
    });

    let cookies = Vec::from_iter(
        replies
            .iter()
            .filter_map(|reply| reply.header("set-cookie")),
    );
    let distinct: HashSet<_> = cookies.iter().collect();
    assert_eq!(distinct.len(), cookies.len(), "a cookie was replayed");
    cookies.len()
}

#[test]
fn only_a_cache_shares_an_answer_and_only_its_identity() {
    let (gateway, _service, _backend) = recording("");
    assert_eq!(cookies_of_a_burst(&gateway, &[ANN]), 8);

    let (gateway, service, backend) = recording(
        r#"
        cache = "1h"
        cache_key = ["cookie:session", "header:X-Forwarded-Method", "header:X-Original-URL"]
        copy_headers = "X-Login"
        "#,
    );
    assert_eq!(cookies_of_a_burst(&gateway, &[ANN]), 1);
    assert_eq!(cookies_of_a_burst(&gateway, &[BOB, "X-Status: 403"]), 8);
    assert_eq!(gateway.site.cli(&["check", "--strict"]).0, 0);

    for (request, headers, is_asked) in [
        ("GET /", &[BOB][..], true),
        (
            "GET /other",
            &[ANN, "X-Original-URL: http://localhost/"],
            true,
        ),
        ("POST /", &[ANN], true),
        ("GET /", &[ANN, "Authorization: Bearer other"], true),
        ("GET /", &[ANN, PROXY_CREDENTIAL], true),
        ("POST /", &[ANN, "X-HTTP-Method-Override: DELETE"], true),
        ("GET /", &[ANN, BOB], true),
        ("GET /", &[ANN, "Cookie: session.0=s-bob"], true),
        ("GET /", &[ANN, "Cookie: theme=dark"], false),
        ("GET /", &["Cookie: session=cat; session=x"], true),
        ("GET /", &["Cookie: session=cat; session=x"], true),
        ("GET /", &[ANN], false),
    ] {
        let before = service.seen().len();
        assert_eq!(gateway.send(request, headers, "").status, 200);
        assert_eq!(
            service.seen().len() > before,
            is_asked,
            "{request} {headers:?}"
        );
    }
    assert_eq!(backend.header("x-login").unwrap(), "s-ann");
}

#[test]
fn check_and_explain_know_the_method() {
    let site = Site::new();
    let configure = |keys: &str| {
        let auth = format!("[auth.users]\ntype = 'forward'\nurl = '{NOWHERE}'\n{keys}");
        site.configure(NOWHERE, &format!("{auth}\n{GUARDED}"));
    };

    for (keys, said) in [
        ("cache = '1s'", "needs `cache_key`"),
        (
            "cache = '1s'\ncache_key = 'bearer'",
            "the method and the host and the path",
        ),
        ("cache = '1s'\ncache_key = 'ip'", "each other's identities"),
        (
            "cache = '1s'\ncache_key = 'body:/a'",
            "what the service sees",
        ),
        ("principal = 'claim:X-User'", "lower case"),
        ("principal = 'header:X-User'", "from the credential itself"),
        ("copy_headers = 'X-Tenant-Id'", "sets `x-tenant-id` itself"),
        ("copy_headers = 'Set-Cookie'", "cannot be copied"),
    ] {
        configure(keys);
        let (status, output) = site.cli(&["check", "--strict"]);
        assert!(status != 0 && output.contains(said), "{keys}: {output}");
    }

    configure("copy_headers = 'X-Email'");
    let explain = |more: &[&str]| site.cli(&[&["explain", "GET", "/"], more].concat()).1;
    assert!(explain(&[]).contains("401"));
    let told = explain(&["--as", r#"users={"X-Email":"ann@a.test"}"#]).to_lowercase();
    assert!(
        told.contains("x-email: ann@a.test") && told.contains("x-principal-id: users"),
        "{told}"
    );
}
