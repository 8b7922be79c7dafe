//! What a request keeps of a config that has been replaced.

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
