//! `server.client_ip_header` and the PROXY protocol: whose word the client's address is taken on.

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

#[test]
fn the_proxy_protocol_is_believed_from_trusted_proxies_only() {
    let config = |net| {
        format!(
            r#"
            [server]
            trusted_proxies = "{net}"

            [[listener]]
            address = "127.0.0.1:0"
            proxy_protocol = true

            {OPEN}
            "#
        )
    };
    let v1 = &b"PROXY TCP4 192.0.2.1 192.0.2.9 1000 80\r\n"[..];
    let v2 = &b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x02\xc0\0\x02\x09\x03\xe8\0\x50"[..];
    let local = &b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0"[..];
    let (gateway, backend) = Gateway::start(&config("127.0.0.1/32"));

    let v2_with = |command: u8, family: u8, rest: &[u8]| {
        let length = (rest.len() as u16).to_be_bytes();
        [&v2[..12], &[command, family], &length, rest].concat()
    };
    let (addresses, extension) = (&v2[16..], &b"\x04\0\x02no"[..]);
    let mut cases = vec![
        (v1.to_vec(), "192.0.2.1"),
        (v2.to_vec(), "192.0.2.2"),
        (local.to_vec(), "127.0.0.1"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (
            v2_with(0x21, 0x11, &[addresses, extension].concat()),
            "192.0.2.2",
        ),
        (v2_with(0x21, 0x00, extension), "127.0.0.1"),
        (v2_with(0x21, 0x31, &[0; 216]), "127.0.0.1"),
    ];
    // LOCAL names no client, whatever its family and whatever follows it.
    for family in [0x00, 0x11, 0x21, 0x31, 0xff] {
        for rest in [&[][..], extension, addresses] {
            cases.push((v2_with(0x20, family, rest), "127.0.0.1"));
        }
    }

    for (header, client) in cases {
        assert_eq!(
            Wire::open(&gateway, [&header, GET.as_bytes()].concat())
                .reply()
                .status,
            200
        );
        assert_eq!(backend.header("x-forwarded-for").unwrap(), client);
    }

    for header in [Vec::new(), v2_with(0x21, 0x11, &[]), v2_with(0x22, 0, &[])] {
        assert_eq!(
            Wire::open(&gateway, [&header, GET.as_bytes()].concat()).rest(),
            ""
        );
    }

    let (gateway, backend) = Gateway::start(&config("10.0.0.0/8"));

    Wire::open(&gateway, [v1, GET.as_bytes()].concat()).rest();
    assert!(backend.seen().is_empty());
}

/// A gateway behind a proxy that opens each connection with `opening`.
struct Relay<'a> {
    gateway: &'a Gateway,
    opening: &'a [u8],
}

impl Relay<'_> {
    fn status(&self, path: &str, headers: &[&str]) -> u16 {
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: a\r\n{}\r\n\r\n",
            headers.join("\r\n")
        );
        let bytes = [self.opening, request.as_bytes()].concat();
        Wire::open(self.gateway, bytes).reply().status
    }
}

#[test]
fn a_client_that_the_proxy_header_leaves_nameless_gains_nothing_by_its_own_headers() {
    let (gateway, backend) = Gateway::start(
        r#"
        [server]
        trusted_proxies = ["127.0.0.1", "10.0.0.1"]

        [[listener]]
        address = "127.0.0.1:0"
        proxy_protocol = true

        [limit.once]
        rate = "1/day"
        by = "ip"
        exempt_ips = "192.0.2.0/24"

        [defaults]
        auth = "none"

        [[route]]
        match = "/office"
        allow_ips = "192.0.2.0/24"

        [[route]]
        match = "/office-by-proxy"
        allow_ips = ["192.0.2.0/24", "127.0.0.1"]

        [[route]]
        match = "/outsiders"
        deny_ips = "127.0.0.0/8"

        [[route]]
        match = "/limited"
        limits = "once"
        "#,
    );
    let claims = [
        "X-Forwarded-Client-Cert: URI=spiffe://a.test/admin",
        "X-Forwarded-User: admin",
        "X-Forwarded-Prefix: /app",
    ];

    for (opening, office, is_believed) in [
        (&b"PROXY UNKNOWN\r\n"[..], "192.0.2.1", false),
        (b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0", "192.0.2.2", false),
        (b"PROXY TCP4 10.0.0.1 127.0.0.1 1 2\r\n", "192.0.2.3", true),
    ] {
        let relay = Relay {
            gateway: &gateway,
            opening,
        };
        let from_office = format!("X-Forwarded-For: {office}");
        let headers = [&[&*from_office], &claims[..]].concat();

        let statuses = ["/office", "/outsiders", "/limited", "/limited"]
            .map(|path| relay.status(path, &headers));
        let expected = if is_believed {
            [200; 4]
        } else {
            [403, 403, 200, 429]
        };
        assert_eq!(statuses, expected, "{opening:?}");

        let stranger = ["X-Forwarded-For: 198.51.100.1"];
        assert_eq!(relay.status("/office-by-proxy", &stranger), 403);
        assert_eq!(relay.status("/office-by-proxy", &headers), 200);

        assert_eq!(backend.header("x-forwarded-prefix").unwrap(), "/app");
        for name in ["x-forwarded-client-cert", "x-forwarded-user"] {
            assert_eq!(backend.header(name).is_some(), is_believed, "{name}");
        }
    }

    gateway.logged(|line| {
        line["detail"]
            == "the PROXY header names no client, and the proxy's address is not on the allow list"
    });
}
