//! The sources `basic`, `basic:user`, `scheme:` and `subprotocol:`.

use std::process::Command;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use super::*;

const KEY: &str = "pk_hunter2";

/// `/keys` takes ann's key, and `/users` a JWT, each from the sources in `token`.
fn start(backend: &str, token: &str) -> Gateway {
    let site = Site::new();
    site.write("keys.toml", key_entry("ann", KEY));
    let config = format!(
        r#"
        {KEY_AUTH}
        token = {token}
        {JWT_AUTH}
        token = {token}

        [[route]]
        match = "/keys"
        auth = "keys"

        [[route]]
        match = "/users"
        auth = "users"
        "#
    );
    site.start(backend, &config)
}

#[test]
fn a_key_is_read_from_each_source_and_reaches_neither_the_backend_nor_the_log() {
    let backend = Backend::start();
    let token = r#"["basic", "basic:user", "scheme:Token", "subprotocol:key."]"#;
    let gateway = start(&backend.url, token);
    let protocols = |list: &str| format!("Sec-WebSocket-Protocol: {list}");

    for (header, reason) in [
        (basic(&format!("anyone:{KEY}")), "admitted"),
        (basic(&format!("{KEY}:")), "admitted"),
        (format!("Authorization: tOKEN  {KEY}"), "admitted"),
        (protocols(&format!("key.{KEY}")), "admitted"),
        (basic(&format!("{KEY}:wrong")), "unknown_key"),
        (basic(KEY), "malformed_credential"),
        (format!("Authorization: Tokens {KEY}"), "no_credential"),
        (protocols(&format!("KEY.{KEY}")), "no_credential"),
        (
            protocols(&format!("key.{KEY}, key.b")),
            "malformed_credential",
        ),
    ] {
        let reply = gateway.get("/keys", &[&header]);

        assert_eq!(gateway.reason(&reply), reason, "{header}");
        assert_eq!(backend.header("authorization"), None);
        assert_eq!(backend.header("sec-websocket-protocol"), None);
    }
    assert!(!gateway.output().contains("hunter2"));
}

#[test]
fn only_the_credential_is_withheld() {
    let backend = Backend::start();
    let gateway = start(&backend.url, r#"["subprotocol:key.", "basic"]"#);
    let for_the_backend = basic("the:backend's");

    let headers = [
        &format!("Sec-WebSocket-Protocol: a,key.{KEY} , b"),
        "Sec-WebSocket-Protocol: c,d",
        "Sec_WebSocket_Protocol: key.another",
        &for_the_backend,
    ];
    assert_eq!(gateway.get("/keys", &headers).status, 200);

    let offered = backend.header("sec-websocket-protocol");
    assert_eq!(offered.unwrap(), "a, b | c,d");
    assert_eq!(backend.header("sec_websocket_protocol"), None);
    assert_eq!(
        backend.header("authorization").unwrap(),
        for_the_backend[15..]
    );
}

#[test]
fn a_token_may_be_a_password() {
    let backend = Backend::start();
    let gateway = start(&backend.url, r#""basic""#);
    let header = basic(&format!("oauth2:{}", jwt(json!({ "sub": "bob" }))));

    assert_eq!(gateway.get("/users", &[&header]).status, 200);
    assert_eq!(backend.header("x-principal-id").unwrap(), "bob");
    assert_eq!(backend.header("authorization").unwrap(), header[15..]);
}

#[test]
fn each_source_is_offered_by_its_own_scheme() {
    for (token, of_keys, of_tokens) in [
        (r#""basic:user""#, "BASIC", "BASIC"),
        (r#""scheme:Token""#, "Token", "Token"),
        (r#""subprotocol:key.""#, "ApiKey", "Bearer"),
        (r#"["header:X-Key", "bearer"]"#, "Bearer", "Bearer"),
        (
            r#"["bearer", "scheme:Token", "basic", "basic:user"]"#,
            "BASIC | Bearer | Token",
            "BASIC | Bearer | Token",
        ),
    ] {
        let gateway = start(NOWHERE, token);

        for (name, offered) in [("keys", of_keys), ("users", of_tokens)] {
            let basic = format!(r#"Basic realm="{name}", charset="UTF-8""#);
            let challenge = gateway
                .get(&format!("/{name}"), &[])
                .header("www-authenticate");
            assert_eq!(challenge.unwrap(), offered.replace("BASIC", &basic));
        }
    }
}

#[test]
fn in_chromium_a_websocket_opens_with_its_credential_as_a_subprotocol() {
    let port = free_port();
    let _server = Process::start(
        Command::new(repo(".tools/venv/bin/python"))
            .arg(repo("tests/clients/subprotocol_server.py"))
            .arg(port.to_string()),
    );
    await_port("the WebSocket server", port);
    let gateway = start(&format!("http://127.0.0.1:{port}"), r#""subprotocol:key.""#);
    let (address, token) = (&gateway.addresses[0], jwt(json!({ "sub": "bob" })));

    // The page has not loaded until its image has, which is held back until the script reports.
    let (report, reported) = mpsc::channel();
    let reported = Mutex::new(reported);
    let image = Backend::answering(move |_| {
        let _ = reported
            .lock()
            .unwrap()
            .recv_timeout(Duration::from_secs(80));
        respond(404, &[], "")
    });
    let html = format!(
        "<img src={}><script>
        const open = (path, protocols) => new Promise((resolve) => {{
            const socket = new WebSocket('ws://{address}' + path, protocols);
            socket.onmessage = (message) => resolve(`${{socket.protocol}}: ${{message.data}}`);
            socket.onerror = () => resolve('failed');
        }});
        Promise.all([
            open('/keys', ['key.{KEY}']),
            open('/keys', ['key.{KEY}', 'chat']),
            open('/keys', ['unknown', 'key.{KEY}']),
            open('/users', ['key.{token}']),
            open('/keys', ['key.wrong', 'chat']),
        ]).then((seen) => fetch('/', {{ method: 'POST', body: JSON.stringify(seen) }}));
        </script>",
        image.url
    );
    let page = Backend::answering(move |request| {
        if request.method() == "POST" {
            report.send(()).unwrap();
        }
        respond(200, &[("content-type", "text/html")], &html)
    });

    succeed(chromium(&gateway.site).arg(&page.url));

    let requests = page.seen();
    let posted = requests.iter().find(|request| request.method() == "POST");
    let seen: Vec<String> = serde_json::from_slice(posted.unwrap().body()).unwrap();
    assert_eq!(
        seen,
        [
            format!("key.{KEY}: ann offered []"),
            "chat: ann offered [chat]".into(),
            format!("key.{KEY}: ann offered [unknown]"),
            format!("key.{token}: bob offered [key.{token}]"),
            "failed".into(),
        ]
    );
    let log = gateway.output();
    assert!(!log.contains(KEY) && !log.contains(&token));
}
