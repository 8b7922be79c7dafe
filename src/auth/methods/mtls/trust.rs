//! Loading `ca`, `intermediates` and `crl`, and telling `check` and `diff` what they hold.

use std::path::{Path, PathBuf};

use super::config::MtlsConfig;
use crate::auth::setup::Setup;
use crate::base::clock::Now;
use crate::base::fingerprint;
use crate::config::{ConfigError, pem};
use crate::tls::{Crl, ParsedCertificate, Revocations, TrustStore};

pub fn load(setup: &mut Setup, config: &MtlsConfig) -> Result<TrustStore, ConfigError> {
    let lists = load_crls(setup, &config.crl)?;
    setup.loader.ensure(
        !config.ca.is_empty(),
        &setup.at.key("ca"),
        "`ca` must name the file of the CA that issues client certificates",
    )?;
    let anchors = load_certificates(setup, "ca", &config.ca)?;
    let intermediates = load_certificates(setup, "intermediates", &config.intermediates)?;

    // By the whole certificate: the same key with other names, dates or constraints admits others.
    for intermediate in &intermediates {
        setup.hinges_on("intermediate", fingerprint(&intermediate.der));
    }

    let configured: Vec<_> = anchors.iter().chain(&intermediates).collect();
    warn_of_strays(setup, &lists, &configured);
    for certificate in configured {
        let subject = certificate.subject_der.clone();
        setup.facts.client_cas.push(subject.into());
    }

    let store = TrustStore::new(anchors, intermediates, Revocations(lists));
    report_anchors(setup, &store);
    Ok(store)
}

fn report_anchors(setup: &mut Setup, store: &TrustStore) {
    let now = Now::read().unix.as_secs().cast_signed();

    for (anchor, holds_back) in store.anchors(now) {
        if holds_back {
            setup.hinges_on("ca", fingerprint(&anchor.der));
        } else {
            setup.trusts("ca", fingerprint(&anchor.der));
        }
    }
}

/// Offline a file may be missing. It could hold anything, and is known by its name alone.
fn report_unreadable(setup: &mut Setup, key: &str, file: &Path) {
    setup.hinges_on("unreadable file", format!("{} in `{key}`", file.display()));
}

/// One certificate that is of no use does not stop a whole bundle from loading.
fn load_certificates(
    setup: &mut Setup,
    key: &'static str,
    files: &[PathBuf],
) -> Result<Vec<ParsedCertificate>, ConfigError> {
    let (at, mut all) = (setup.at.key(key), Vec::new());

    for file in files {
        let certificates = setup.loader.certificates(&at, file)?;
        if certificates.is_empty() {
            report_unreadable(setup, key, file);
        }

        for (index, der) in certificates.iter().enumerate() {
            let parsed = ParsedCertificate::parse(der);
            let cause = match &parsed {
                Ok(certificate) => certificate.key.as_ref().err().map(ToString::to_string),
                Err(malformed) => Some(malformed.to_string()),
            };
            all.extend(parsed);

            if let Some(cause) = cause {
                let (number, file) = (index + 1, file.display());
                let message = format!("certificate {number} of {file} admits nobody: {cause}");
                setup.warn(
                    "unusable-ca",
                    at.clone(),
                    message,
                    "replace it, or take it out",
                );
            }
        }
    }
    Ok(all)
}

fn load_crls(setup: &mut Setup, files: &[PathBuf]) -> Result<Vec<Crl>, ConfigError> {
    let (at, mut lists) = (setup.at.key("crl"), Vec::new());

    for file in files {
        let blocks = setup
            .loader
            .material(&at, file, |bytes| pem::blocks(bytes, &["CRL"]))?;
        let Some(blocks) = blocks else {
            report_unreadable(setup, "crl", file);
            continue;
        };

        for der in blocks {
            let list = Crl::parse(&der).map_err(|cause| {
                let message = format!("{} is not a valid CRL: {cause}", file.display());
                setup.loader.error(&at, message)
            })?;
            for entry in list.describe_entries() {
                setup.revokes("certificate", entry);
            }
            lists.push(list);
        }
    }
    Ok(lists)
}

fn warn_of_strays(setup: &mut Setup, lists: &[Crl], cas: &[&ParsedCertificate]) {
    for list in lists {
        if cas.iter().any(|ca| ca.subject.canonical == list.issuer) {
            continue;
        }
        let message = format!(
            "auth.{} has a CRL of {}, which is none of its CAs",
            setup.name, list.issuer_text
        );
        let help = "use your CA's CRL, or list this issuer in `intermediates`";
        setup.warn("stray-crl", setup.at.key("crl"), message, help);
    }
}
