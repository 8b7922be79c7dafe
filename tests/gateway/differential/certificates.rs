//! Certificate chains, judged by `openssl verify`.
//!
//! tests/clients/certificate_chains.py makes the chains and asks OpenSSL. Each reaches the gateway
//! in a proxy's header, which needs no private key and meets the same checks as a handshake's.

use std::process::Command;

use serde::Deserialize;
use serde_json::Value;

use crate::harness::*;

/// Where the gateway refuses what OpenSSL accepts: the quirk, and the cause that the log must name.
const STRICTER: &[(&str, &str)] = &[
    ("unsupported_key", "RSA key has 1024 bits"),
    ("unsupported_key", "on a curve other than"),
    ("unsupported_key", "key is of an unsupported kind"),
    ("pinned", "an extension is malformed"),
    ("unsupported_key", "weak or unsupported algorithm"),
    ("sha1", "weak or unsupported algorithm"),
    ("ambiguous_uri", "a URI that cannot be compared"),
];

/// The reason for each of these quirks, where it is the only one.
const REASONS: &[(&str, &str)] = &[
    ("expired_intermediate_in_ca", "expired"),
    ("no_cert_sign", "untrusted_certificate"),
    ("not_a_ca_in_ca", "untrusted_certificate"),
    ("crl_in_another_string_type", "revoked"),
    ("within_uri", "admitted"),
    ("within_email", "admitted"),
    ("within_directory", "admitted"),
    ("two_common_names", "admitted"),
];

const CASES_PER_GATEWAY: usize = 500;

#[derive(Deserialize)]
struct Case {
    number: usize,
    quirks: Vec<String>,
    /// In base64, from the leaf.
    chain: Vec<String>,
    has_crl: bool,
    /// OpenSSL's verdict, and its words.
    accepted: bool,
    openssl: String,
}

#[test]
fn chains_are_judged_as_openssl_judges_them() {
    let site = Site::new();
    let cases = generate(&site);
    let (mut admitted, mut stricter, mut differences) = (0, 0, Vec::new());

    for batch in cases.chunks(CASES_PER_GATEWAY) {
        for (case, line) in batch.iter().zip(ask_gateway(&site, batch)) {
            let reason = line["reason"].as_str().unwrap_or("admitted");
            let (is_admitted, line) = (reason == "admitted", line.to_string());
            admitted += usize::from(is_admitted);

            for (quirk, expected) in REASONS {
                assert!(
                    case.quirks != [*quirk] || reason == *expected,
                    "{quirk}: {line}"
                );
            }

            let explains = |(quirk, cause): &(&str, &str)| {
                case.quirks.iter().any(|has| has == quirk) && line.contains(cause)
            };
            if case.accepted && STRICTER.iter().any(explains) {
                stricter += 1;
            } else if case.accepted != is_admitted {
                let (quirks, openssl) = (&case.quirks, &case.openssl);
                differences.push(format!("{quirks:?}\nOpenSSL: {openssl:?}\nours: {line}"));
            }
        }
    }

    let total = cases.len();
    println!("{total} chains: {admitted} admitted, {stricter} refused on purpose");
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
    assert!(admitted > total / 5 && admitted < total * 4 / 5);
}

fn generate(site: &Site) -> Vec<Case> {
    let setting = |name, default: &str| std::env::var(name).unwrap_or_else(|_| default.into());
    let output = stdout_of(
        Command::new(repo(".tools/venv/bin/python"))
            .arg("-B")
            .arg(repo("tests/clients/certificate_chains.py"))
            .args([
                setting("PROPTEST_RNG_SEED", "1"),
                setting("PROPTEST_CASES", "200"),
            ])
            .current_dir(site.path("")),
    );

    let lines = String::from_utf8(output).unwrap();
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// The log line of each case, from a gateway with a route and an authenticator for each.
fn ask_gateway(site: &Site, cases: &[Case]) -> Vec<Value> {
    let mut config = String::from("[server]\ntrusted_proxies = '127.0.0.1'\nwatch = false\n");
    for Case {
        number, has_crl, ..
    } in cases
    {
        let crl = if *has_crl {
            format!("crl = '{number}-crl.pem'")
        } else {
            String::new()
        };
        config += &format!(
            r#"
            [auth.case{number}]
            type = "mtls"
            ca = "{number}-ca.pem"
            forwarded = {{ header = "X-Cert", format = "base64" }}
            {crl}

            [[route]]
            match = "/{number}"
            auth = "case{number}"
            "#
        );
    }
    let backend = Backend::start();
    let gateway = site.start(&backend.url, &config);

    let mut ids = Vec::new();
    for case in cases {
        let header = format!("X-Cert: {}", case.chain.join(","));
        let reply = gateway.get(&format!("/{}", case.number), &[&header]);
        ids.push(reply.header("x-request-id").unwrap());
    }

    eventually("a log line for each case", || {
        let logs = gateway.logs();
        let line_of = |id: &String| logs.iter().find(|line| line["request_id"] == *id).cloned();
        ids.iter().map(line_of).collect()
    })
}
