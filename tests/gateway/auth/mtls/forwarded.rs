//! Certificates that a trusted proxy forwards in a header.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::site;
use crate::harness::*;

/// `trusted` is the value of `trusted_proxies`.
fn config(trusted: &str, format: &str) -> String {
    format!(
        r#"
        [server]
        trusted_proxies = {trusted}

        [auth.users]
        type = "mtls"
        ca = "ca.pem"
        forwarded = {{ header = "X-Cert", format = "{format}" }}

        {GUARDED}
        forward_credentials = true
        "#
    )
}

fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

#[test]
fn nginx_forwards_its_clients_certificate_which_is_checked_and_withheld() {
    let ((site, ca), backend) = (site(), Backend::start());
    ca.issue(&site, "ann", |_| {});
    ca.issue(&site, "proxy", |_| {});
    Ca::new(&site, "other").issue(&site, "stranger", |_| {});
    let config = format!(
        "{}{TLS}request_client_cert = true\n",
        config("'127.0.0.1'", "pem")
    );
    let gateway = site.start(&backend.url, &config);
    let nginx = Nginx::start(
        &site,
        "ssl",
        &format!(
            r#"
            ssl_certificate server.pem;
            ssl_certificate_key server.key;
            ssl_verify_client optional_no_ca;
            location / {{
                proxy_pass https://{};
                proxy_ssl_certificate proxy.pem;
                proxy_ssl_certificate_key proxy.key;
                proxy_set_header X-Cert $ssl_client_escaped_cert;
            }}
            "#,
            gateway.addresses[0]
        ),
    );
    let url = format!("https://{}/", nginx.address);
    let through = |arguments: &[&str]| {
        gateway.reason(&site.curl(&[&["--cacert", "ca.pem", &url], arguments].concat()))
    };

    assert_eq!(
        through(&["--cert", "ann.pem", "--key", "ann.key"]),
        "admitted"
    );
    assert_eq!(backend.header("x-principal-id").unwrap(), "ann");
    assert_eq!(backend.header("x-cert"), None);

    assert_eq!(
        through(&["--cert", "stranger.pem", "--key", "stranger.key"]),
        "untrusted_certificate"
    );
    let own_header = format!("X-Cert: {}", escaped(&site.read("ann.pem")));
    assert_eq!(through(&["-H", &own_header]), "no_credential");
}

#[test]
fn each_format_is_read_and_an_ambiguous_header_is_refused() {
    let ((site, root), backend) = (site(), Backend::start());
    Ca::named(&site, "middle", "middle", Some(&root)).issue(&site, "ann", |_| {});
    let pems = ["ann.pem", "middle.pem"].map(|file| site.read(file));
    let [leaf, middle] = pems
        .each_ref()
        .map(|text| STANDARD.encode(pem::parse(text).unwrap().contents()));
    let (cert, chain) = (escaped(&pems[0]), escaped(&pems.concat()));
    let as_aws = chain
        .replace("%2B", "+")
        .replace("%2F", "/")
        .replace("%3D", "=");
    let envoy = format!(r#"By=a://b;Cert="{cert}";Chain="{chain}";Subject="CN=a\",b;c";URI="#);

    let (good, bad) = ("admitted", "malformed_credential");
    for (format, cases) in [
        (
            "rfc9440",
            vec![
                (format!(":{leaf}:\r\nClient-Cert-Chain: :{middle}:"), good),
                (format!(":{leaf}:"), "untrusted_certificate"),
                ("::".into(), "no_credential"),
                (":(null):".into(), "no_credential"),
                (leaf.clone(), bad),
            ],
        ),
        (
            "pem",
            vec![
                (chain.clone(), good),
                (as_aws, good),
                (format!("{chain}\r\nX-Cert: {chain}"), bad),
                ("(null)".into(), "no_credential"),
                (format!("(null)\r\nX-Cert: {chain}"), bad),
                ("null".into(), bad),
            ],
        ),
        (
            "base64",
            vec![
                (format!("{leaf},{middle}"), good),
                (escaped(&format!("{leaf},{middle}")), good),
                (String::new(), "no_credential"),
                ("AAAA".into(), bad),
            ],
        ),
        (
            "xfcc",
            vec![
                (envoy.clone(), good),
                (format!("{envoy},By=a://c"), bad),
                (format!("{envoy};Hash=00"), bad),
                (format!("{envoy};Cert={}", escaped(&pems[1])), bad),
                ("Subject=\"CN=ann\"".into(), bad),
            ],
        ),
    ] {
        let gateway = site.start(&backend.url, &config("'127.0.0.1'", format));
        for (value, expected) in cases {
            assert_eq!(
                gateway.verdict(&format!("X-Cert: {value}")),
                expected,
                "{format}: {value}"
            );
        }
    }
}

#[test]
fn the_header_counts_only_from_a_trusted_proxy() {
    let ((site, ca), backend) = (site(), Backend::start());
    ca.issue(&site, "ann", |_| {});
    let header = format!("X-Cert: {}", escaped(&site.read("ann.pem")));

    let gateway = site.start(&backend.url, &config("'192.0.2.1'", "pem"));
    assert_eq!(gateway.verdict(&header), "no_credential");

    site.configure(NOWHERE, &config("[]", "pem"));
    let (status, output) = site.cli(&["check"]);
    assert!(
        status != 0 && output.contains("server.trusted_proxies"),
        "{output}"
    );
}

#[test]
fn a_proxy_that_relays_a_nameless_client_vouches_for_no_certificate() {
    let ((site, ca), backend) = (site(), Backend::start());
    ca.issue(&site, "ann", |_| {});
    let more = r#"
        [[listener]]
        address = "127.0.0.1:0"
        proxy_protocol = true

        [[route]]
        match = "/open"
        auth = "none"
        deny_ips = ["192.0.2.1"]
    "#;
    let gateway = site.start(&backend.url, &(config("'127.0.0.1'", "pem") + more));
    let headers = format!(
        "Host: a\r\nX-Forwarded-For: 192.0.2.1\r\nX-Cert: {}",
        escaped(&site.read("ann.pem"))
    );

    for (opening, reason) in [
        (&b"PROXY UNKNOWN\r\n"[..], "no_credential"),
        (b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0", "no_credential"),
        (b"\r\n\r\n\0\r\nQUIT\n\x21\0\0\0", "no_credential"),
        // Here the client that is named is a trusted proxy too.
        (b"PROXY TCP4 127.0.0.1 127.0.0.1 1 2\r\n", "admitted"),
    ] {
        let get = |path: &str| {
            let request = format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n");
            Wire::open(&gateway, [opening, request.as_bytes()].concat()).reply()
        };

        assert_eq!(gateway.reason(&get("/")), reason, "{opening:?}");
        assert_eq!(get("/open").status, 403, "{opening:?}");
    }
}

#[test]
fn a_proxys_own_certificate_does_not_stand_in_for_a_nameless_client() {
    let ((site, ca), backend) = (site(), Backend::start());
    ca.issue(&site, "proxy", |_| {});
    let listener = format!("{TLS}request_client_cert = true\nproxy_protocol = true\n");
    let gateway = site.start(&backend.url, &(config("'127.0.0.1'", "pem") + &listener));

    // curl cannot send this header before its handshake, as HAProxy does.
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", relay.local_addr().unwrap());
    let server = TcpStream::connect(&gateway.addresses[0]).unwrap();
    thread::spawn(move || {
        let (client, _) = relay.accept().unwrap();
        (&server).write_all(b"PROXY UNKNOWN\r\n").unwrap();
        thread::scope(|threads| {
            threads.spawn(|| io::copy(&mut &client, &mut &server).ok());
            io::copy(&mut &server, &mut &client).ok();
        });
    });

    let own = ["--cert", "proxy.pem", "--key", "proxy.key"];
    let reply = site.curl(&[&["--cacert", "ca.pem", &url], &own[..]].concat());
    assert_eq!(gateway.reason(&reply), "no_credential");
}
