//! Key files and revocation files.

use super::facts::Facts;
use super::{V0_1_0, requests};
use crate::harness::Backend;

#[test]
fn key_and_revocation_files_give_each_credential_the_same_verdict() {
    let requests = requests::read(V0_1_0, "credentials/requests.toml");
    let mut facts = Facts::default();

    for folder in ["unversioned", "version-1"] {
        let (site, backend) = (V0_1_0.site_from("credentials"), Backend::start());
        for file in ["keys.toml", "revoked.toml"] {
            std::fs::copy(site.path(folder).join(file), site.path(file)).unwrap();
        }
        let gateway = site.launch(
            V0_1_0
                .portcullis(&site, &["run"])
                .env("BACKEND_URL", &backend.url),
        );

        let mut replies = Vec::new();
        for (name, request) in &requests {
            let subject = format!("{folder}: {name}");
            let reply = request.send_to(&gateway);
            if reply.status == 200 {
                note_identity(&subject, &backend, &mut facts);
            }
            replies.push((subject, reply));
        }

        for (subject, reply) in replies {
            facts.add(
                &subject,
                format!("{} {}", reply.status, gateway.reason(&reply)),
            );
        }
    }

    facts.assert_include_recording(V0_1_0, "credentials.txt");
}

/// Absent headers are noted too: a key that gains a role is as wrong as one that loses it.
fn note_identity(subject: &str, backend: &Backend, facts: &mut Facts) {
    for (part, header) in [
        ("principal", "x-principal-id"),
        ("tenant", "x-tenant-id"),
        ("roles", "x-principal-roles"),
        ("scopes", "x-principal-scopes"),
        ("plan", "x-plan"),
    ] {
        let value = backend.header(header).unwrap_or("-".into());
        facts.add(subject, format!("{part} {value}"));
    }
}
