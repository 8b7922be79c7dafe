//! The names and records in `state_dir/acme`. The private keys are not in git, so they are made here.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use serde_json::{Value, json};

use super::counts::edit_config;
use super::facts::Facts;
use super::{V0_2_0, copy_files};
use crate::harness::{Backend, Site, respond, stdout_of, stop};

/// The released folder's CA, which is gone. No gateway runs with it: `check` connects to nothing.
const ORIGIN: &str = "https://127.0.0.1:10443";
const FOLDER: &str = "state/acme/127.0.0.1-87f655a89088";

const ISSUED: &str = "issued.test-1a604bda9ff4";
const OPEN_ORDER: &str = "open.test-c702b7c2d001.json";

const JUST_AFTER: &str = "2026-12-20 06:45:30";

#[test]
fn the_released_certificate_advice_and_waits_are_found() {
    let mut facts = Facts::default();
    for certificate in checked(&released_site()) {
        let subject = certificate["domains"].to_string();
        for member in ["file", "state", "renews", "retries", "problem"] {
            facts.add(&subject, format!("{member} {}", certificate[member]));
        }
    }

    facts.assert_include_recording(V0_2_0, "acme.txt");
}

#[test]
fn the_released_account_carries_on_the_open_order() {
    let (site, ca, order_key) = (released_site(), failing_ca(), KeyPair::generate().unwrap());
    let account_key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    site.write(
        &format!("{FOLDER}/account.key"),
        account_key.serialize_pem(),
    );

    // The files move to the folder of a CA that is there.
    edit_config(&site, ORIGIN, &ca.url);
    let certificate = site.path(checked(&site)[0]["file"].as_str().unwrap());
    let folder = certificate.parent().unwrap();
    copy_files(&site.path(FOLDER), folder);

    let mut released = record(&site, &format!("{FOLDER}/{OPEN_ORDER}"));
    let order = &mut released["order"];
    order["url"] = order["url"]
        .as_str()
        .unwrap()
        .replace(ORIGIN, &ca.url)
        .into();
    order["key"] = order_key.serialize_pem().into();
    let file = folder.join(OPEN_ORDER).display().to_string();
    site.write(&file, released.to_string());

    let after_the_wait = "2026-12-20 08:00:00";
    let mut gateway = site.launch(&mut V0_2_0.portcullis_at(after_the_wait, &site, &["run"]));
    gateway.logged(|line| line["domains"] == "open.test" && line["result"] == "ca_unavailable");
    stop(&mut gateway);

    let seen = ca.seen();
    let asked_for = |url: &str| {
        seen.iter()
            .find(|request| url.ends_with(request.uri().path()))
    };
    assert!(asked_for(released["order"]["url"].as_str().unwrap()).is_some());
    let signer = signers_x(asked_for("/account").unwrap().body());
    assert_eq!(signer, account_key.public_key_raw()[1..33]);

    // The record is written back with one more outage, and has lost nothing.
    let written = record(&site, &file);
    released["order"]["outages"] = 2.into();
    for (name, value) in released["order"].as_object().unwrap() {
        assert_eq!(written["order"][name], *value, "{name}");
    }
    for name in released.as_object().unwrap().keys() {
        assert!(written.get(name).is_some(), "{name}");
    }
}

/// With a certificate that has the serial number of the one that was issued.
fn released_site() -> Site {
    let site = V0_2_0.site_from("acme");
    let names = ["issued.test".into(), "www.issued.test".into()];

    let mut params = CertificateParams::new(names).unwrap();
    params.serial_number = Some(0x591d_cfb5_9357_a8b0_u64.into());
    params.not_before = date_time_ymd(2026, 12, 20);
    params.not_after = date_time_ymd(2027, 3, 20);

    let key = KeyPair::generate().unwrap();
    let pem = key.serialize_pem() + &params.self_signed(&key).unwrap().pem();
    site.write(&format!("{FOLDER}/{ISSUED}.pem"), pem);
    site
}

/// What `check` says of each certificate.
fn checked(site: &Site) -> Vec<Value> {
    let mut check = V0_2_0.portcullis_at(JUST_AFTER, site, &["check", "--json"]);
    let report: Value = serde_json::from_slice(&stdout_of(&mut check)).unwrap();
    report["acme"].as_array().unwrap().clone()
}

fn record(site: &Site, file: &str) -> Value {
    serde_json::from_str(&site.read(file)).unwrap()
}

/// It knows every account, and is down for all else.
fn failing_ca() -> Backend {
    Backend::answering(|request| {
        let origin = format!("http://{}", request.headers()["host"].to_str().unwrap());
        let [nonce, account, order] =
            ["nonce", "account", "order"].map(|path| format!("{origin}/{path}"));
        let headers = [("replay-nonce", "AAAA"), ("location", &account)];

        match request.uri().path() {
            "/directory.json" => {
                let urls = json!({ "newNonce": nonce, "newAccount": account, "newOrder": order });
                respond(200, &[], urls)
            }
            "/nonce" | "/account" => respond(200, &headers, json!({ "status": "valid" })),
            _ => respond(503, &headers, ""),
        }
    })
}

/// The x coordinate of the key that a request for an account names (RFC 8555 §6.2).
fn signers_x(body: &[u8]) -> Vec<u8> {
    let decode = |text: &Value| URL_SAFE_NO_PAD.decode(text.as_str().unwrap()).unwrap();
    let jws: Value = serde_json::from_slice(body).unwrap();
    let header: Value = serde_json::from_slice(&decode(&jws["protected"])).unwrap();
    decode(&header["jwk"]["x"])
}
