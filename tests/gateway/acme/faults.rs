//! A CA that refuses, and files that are damaged.

use serde_json::json;

use super::*;

/// nginx before Pebble, and the directory there. In `locations`, PEBBLE stands for its origin.
fn front(site: &Site, pebble: &Pebble, locations: &str) -> (Nginx, String) {
    let server = format!(
        "ssl_certificate server.pem; ssl_certificate_key server.key;
         proxy_set_header Host $http_host;
         location / {{ proxy_pass PEBBLE; }}
         {locations}"
    );
    let origin = pebble.directory.replace("/dir", "");
    let nginx = Nginx::start(site, "ssl", &server.replace("PEBBLE", &origin));
    let directory = format!("https://{}/dir", nginx.address);
    (nginx, directory)
}

#[test]
fn a_failed_validation_is_explained_and_a_restart_does_not_repeat_it() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(DAY);
    let mut gateway = site.start(NOWHERE, &simple(0, &pebble.directory));

    let failure = nth_line(&gateway, "certificate order failed", 1);
    let detail = failure["detail"].as_str().unwrap();
    assert!(detail.starts_with("tls-alpn-01 failed for a.test: "));
    assert!(detail.contains("urn:ietf:params:acme:error:"), "{detail}");
    assert_eq!(attempts(&gateway, "validation_failed"), 1.0);
    let metrics = gateway.admin("/metrics").text();
    assert!(metrics.contains(r#"acme_attempts_total{domains="a.test",result="issued"} 0"#));
    let ready = gateway.admin("/readyz");
    assert_eq!(ready.status, 200);
    assert_eq!(ready.json()["awaiting_certificate"], json!(["a.test"]));

    gateway.process.signal("KILL");
    exit_code(&mut gateway);
    let mut gateway = site.launch(&mut site.command(&["run"]));
    assert!(gateway.reload());
    stop(&mut gateway);
    assert!(!gateway.output().contains("ordering certificate"));
    assert_eq!(checked(&site)["retries"], failure["retry_at"]);
    assert!(site.cli(&["check"]).1.contains(detail));
}

#[test]
fn a_certificate_that_was_issued_before_an_outage_is_not_ordered_again() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(DAY);
    let mended = site.path("mended");
    let locations = format!(
        "location /certZ/ {{ if (!-f {}) {{ return 503; }} proxy_pass PEBBLE; }}",
        mended.display()
    );
    let (_front, directory) = front(&site, &pebble, &locations);
    let gateway = site.start(NOWHERE, &simple(pebble.tls_port, &directory));

    let failure = nth_line(&gateway, "certificate order failed", 1);
    assert_eq!(failure["result"], "ca_unavailable");
    site.write("mended", "");

    nth_line(&gateway, "certificate issued", 1);
    assert!(served(&gateway, "a.test").is_some());
    assert_eq!(pebble.count("Added order"), 1);
}

#[test]
fn one_order_outlasts_stale_nonces_and_a_lost_answer() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(DAY);
    // nginx adds a header only to a success, which a second length makes unreadable.
    let locations = "
        location /nonce-plz { add_header Replay-Nonce stale; return 204; }
        location /finalize-order/ {
            proxy_pass PEBBLE;
            add_header Content-Length 1;
            access_log finalize.log;
        }";
    let (_front, directory) = front(&site, &pebble, locations);
    let gateway = site.start(NOWHERE, &simple(pebble.tls_port, &directory));

    nth_line(&gateway, "certificate issued", 1);
    assert!(site.read("finalize.log").contains("\" 403 "));
    assert!(!gateway.output().contains("certificate order failed"));
    assert_eq!(pebble.count("Added order"), 1);
}

#[test]
fn damaged_files_are_reported_and_replaced() {
    let site = Site::new();
    let mut pebble = Pebble::new(&site);
    pebble.start(DAY);
    // The second listener shares the first one's certificate.
    let second = listener(0, &pebble.directory, r#"domains = ["a.test"]"#);
    let config = simple(pebble.tls_port, &pebble.directory) + &second;
    let mut gateway = site.start(NOWHERE, &config);
    nth_line(&gateway, "certificate issued", 1);
    stop(&mut gateway);

    for file in kept_file(&site).parent().unwrap().read_dir().unwrap() {
        let file = file.unwrap().path();
        std::fs::write(&file, &std::fs::read(&file).unwrap()[..60]).unwrap();
    }
    assert!(site.cli(&["check"]).1.contains("the file is damaged"));

    let mut gateway = site.launch(&mut site.command(&["run"]));
    nth_line(&gateway, "certificate issued", 1);
    assert_eq!(gateway.output().matches("acme file damaged").count(), 3);
    gateway.addresses.reverse();
    assert!(served(&gateway, "a.test").is_some());
    assert_eq!(checked(&site)["problem"], Value::Null);
    assert_eq!(pebble.count("Added order"), 2);

    // A certificate that is lost is ordered at once, however new it was.
    stop(&mut gateway);
    std::fs::write(kept_file(&site), "").unwrap();
    let gateway = site.launch(&mut site.command(&["run"]));
    nth_line(&gateway, "certificate issued", 1);

    // Another CA has a folder of its own.
    drop(gateway);
    site.configure(NOWHERE, &simple(0, "https://127.0.0.1:1/dir"));
    assert_eq!(checked(&site)["state"], "missing");
}

#[test]
fn each_bad_answer_is_named_and_retry_after_is_heeded() {
    let site = Site::new();
    site.certify();
    let nginx = Nginx::start(
        &site,
        "",
        r#"
        location /limited {
            add_header Retry-After 18446744073709551615 always;
            return 429 '{"type":"urn:ietf:params:acme:error:rateLimited","detail":"too\\u001bmany"}';
        }
        location /terms {
            return 403 '{"type":"urn:ietf:params:acme:error:userActionRequired","detail":"new terms","instance":"https://ca.test/agree"}';
        }
        location /down { return 503; }
        location /page { return 200 '<html>'; }
        location /broken { return 200 '{"newNonce":"a b","newAccount":"","newOrder":""}'; }
        "#,
    );
    let cases = [
        ("limited", "the CA refused: too many (urn:"),
        ("terms", "new terms <https://ca.test/agree>"),
        ("down", "it answered 503"),
        ("page", "not an ACME directory"),
        ("broken", "not an ACME directory"),
    ];
    let listeners = cases.map(|(path, _)| {
        let directory = format!("http://{}/{path}", nginx.address);
        listener(0, &directory, &format!(r#"domains = "{path}.test""#))
    });
    let gateway = site.start(NOWHERE, &format!("{STATE}{}", listeners.concat()));

    for (path, cause) in cases {
        let domain = format!("{path}.test");
        let line = gateway.logged(|line| line["domains"] == domain && line["level"] == "error");
        assert!(line["detail"].as_str().unwrap().contains(cause), "{line}");
    }
    let retries = checked(&site)["retries"].take();
    let retries: jiff::Timestamp = retries.as_str().unwrap().parse().unwrap();
    assert!(retries.as_second() as u64 > now() + u64::from(6 * DAY));
}

#[test]
fn nothing_is_ordered_that_could_not_be_kept() {
    let site = Site::new();
    site.certify();
    site.write("state/acme", "a file where the folder should be");
    let gateway = site.start(NOWHERE, &simple(0, NOWHERE));

    let failure = nth_line(&gateway, "certificate order failed", 1);
    assert_eq!(failure["result"], "local_failure");
    assert!(!gateway.output().contains("ordering certificate"));
}
