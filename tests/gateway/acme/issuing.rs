//! Certificates that are obtained, kept and renewed.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use super::*;

#[test]
fn a_certificate_outlives_restarts_reloads_and_its_ca() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(90 * DAY);
    Ca::new(&site, "own").issue(&site, "wild", |params| {
        params.subject_alt_names = vec![rcgen::SanType::DnsName("*.a.test".try_into().unwrap())];
    });
    let (port, directory) = (pebble.tls_port, pebble.directory.clone());
    let config = |domains: &str| {
        let keys = format!(r#"domains = {domains}, email = "ops@a.test""#);
        format!(
            r#"{STATE}{GREETING}{}
            certificates = {{ cert = "wild.pem", key = "wild.key" }}
            request_client_cert = true
            min_tls = "1.3"
            "#,
            listener(port, &directory, &keys)
        )
    };

    let mut gateway = site.start(NOWHERE, &config(r#"["API.a.test.", "b.test"]"#));
    let issued = nth_line(&gateway, "certificate issued", 1);
    assert_eq!(issued["challenge"], "tls-alpn-01");
    let first = served(&gateway, "api.a.test").unwrap();
    assert_eq!(served(&gateway, "b.test").unwrap(), first);
    assert!(served_under("own.pem", &gateway, "www.a.test").is_some());
    assert_eq!(attempts(&gateway, "issued"), 1.0);
    let [expires, renews] = ["expiry", "renewal"]
        .map(|time| gateway.metric(&format!("acme_{time}_timestamp_seconds"), &[]));
    assert_eq!(((expires - renews) / f64::from(DAY)).round(), 30.0);

    // With no challenge pending, the CA's protocol gets no handshake, and so no HTTP.
    let options = ["-alpn", "acme-tls/1", "-servername", "b.test"];
    let output = s_client(&site, &gateway.addresses[0], &options);
    assert!(output.contains("no peer certificate"), "{output}");

    let file = kept_file(&site);
    let mut describe = Command::new("openssl");
    let text = succeed(describe.args(["x509", "-noout", "-text", "-in"]).arg(&file));
    assert!(text.contains("NIST CURVE: P-256"), "{text}");

    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(file.parent().unwrap()), 0o700);
    let files = file.parent().unwrap().read_dir().unwrap();
    let modes: Vec<_> = files.map(|file| mode(&file.unwrap().path())).collect();
    assert_eq!(modes, [0o600; 3]);
    assert_eq!(checked(&site)["state"], "valid");
    assert!(!gateway.output().contains("PRIVATE KEY"));

    stop(&mut gateway);
    let requests = pebble.count("calling handler");
    let mut gateway = site.launch(&mut site.command(&["run"]));
    assert!(gateway.reload());
    assert_eq!(served(&gateway, "b.test").unwrap(), first);
    assert!(requests > 0 && pebble.count("calling handler") == requests);

    // The old certificate serves while the CA is down, through a reload and a restart.
    pebble.stop();
    site.configure(NOWHERE, &config(r#"["b.test", "c.test"]"#));
    assert!(gateway.reload());
    let failure = nth_line(&gateway, "certificate order failed", 1);
    assert_eq!(failure["result"], "ca_unavailable");
    assert_eq!(served(&gateway, "b.test").unwrap(), first);
    stop(&mut gateway);
    assert_eq!(checked(&site)["state"], "outdated");
    let gateway = site.launch(&mut site.command(&["run"]));
    assert_eq!(served(&gateway, "b.test").unwrap(), first);

    pebble.start(90 * DAY);
    nth_line(&gateway, "acme account lost", 1);
    nth_line(&gateway, "certificate issued", 1);
    assert!(served(&gateway, "c.test").is_some());
}

#[test]
fn http_01_stands_in_passes_every_guard_and_renews() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(6);
    // The CA finds nothing at the port where it tries TLS-ALPN-01.
    let config = format!(
        r#"{STATE}{}
        [[listener]]
        address = "127.0.0.1:{}"

        [defaults]
        https_redirect = true
        allow_ips = "192.0.2.0/24"
        {JWT_AUTH}{GUARDED}
        "#,
        listener(0, &pebble.directory, r#"domains = "a.test""#),
        pebble.http_port,
    );
    let gateway = site.start(NOWHERE, &config);

    let first = eventually("a certificate", || served(&gateway, "a.test"));
    eventually("a renewed one", || {
        served(&gateway, "a.test").filter(|now| *now != first)
    });
    let renewed = nth_line(&gateway, "certificate issued", 2);
    assert_eq!(renewed["challenge"], "http-01");
    // The challenge that failed is not tried again.
    let issued = attempts(&gateway, "issued") as usize;
    assert!(pebble.count("Added order") <= issued + 2);
    assert_eq!(pebble.count("accounts in memory"), 1);

    let asked = gateway.logged(|line| line["status"] == 200);
    let path = asked["path"].as_str().unwrap();
    assert!(path.starts_with("/.well-known/acme-challenge/"));
    let url = format!("http://{}{path}", gateway.addresses[1]);
    assert_eq!(site.curl(&[&url]).status / 100, 3, "a used token");
}

#[test]
fn a_reload_and_an_upgrade_carry_one_order_on() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(DAY);
    // The CA's connections wait here, so the order stays open until they are passed on.
    let gate = TcpListener::bind(("127.0.0.1", pebble.tls_port)).unwrap();
    let mut gateway = site.start(NOWHERE, &simple(0, &pebble.directory));
    eventually("a validation", || {
        (pebble.count("Starting 3 validations") > 0).then_some(())
    });

    // The challenge's certificate is shown, and no request is answered.
    let options = ["-alpn", "acme-tls/1", "-servername", "a.test"];
    let output = s_client(&site, &gateway.addresses[0], &options);
    assert!(output.contains("ALPN protocol: acme-tls/1"), "{output}");
    assert!(!output.contains("HTTP/1.1"), "{output}");

    assert!(gateway.reload());
    let _successor = Successor::of(&gateway);
    assert_eq!(exit_code(&mut gateway), Some(0));

    gate.set_nonblocking(true).unwrap();
    eventually("a certificate", || {
        while let Ok((from_ca, _)) = gate.accept() {
            let to_gateway = std::net::TcpStream::connect(&gateway.addresses[0]).unwrap();
            for (from, to) in [(&from_ca, &to_gateway), (&to_gateway, &from_ca)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
        }
        served(&gateway, "a.test")
    });
    assert_eq!(pebble.count("Added order"), 1);
}

/// Debian's Pebble has no ARI, so nginx adds it to Pebble's directory.
#[test]
fn the_cas_advice_brings_renewal_forward() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(90 * DAY);
    let nginx = Nginx::start(
        &site,
        "",
        r#"
        root .;
        location /advice/ { try_files /advice.json =503; }
        "#,
    );
    let mut directory = site.curl(&["--cacert", "ca.pem", &pebble.directory]).json();
    directory["renewalInfo"] = format!("http://{}/advice", nginx.address).into();
    site.write("directory.json", directory.to_string());
    let window = json!({ "start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z" });
    let advice = json!({ "suggestedWindow": window, "explanationURL": "https://ca.test/a\u{1b}b" });
    site.write("advice.json", advice.to_string());

    let url = format!("http://{}/directory.json", nginx.address);
    let mut gateway = site.start(NOWHERE, &simple(pebble.tls_port, &url));
    eventually("advice", || {
        (checked(&site)["state"] == "due").then_some(())
    });
    assert!(site.cli(&["check"]).1.contains("<https://ca.test/a%1Bb>"));
    let first = served(&gateway, "a.test").unwrap();
    stop(&mut gateway);
    std::fs::remove_file(site.path("advice.json")).unwrap();

    // A new setting ends the pause between two certificates.
    let keys = r#"domains = "a.test", email = "b@a.test", challenge = "http-01""#;
    let tls = listener(pebble.tls_port, &url, keys);
    let plain = PLAIN.replace(":0", &format!(":{}", pebble.http_port));
    let gateway = site.start(NOWHERE, &format!("{STATE}{tls}{plain}"));
    let issued = nth_line(&gateway, "certificate issued", 1);
    assert_eq!(issued["challenge"], "http-01");
    assert_ne!(served(&gateway, "a.test").unwrap(), first);
    assert!(!gateway.output().contains("not updated"));

    // The question about the new certificate meets a 503, and is soon asked again.
    let record = kept_file(&site).with_extension("json");
    eventually("a retry", || {
        let record: Value = serde_json::from_slice(&std::fs::read(&record).unwrap()).unwrap();
        (record["advice"]["ask_at"].as_f64()? < (now() + 600) as f64).then_some(())
    });
}
