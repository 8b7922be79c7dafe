//! What a request keeps of a config that has been replaced.

use serde_json::json;

use super::*;

const KEY: &str = "X-API-Key: a-key";

fn start(site: &Site, puppet: &Puppet) -> Gateway {
    let route = GUARDED.replace("users", "keys");
    site.start(
        &puppet.url(),
        &format!("[server]\nwatch = false\nhead_timeout = '1m'\n{KEY_AUTH}{route}timeout = '10m'"),
    )
}

fn with_key(request: &str) -> String {
    request.replacen("\r\n", &format!("\r\n{KEY}\r\n"), 1)
}

#[test]
fn streams_do_not_keep_the_keys_of_the_configs_that_admitted_them() {
    let (site, puppet) = (Site::new(), Puppet::new());
    // Few keys with long claims take the memory of many keys, and less time to load.
    let claim = "x".repeat(8 << 10);
    let keys: String = (0..500)
        .map(|n| format!("[[key]]\nid='{n}'\nhash='sha256:{n:064x}'\nclaims.a='{claim}'\n"))
        .collect();
    let write_keys = |name: &str| site.write("keys.toml", keys.clone() + &key_entry(name, "a-key"));
    write_keys("first");
    let gateway = start(&site, &puppet);

    let mut streams = Vec::new();
    let mut memory = Vec::new();
    let kinds = [(UPGRADE, SWITCHED), (GET, CHUNKED), (GET, "")];
    for (round, (request, response)) in kinds.repeat(4).into_iter().enumerate() {
        let (mut client, mut backend, _) = puppet.relay(&gateway, &with_key(request));
        if !response.is_empty() {
            backend.send(response);
            client.head();
        }
        streams.push((client, backend));

        write_keys(&format!("round-{round}"));
        assert!(gateway.reload());
        memory.push(gateway.memory("VmHWM") >> 10);
    }

    // The nine tables between these two would take 36 MiB.
    assert!(memory[11] < memory[2] + 20, "{memory:?} MiB");

    let [websocket, events, poll, ..] = &mut streams[..] else {
        unreachable!()
    };
    for ((client, backend), sent) in [(websocket, "ok"), (events, "2\r\nok\r\n"), (poll, OK)] {
        backend.send(sent);
        assert!(client.until("ok").is_some());
    }
}

#[test]
fn streams_do_not_keep_users_or_verified_tokens_either() {
    let (site, puppet) = (Site::new(), Puppet::new());
    let line = htpasswd("-B", "ann", "secret");
    let long = "x".repeat(200);
    let users = (0..12_000).map(|n| format!("{long}{n}{}\n", line.trim_end()));
    site.write("users", String::from_iter(users));
    let config = |round: usize| {
        format!(
            r#"
            [server]
            watch = false

            [auth.passwords]
            type = "basic"
            file = "users"

            {JWT_AUTH}
            leeway = "{round}s"

            [[route]]
            match = "/token"
            auth = "users"
            respond = {{ status = 204 }}

            {OPEN}
            timeout = "10m"
            "#
        )
    };
    let gateway = site.start(&puppet.url(), &config(0));
    let login = |user: usize| bearer(json!({ "sub": user.to_string(), "groups": vec![0; 3000] }));
    let logins = Vec::from_iter((0..16).map(login));

    let (mut streams, mut memory) = (Vec::new(), Vec::new());
    for round in 1..=12 {
        for login in &logins {
            assert_eq!(gateway.get("/token", &[login]).status, 204);
        }
        streams.push(puppet.relay(&gateway, GET));

        site.configure(&puppet.url(), &config(round));
        assert!(gateway.reload());
        memory.push(gateway.memory("VmHWM") >> 10);
    }

    // The users between these two would take over 30 MiB, and so would the tokens.
    assert!(memory[11] < memory[2] + 24, "{memory:?} MiB");
}

#[test]
fn streams_do_not_keep_schemas_or_openapi_documents() {
    let (site, puppet) = (Site::new(), Puppet::new());
    let write = |round: usize| {
        let schema = json!({ "enum": [round, "x".repeat(1 << 20)] });
        site.write("schema.json", schema.to_string());

        let content = json!({ "application/json": { "schema": schema } });
        let paths = json!({ "/api": { "post": { "requestBody": { "content": content } } } });
        let document = json!({ "openapi": "3.1.0", "info": {}, "paths": paths });
        site.write("api.json", document.to_string());
    };
    write(0);
    let config = format!(
        r#"
        [server]
        watch = false

        [[route]]
        match = "/schema"
        auth = "none"
        validate.body = "schema.json"

        [[route]]
        match = "/api"
        auth = "none"
        validate.openapi = "api.json"

        {OPEN}
        timeout = "10m"
        "#
    );
    let gateway = site.start(&puppet.url(), &config);

    let (mut streams, mut memory) = (Vec::new(), Vec::new());
    for round in 1..=16 {
        streams.push(puppet.relay(&gateway, GET));
        write(round);
        assert!(gateway.reload());
        memory.push(gateway.memory("VmHWM") >> 10);
    }

    // Each schema holds its text at least twice, so those of either kind would take 26 MiB.
    assert!(memory[15] < memory[2] + 20, "{memory:?} MiB");
    for route in ["POST /schema", "POST /api"] {
        assert_eq!(gateway.send(route, &[JSON], "15").status, 422);
    }
}

#[test]
fn a_stream_keeps_its_own_route_and_no_other() {
    let (site, puppet) = (Site::new(), Puppet::new());
    // Few routes with long answers take the memory of many routes, and less time to load.
    let body = "x".repeat(4 << 10);
    let config = |round: usize| {
        let route =
            |n| format!("[[route]]\nmatch='/{round}/{n}'\nauth='none'\nrespond.body='{body}'\n");
        let routes = String::from_iter((0..250).map(route));
        let own = format!("timeout = '10m'\nresponse_headers.set.X-Round = '{round}'");
        format!("[server]\nwatch = false\n{routes}{OPEN}\n{own}")
    };
    let gateway = site.start(&puppet.url(), &config(0));

    let (mut streams, mut memory) = (Vec::new(), Vec::new());
    for round in 1..=20 {
        streams.push(puppet.relay(&gateway, GET));
        site.configure(&puppet.url(), &config(round));
        assert!(gateway.reload());
        memory.push(gateway.memory("VmHWM") >> 10);
    }

    // Between these two, the routes would take over 30 MiB, and the files' text 15.
    assert!(memory[19] < memory[4] + 12, "{memory:?} MiB");

    let (client, backend, _) = &mut streams[0];
    backend.send(OK);
    let response = client.until("ok").unwrap();
    assert!(response.contains("X-Round: 0"), "{response}");
}

#[test]
fn a_request_that_is_still_arriving_is_judged_by_the_keys_that_it_began_with() {
    let (site, puppet) = (Site::new(), Puppet::new());
    site.write("keys.toml", key_entry("ann", "a-key"));
    let gateway = start(&site, &puppet);
    let _judged = puppet.relay(&gateway, &with_key(GET));
    let mut client = Wire::open(&gateway, "GET / HTTP/1.1\r\n");
    assert_eq!(gateway.get("/", &[]).status, 401);

    for name in ["bob", "cy"] {
        site.write("keys.toml", key_entry(name, "a-key"));
        assert!(gateway.reload());
    }

    client.send(format!("Host: a\r\n{KEY}\r\n\r\n"));
    assert!(puppet.accept().head().contains("x-principal-id: ann"));
}
