mod forwarded;
mod unusual;

use super::*;

/// A site with the gateway's own certificate, and the CA of it, `ca.pem`.
fn site() -> (Site, Ca) {
    let site = Site::new();
    let ca = site.certify();
    (site, ca)
}

/// `settings` are keys of the authenticator `users`, and perhaps further tables.
fn start(site: &Site, settings: &str) -> (Gateway, Backend) {
    let backend = Backend::start();
    let config = format!(
        r#"
        {TLS}
        request_client_cert = true

        {GUARDED}
        forward_client_cert = true

        [auth.users]
        type = "mtls"
        {settings}
        "#
    );
    (site.start(&backend.url, &config), backend)
}

/// Issues a certificate with a serial number, which says that its CRL is somewhere else.
fn issue(ca: &Ca, site: &Site, name: &str, serial: u64) {
    ca.issue(site, name, |params| {
        params.serial_number = Some(serial.into());
        params.subject_alt_names =
            vec![rcgen::SanType::URI("spiffe://acme/web".try_into().unwrap())];
        params.crl_distribution_points = vec![rcgen::CrlDistributionPoint {
            uris: vec!["http://ca.test/old.crl".into()],
        }];
    });
}

fn reason(gateway: &Gateway, name: &str) -> String {
    gateway.reason(&gateway.https("/", Some(name), &[]))
}

#[test]
fn certificates_are_demanded_per_route_of_that_routes_ca_over_both_versions() {
    let (site, ca) = site();
    ca.issue(&site, "node-7", |_| {});
    ca.issue(&site, "old", |params| {
        params.not_after = rcgen::date_time_ymd(2020, 1, 1)
    });
    ca.issue(&site, "node-9", |params| {
        params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth]
    });
    Ca::new(&site, "other").issue(&site, "node-8", |_| {});

    let (gateway, backend) = start(
        &site,
        r#"
        ca = "ca.pem"
        tenant = { from = "cert:cn", pattern = "node-(.+)", table = { 7 = "acme" } }

        [auth.partners]
        type = "mtls"
        ca = "other.pem"

        [[route]]
        match = "/open"
        auth = "none"

        [[route]]
        match = "/partners"
        auth = "partners"
        "#,
    );

    for version in ["--http1.1", "--http2"] {
        for (path, name, expected) in [
            ("/open", None, "admitted"),
            ("/", None, "no_credential"),
            ("/", Some("old"), "expired"),
            ("/", Some("server"), "no_tenant"),
            ("/", Some("node-9"), "untrusted_certificate"),
            ("/partners", Some("node-8"), "admitted"),
            ("/", Some("node-8"), "untrusted_certificate"),
            ("/partners", Some("node-7"), "untrusted_certificate"),
            ("/", Some("node-7"), "admitted"),
        ] {
            assert_eq!(
                gateway.reason(&gateway.https(path, name, &[version])),
                expected,
                "{path} {name:?}"
            );
        }

        assert_eq!(backend.header("x-tenant-id").unwrap(), "acme");
    }
}

#[test]
fn a_crl_ends_a_certificate_or_its_intermediate_wherever_that_is_listed() {
    let (site, root) = site();
    let middle = Ca::named(&site, "middle", "middle", Some(&root));
    issue(&middle, &site, "node", 7);

    for trust in [
        r#"
        ca = "ca.pem"
        intermediates = "middle.pem"
        "#,
        "ca = ['ca.pem', 'middle.pem']",
    ] {
        site.write("crl.pem", middle.revoke(1));
        let (gateway, backend) = start(
            &site,
            &format!(
                r#"
                {trust}
                crl = "crl.pem"
                principal = "cert:uri"
                "#
            ),
        );

        assert_eq!(reason(&gateway, "node"), "admitted");
        assert_eq!(
            backend.header("x-principal-id").unwrap(),
            "spiffe://acme/web"
        );
        assert!(backend.header("client-cert").unwrap().starts_with(":MI"));

        for (lists, expected) in [
            (middle.revoke(1) + &middle.revoke(7), "revoked"),
            (root.revoke(7), "admitted"),
            (root.revoke(100), "revoked"),
        ] {
            site.write("crl.pem", lists);
            assert!(gateway.reload());
            assert_eq!(reason(&gateway, "node"), expected, "{trust}");
        }
    }
}

#[test]
fn a_ca_that_changed_its_key_revokes_by_name_and_is_revoked_only_by_its_own_list() {
    let (site, _) = site();
    let [old, new] = ["old", "new"].map(|file| Ca::named(&site, file, "Clients", None));
    for (ca, name, serial) in [(&old, "a", 100), (&old, "b", 7), (&new, "c", 8)] {
        issue(ca, &site, name, serial);
    }
    site.write("crl.pem", new.revoke(100));
    let (gateway, _backend) = start(
        &site,
        r#"
        ca = ["old.pem", "new.pem"]
        crl = "crl.pem"
        "#,
    );

    assert_eq!(
        ["a", "b", "c"].map(|name| reason(&gateway, name)),
        ["revoked", "admitted", "revoked"]
    );
}

#[test]
fn revoking_an_intermediate_ends_those_below_it() {
    let (site, root) = site();
    let middle = Ca::named(&site, "middle", "middle", Some(&root));
    issue(
        &Ca::named(&site, "low", "low", Some(&middle)),
        &site,
        "node",
        7,
    );
    site.write("crl.pem", root.revoke(100));
    let (gateway, _backend) = start(
        &site,
        r#"
        ca = ["low.pem", "ca.pem", "middle.pem"]
        crl = "crl.pem"
        "#,
    );

    assert_eq!(reason(&gateway, "node"), "revoked");
}

#[test]
fn a_revoked_intermediates_successor_does_not_save_those_below_it() {
    let (site, root) = site();
    let lost = Ca::named(&site, "lost", "middle", Some(&root));
    issue(
        &Ca::named(&site, "low", "low", Some(&lost)),
        &site,
        "node",
        7,
    );
    root.issue(&site, "middle", |params| {
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.serial_number = Some(101.into());
    });
    site.write("crl.pem", root.revoke(100));
    let (gateway, _backend) = start(
        &site,
        r#"
        ca = ["ca.pem", "lost.pem", "middle.pem", "low.pem"]
        crl = "crl.pem"
        "#,
    );

    assert_eq!(reason(&gateway, "node"), "revoked");
}

#[test]
fn a_resumed_session_ends_with_its_certificate() {
    let (site, ca) = site();
    site.write("crl.pem", ca.revoke(1));
    let (gateway, _backend) = start(
        &site,
        r#"
        ca = "ca.pem"
        crl = "crl.pem"
        "#,
    );

    issue(&ca, &site, "revoked", 7);
    let soon = rcgen::date_time_ymd(1970, 1, 1) + std::time::Duration::from_secs(now() + 4);
    ca.issue(&site, "expiring", |params| params.not_after = soon);
    let names = ["expiring", "revoked"];

    for name in names {
        let output = handshake(
            &gateway,
            &[
                "-cert",
                &format!("{name}.pem"),
                "-key",
                &format!("{name}.key"),
                "-sess_out",
                name,
            ],
        );
        assert!(output.contains("HTTP/1.1 200"), "{output}");
    }

    let resumes_to = |name, status| {
        let output = handshake(&gateway, &["-sess_in", name]);
        output.contains("Reused, TLS") && output.contains(&format!("HTTP/1.1 {status}"))
    };
    assert!(resumes_to("revoked", 200));

    site.write("crl.pem", ca.revoke(7));
    assert!(gateway.reload() && resumes_to("revoked", 401));

    eventually("the expiry", || resumes_to("expiring", 401).then_some(()));
}

#[test]
fn a_refused_chain_is_remembered_only_until_its_ca_is_trusted() {
    let (site, _ca) = site();
    Ca::new(&site, "other").issue(&site, "stranger", |_| {});
    site.write("trusted.pem", site.read("ca.pem"));
    let (gateway, _backend) = start(&site, r#"ca = "trusted.pem""#);

    for _first_and_remembered in 0..2 {
        assert_eq!(reason(&gateway, "stranger"), "untrusted_certificate");
    }

    site.write("trusted.pem", site.read("other.pem"));
    assert!(gateway.reload());
    assert_eq!(reason(&gateway, "stranger"), "admitted");
}
