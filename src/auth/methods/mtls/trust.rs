//! Loading `ca`, `intermediates` and `crl`, and telling `check` and `diff` what they hold.

use std::path::PathBuf;

use super::config::MtlsConfig;
use crate::auth::setup::Setup;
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
    for anchor in &anchors {
        setup.trusts("ca", fingerprint(&anchor.der));
    }
    for intermediate in &intermediates {
        setup.trusts("intermediate", fingerprint(&intermediate.der));
    }

    let configured: Vec<_> = anchors.iter().chain(&intermediates).collect();
    warn_of_strays(setup, &lists, &configured);
    for certificate in configured {
        let subject = certificate.subject_der.clone();
        setup.facts.client_cas.push(subject.into());
    }

    Ok(TrustStore::new(anchors, intermediates, Revocations(lists)))
}

/// One certificate that is of no use does not stop a whole bundle from loading.
fn load_certificates(
    setup: &mut Setup,
    key: &'static str,
    files: &[PathBuf],
) -> Result<Vec<ParsedCertificate>, ConfigError> {
    let (at, mut all) = (setup.at.key(key), Vec::new());

    for file in files {
        for (index, der) in setup.loader.certificates(&at, file)?.iter().enumerate() {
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
        for der in blocks.unwrap_or_default() {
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
