//! Backends that sign in a connection, with NTLM or Negotiate.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::harness::*;

const SIGN_IN: &str = "Authorization: NTLM TlRMTVNTUAAB\r\n";
const CHALLENGE: &str =
    "HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: Negotiate\r\nContent-Length: 0\r\n\r\n";

/// With one thread, all clients share one pool.
const ONE_POOL: &str = r#"
    [server]
    threads = 1
    trusted_proxies = "127.0.0.1/32"
"#;

fn get(path: &str, headers: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n")
}

/// The body of the response to one more request on this connection.
fn ask(client: &mut Wire, headers: &str) -> String {
    client.send(get("/", headers)).reply().text()
}

/// A backend that answers with the number of the connection, from 0.
fn numbering() -> String {
    let next = AtomicUsize::new(0);
    Puppet::new().play(move |mut wire| {
        let number = next.fetch_add(1, Relaxed).to_string();
        while wire.until("\r\n\r\n").is_some() {
            let length = number.len();
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n{number}"
            ));
        }
    })
}

fn start(backend: &str, config: &str) -> Gateway {
    Site::new().start(backend, &format!("{ONE_POOL}{config}{OPEN}"))
}

fn ntlm_backend(site: &Site) -> (Process, String) {
    let port = free_port();
    let process = Process::start(
        Command::new(repo(".tools/venv/bin/python"))
            .arg(repo("tests/clients/ntlm_backend.py"))
            .arg(port.to_string())
            .env("NTLM_USER_FILE", site.path("users")),
    );
    await_port("the NTLM backend", port);
    (process, format!("http://127.0.0.1:{port}"))
}

#[test]
fn curl_signs_in_across_two_servers_and_nobody_else_gets_in() {
    let site = Site::new();
    site.write("users", "CORP:ann:one\nCORP:bob:two\n");
    let (_first, first) = ntlm_backend(&site);
    let (_second, second) = ntlm_backend(&site);
    let upstream = format!(
        r#"
        [upstream.api]
        servers = ["{first}", "{second}"]
        "#
    );
    let gateway = start("", &upstream);
    let url = format!("http://{}/", gateway.addresses[0]);

    for (mode, login, expected) in [
        ("--ntlm", r"CORP\ann:one", r"CORP\ann"),
        ("--anyauth", r"CORP\bob:two", r"CORP\bob"),
        ("--ntlm", r"CORP\ann:wrong", ""),
    ] {
        // The second request goes on the connection that the first signed in.
        let mut curl = Command::new("curl");
        curl.args(["-sf", "--noproxy", "*", "-m", "30"]);
        let output = curl.args([mode, "-u", login, &url, &url]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected.repeat(2));

        for _ in 0..4 {
            let stranger = gateway.get("/", &[]);
            assert_eq!(stranger.status, 401);
            assert_eq!(stranger.header("www-authenticate").unwrap(), "NTLM");
        }
    }
}

#[test]
fn a_sign_in_takes_a_new_connection_and_keeps_it_across_a_reload() {
    for scheme in ["NTLM", "negotiate", "KERBEROS"] {
        let gateway = start(&numbering(), "");
        assert_eq!(gateway.get("/", &[]).text(), "0");

        let mut ann = Wire::open(&gateway, "");
        assert_eq!(
            ask(&mut ann, &format!("Authorization: {scheme} YQ==\r\n")),
            "1"
        );
        assert_eq!(gateway.get("/", &[]).text(), "0");

        assert!(gateway.reload());
        assert_eq!(ask(&mut ann, ""), "1");
        assert_eq!(gateway.get("/", &[]).text(), "0");
    }
}

#[test]
fn a_challenged_connection_is_its_clients_alone_and_closes_with_it() {
    let (gateway, puppet) = Puppet::behind(ONE_POOL);
    let (mut ann, mut anns, _) = puppet.relay(&gateway, GET);
    anns.send(CHALLENGE);
    assert_eq!(ann.reply().header("www-authenticate").unwrap(), "Negotiate");

    let (mut bob, mut shared, _) = puppet.relay(&gateway, GET);
    shared.send(OK);
    assert_eq!(bob.reply().status, 200);

    ann.send(get("/ann", SIGN_IN));
    assert!(anns.head().starts_with("get /ann "));
    anns.send(OK);
    assert_eq!(ann.reply().status, 200);
    drop(ann);
    assert_eq!(anns.rest(), "");

    // One that has been in the pool is not the one to sign in.
    let _eve = Wire::open(&gateway, GET);
    shared.head();
    assert_eq!(shared.send(CHALLENGE).rest(), "");
}

#[test]
fn a_retried_sign_in_stays_private_and_a_cancelled_one_is_closed() {
    let (gateway, puppet) = Puppet::behind(ONE_POOL);
    let (mut ann, broken, _) = puppet.relay(&gateway, &get("/", SIGN_IN));
    drop(broken);
    let mut anns = puppet.accept();
    anns.head();
    anns.send(OK);
    assert_eq!(ann.reply().status, 200);

    let (_bob, _bobs, head) = puppet.relay(&gateway, &get("/bob", ""));
    assert!(head.starts_with("get /bob "));

    ann.send(GET);
    anns.head();
    drop(ann);
    assert_eq!(anns.rest(), "");
}

#[test]
fn a_proxys_users_are_told_apart_by_address_up_to_a_bound() {
    let gateway = start(&numbering(), "");
    let from = |user: usize| format!("X-Forwarded-For: 192.0.2.{user}\r\n");
    let mut proxy = Wire::open(&gateway, "");
    assert_eq!(ask(&mut proxy, ""), "0");

    for user in 1..=17 {
        assert_eq!(ask(&mut proxy, &from(user)), "0");
        assert_eq!(ask(&mut proxy, &(from(user) + SIGN_IN)), user.to_string());
    }
    assert_eq!(ask(&mut proxy, &from(2)), "2");
    assert_eq!(ask(&mut proxy, &from(1)), "0");
}

#[test]
fn users_at_one_address_are_told_apart_by_principal() {
    let site = Site::new();
    let config = format!(
        r#"
        {ONE_POOL}
        [auth.users]
        type = "jwt"
        algorithms = "HS256"
        secret = "{SECRET}"
        token = "header:x-token"
        {GUARDED}
        "#
    );
    let gateway = site.start(&numbering(), &config);
    let login = |name: &str| format!("X-Token: {}\r\n", jwt(serde_json::json!({ "sub": name })));

    let mut proxy = Wire::open(&gateway, "");
    assert_eq!(ask(&mut proxy, &(login("ann") + SIGN_IN)), "0");
    assert_eq!(ask(&mut proxy, &login("bob")), "1");
    assert_eq!(ask(&mut proxy, &login("ann")), "0");
}

#[test]
fn an_http2_clients_streams_take_turns_on_its_connection() {
    let gateway = start(&numbering(), "");
    block_on(async {
        let mut sender = http2_sender(&gateway).await;
        let mut responses = Vec::new();
        for stream in 0..5 {
            let mut request = http::Request::get("http://localhost/");
            if stream == 0 {
                request = request.header("authorization", "Negotiate YQ==");
            }
            responses.push(
                sender
                    .send_request(request.body(()).unwrap(), true)
                    .unwrap()
                    .0,
            );
            sender = sender.ready().await.unwrap();
        }

        for response in responses {
            let mut body = response.await.unwrap().into_body();
            assert_eq!(body.data().await.unwrap().unwrap(), "0");
        }
        assert_eq!(gateway.get("/", &[]).text(), "1");
    });
}

#[test]
fn an_http2_backends_shared_connection_carries_no_sign_in() {
    let upstream = http2_backend(|number, _, response| {
        let head = http::Response::builder().header("connection-number", number);
        response
            .send_response(head.body(()).unwrap(), true)
            .unwrap();
        Then::Stay
    });
    let gateway = start("", &upstream);
    let [mut ann, mut bob] = [(); 2].map(|()| Wire::open(&gateway, ""));
    let number = |client: &mut Wire, headers| {
        let reply = client.send(get("/", headers)).reply();
        reply.header("connection-number").unwrap()
    };

    assert_eq!(number(&mut ann, SIGN_IN), "0");
    assert_eq!(number(&mut bob, ""), "1");
    assert_eq!(number(&mut bob, SIGN_IN), "2");
    assert_eq!(number(&mut ann, ""), "0");
    assert_eq!(number(&mut Wire::open(&gateway, ""), ""), "1");
}
