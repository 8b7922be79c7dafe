//! The listeners' TLS.

use crate::harness::*;

fn secure(config: &str) -> (Gateway, Backend) {
    let (site, backend) = (Site::new(), Backend::start());
    let ca = site.certify();

    for (file, name) in [("exact", "api.example.test"), ("wild", "*.example.test")] {
        ca.issue(&site, file, |params| {
            params.subject_alt_names = vec![rcgen::SanType::DnsName(name.try_into().unwrap())]
        });
    }

    (
        site.start(&backend.url, &format!("{config}{OPEN}")),
        backend,
    )
}

#[test]
fn both_versions_are_served_over_tls_with_the_host_and_cookies_carried_across() {
    let (gateway, backend) = secure(TLS);

    let url = format!("https://{}/a?b=c", gateway.addresses[0]);
    for (flag, version) in [("--http1.1", "1.1"), ("--http2", "2")] {
        let cookies = [
            "-H",
            "Cookie: a=1",
            "-H",
            "Cookie: b=2",
            "-H",
            "Cookie: c=3",
        ];
        let arguments = [
            flag,
            "--cacert",
            "ca.pem",
            "-w",
            " %{http_version}",
            "-d",
            "hello",
            &url,
        ];

        assert_eq!(
            gateway
                .site
                .curl(&[&cookies[..], &arguments].concat())
                .text(),
            format!("ok {version}")
        );
        assert_eq!(backend.last().uri(), "/a?b=c");
        assert_eq!(backend.last().body(), "hello");
        assert_eq!(backend.header("host").unwrap(), gateway.addresses[0]);
        assert_eq!(backend.header("cookie").unwrap(), "a=1; b=2; c=3");
        assert_eq!(backend.header("x-forwarded-proto").unwrap(), "https");
    }
}

#[test]
fn sni_takes_the_exact_name_then_a_wildcard_then_the_first() {
    let pairs = ["server", "wild", "exact"]
        .map(|name| format!("{{ cert = '{name}.pem', key = '{name}.key' }}"));
    let (gateway, _backend) = secure(&format!(
        r#"
        [[listener]]
        address = "127.0.0.1:0"
        certificates = [{}]
        "#,
        pairs.join(",")
    ));

    for (name, subject) in [
        ("API.example.test", "exact"),
        ("www.example.test", "wild"),
        ("a.b.example.test", "server"),
    ] {
        let output = handshake(&gateway, &["-servername", name]);
        assert!(
            output.contains(&format!("subject=CN={subject}")),
            "{name}: {output}"
        );
    }
}

#[test]
fn sessions_resume_in_both_tls_versions() {
    let (gateway, _backend) = secure(TLS);
    for version in ["-tls1_2", "-tls1_3"] {
        assert!(handshake(&gateway, &[version, "-sess_out", "session"]).contains("New, TLS"));
        let again = handshake(&gateway, &[version, "-sess_in", "session"]);
        assert!(
            again.contains("Reused, TLS") && again.contains("HTTP/1.1 200"),
            "{again}"
        );
    }
}

#[test]
fn min_tls_refuses_the_older_version() {
    let (gateway, _backend) = secure(&format!(
        r#"
        {TLS}
        min_tls = "1.3"
        "#
    ));
    assert!(handshake(&gateway, &["-tls1_3"]).contains("HTTP/1.1 200"));
    assert!(!handshake(&gateway, &["-tls1_2"]).contains("HTTP/1.1 200"));
    gateway.await_metric("handshake_failures_total", &[], 1.0);
}

#[test]
fn a_silent_handshake_is_closed() {
    let (gateway, _backend) = secure(&format!(
        r#"
        [server]
        handshake_timeout = "200ms"

        {TLS}
        "#
    ));
    assert_eq!(Wire::open(&gateway, "").rest(), "");
}

#[test]
fn a_client_gets_the_quick_key_exchange_that_it_opens_with_and_p384_if_it_has_no_other() {
    let (gateway, _backend) = secure(TLS);

    for (groups, chosen) in [
        ("X25519:P-256:P-384", "X25519"),
        ("P-256:P-384", "ECDH, prime256v1"),
        ("P-384", "ECDH, secp384r1"),
    ] {
        let output = handshake(&gateway, &["-groups", groups]);
        assert!(
            output.contains(&format!("Temp Key: {chosen}")) && output.contains("HTTP/1.1 200"),
            "{output}"
        );
    }
}

#[test]
fn a_proxy_header_may_come_before_the_handshake() {
    let (gateway, backend) = secure(&format!(
        r#"
        [server]
        trusted_proxies = "127.0.0.0/8"

        {TLS}
        proxy_protocol = true
        "#
    ));

    assert_eq!(
        gateway.https("/", None, &["--haproxy-protocol"]).status,
        200
    );
    assert_eq!(backend.header("x-forwarded-proto").unwrap(), "https");
}

#[test]
fn a_cut_response_is_an_error_even_for_an_http_1_0_client() {
    let site = Site::new();
    site.certify();
    let url = Puppet::new().play(|mut wire| {
        wire.head();
        wire.send(format!("{CHUNKED}4\r\npart\r\n"));
    });
    let gateway = site.start(&url, &format!("{TLS}{OPEN}"));

    let mut curl = std::process::Command::new("curl");
    curl.args([
        "-sk",
        "--http1.0",
        "--noproxy",
        "*",
        "-m",
        "30",
        &format!("https://{}/", gateway.addresses[0]),
    ]);

    assert_eq!(
        curl.output().unwrap().status.code(),
        Some(56),
        "a failure in receiving"
    );
}

#[test]
fn a_client_gets_what_nginx_gives_it_with_the_same_certificates() {
    let (site, backend) = (Site::new(), Backend::start());
    let name = "-addext subjectAltName=DNS:api.test";
    self_signed(&site, "ecdsa", name);
    self_signed(&site, "rsa", &format!("-newkey rsa:2048 {name}"));
    let gateway = site.start(
        &backend.url,
        &format!(
            r#"
            [[listener]]
            address = "127.0.0.1:0"
            certificates = [
                {{ cert = "ecdsa.pem", key = "ecdsa.key" }},
                {{ cert = "rsa.pem", key = "rsa.key" }},
            ]
            {OPEN}
            "#
        ),
    );
    let nginx = Nginx::start(
        &site,
        "ssl",
        r#"
        ssl_protocols TLSv1.2 TLSv1.3;
        # OpenSSL's own list, which a system's settings may have cut.
        ssl_ecdh_curve X25519:P-256:X448:P-521:P-384:ffdhe2048;
        ssl_certificate ecdsa.pem;
        ssl_certificate_key ecdsa.key;
        ssl_certificate rsa.pem;
        ssl_certificate_key rsa.key;
        return 200;
        "#,
    );
    let served = |client: &str| {
        let arguments: Vec<_> = client.split(' ').collect();
        [&nginx.address, &gateway.addresses[0]]
            .map(|address| s_client(&site, address, &arguments).contains("HTTP/1.1 200"))
    };

    for client in [
        "-noservername",
        "-servername 127.0.0.1",
        "-servername unknown.test",
        "-servername under_score.test.",
        "-noservername -sigalgs rsa_pss_rsae_sha256",
        "-servername unknown.test -sigalgs rsa_pss_rsae_sha256",
        "-servername api.test -sigalgs rsa_pss_rsae_sha256",
        "-servername api.test -sigalgs ECDSA+SHA256",
        "-tls1_2 -sigalgs RSA+SHA256",
        "-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256",
        "-tls1_2 -cipher ECDHE-RSA-CHACHA20-POLY1305",
        "-tls1_2 -cipher ECDHE-ECDSA-AES256-GCM-SHA384",
        "-tls1_2 -groups X25519",
        "-tls1_2 -groups P-384",
        "-tls1_2 -groups P-521",
        "-tls1_3 -groups P-521",
        "-tls1_3 -groups X448:P-256",
        "-alpn http/1.0",
        "-alpn http/0.9",
        "-alpn spdy/3.1,http/1.1",
    ] {
        assert_eq!(served(client), [true, true], "{client}");
    }
    assert_eq!(served("-alpn spdy/3.1,h2-14"), [false, false]);

    // What rustls cannot do, as docs/certificates.md lists it.
    for client in [
        "-tls1_2 -cipher ECDHE-RSA-AES128-SHA256",
        "-tls1_2 -cipher AES128-GCM-SHA256",
        "-tls1_3 -groups X448",
        "-tls1_3 -groups ffdhe2048",
        "-servername api.test:443",
    ] {
        assert_eq!(served(client), [true, false], "{client}");
    }
}

#[test]
fn a_backends_own_certificate_serves_as_its_ca_for_its_own_names() {
    let site = Site::new();
    let named = "-addext subjectAltName=DNS:api.test";
    self_signed(&site, "named", named);
    self_signed(&site, "api.test", "");
    self_signed(&site, "leaf", "-addext basicConstraints=critical,CA:false");
    let by_leaf = "-CA leaf.pem -CAkey leaf.key -addext basicConstraints=critical,CA:false";
    self_signed(&site, "signed", &format!("{by_leaf} {named}"));
    Ca::new(&site, "ca").issue(&site, "old", |params| {
        params.not_after = rcgen::date_time_ymd(2020, 1, 1);
    });

    for (shown, ca, name, status) in [
        ("named", "named", "api.test", 200),
        ("named", "named", "named", 502),
        ("api.test", "api.test", "api.test", 200),
        ("api.test", "api.test", "other.test", 502),
        ("named", "api.test", "api.test", 502),
        ("signed", "leaf", "api.test", 502),
        ("old", "old", "localhost", 502),
    ] {
        let server =
            format!("ssl_certificate {shown}.pem; ssl_certificate_key {shown}.key; return 200;");
        let backend = Nginx::start(&site, "ssl", &server);
        let config = format!(
            r#"
            [upstream.api]
            servers = "https://{}"
            ca = "{ca}.pem"
            server_name = "{name}"
            {OPEN}
            "#,
            backend.address
        );

        let gateway = site.start(NOWHERE, &config);
        assert_eq!(gateway.get("/", &[]).status, status, "{shown} {ca} {name}");
    }
}
