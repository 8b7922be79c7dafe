//! `server.client_ip_header`: whose word the client's address is taken on.

use crate::harness::*;

fn behind(trusted: &str, header: &str) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        [server]
        trusted_proxies = ["{trusted}", "10.0.0.0/8"]
        client_ip_header = "{header}"

        {OPEN}
        deny_ips = "198.51.100.0/24"
        "#
    ))
}

#[test]
fn a_trusted_proxy_names_the_client_in_that_header_alone() {
    let single = [
        ("192.0.2.1", "192.0.2.1"),
        ("2001:db8::1", "2001:db8::1"),
        ("192.0.2.9, 10.0.0.1", "10.0.0.1"),
        ("unknown", "127.0.0.1"),
        ("", "127.0.0.1"),
    ];
    let forwarded = [
        (
            "for=192.0.2.9, for=192.0.2.1;proto=https, for=10.0.0.1",
            "192.0.2.1",
        ),
        (r#"by=a;For="[2001:db8::1]:4711""#, "2001:db8::1"),
        (r#"for="192.0.2.1:_hidden""#, "192.0.2.1"),
        (r#"for=192.0.2.9;a=", for=192.0.2.1"#, "192.0.2.1"),
        (r#"for=192.0.2.1;host="a,for=192.0.2.9""#, "192.0.2.1"),
        ("for=192.0.2.9, for=_hidden", "127.0.0.1"),
        ("for=192.0.2.9, proto=https", "127.0.0.1"),
    ];

    for (header, cases) in [
        ("CF-Connecting-IP", &single[..]),
        ("X-Real-IP", &single),
        ("Forwarded", &forwarded),
    ] {
        let (gateway, backend) = behind("127.0.0.1", header);
        for (value, expected) in cases {
            let reply = gateway.get(
                "/",
                &[&format!("{header}: {value}"), "X-Forwarded-For: 192.0.2.7"],
            );
            assert_eq!(
                backend.header("x-forwarded-for").unwrap(),
                *expected,
                "{header}: {value}"
            );

            let id = reply.header("x-request-id").unwrap();
            assert_eq!(
                gateway.logged(|line| line["request_id"] == id)["ip"],
                *expected
            );
        }
    }
}

#[test]
fn only_a_trusted_proxys_header_is_believed_or_forwarded() {
    let denied = "CF-Connecting-IP: 198.51.100.1";

    let (gateway, backend) = behind("127.0.0.1", "CF-Connecting-IP");
    assert_eq!(gateway.get("/", &[denied]).status, 403);
    gateway.get(
        "/",
        &["CF-Connecting-IP: 192.0.2.1", "CF_Connecting_IP: 192.0.2.9"],
    );
    assert_eq!(backend.header("cf-connecting-ip").unwrap(), "192.0.2.1");
    assert_eq!(backend.header("cf_connecting_ip"), None);

    let (gateway, backend) = behind("192.0.2.200", "CF-Connecting-IP");
    assert_eq!(gateway.get("/", &[denied]).status, 200);
    assert_eq!(backend.header("x-forwarded-for").unwrap(), "127.0.0.1");
    assert_eq!(backend.header("cf-connecting-ip"), None);

    let explain = ["explain", "GET", "/", "--ip", "10.0.0.1", "-H", denied];
    assert!(gateway.site.cli(&explain).1.contains("on the deny list"));
}

#[test]
fn the_header_needs_trusted_proxies() {
    let site = Site::new();
    site.configure(
        NOWHERE,
        &format!("[server]\nclient_ip_header = 'X-Real-IP'\n{OPEN}"),
    );

    let (status, output) = site.cli(&["check"]);
    assert!(
        status == 1 && output.contains("`trusted_proxies`"),
        "{output}"
    );
}
