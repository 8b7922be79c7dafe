//! Certificates that the operator's CRL files revoke.
//!
//! The files are trusted as the config is, and can only refuse. So a listed serial number counts
//! whatever the list's signature, age or distribution point, and an issuer may have several lists.

use std::collections::HashSet;

use x509_parser::prelude::{CertificateRevocationList, FromDer, ReasonCode, X509Certificate};

use crate::auth::setup::Setup;
use crate::config::{ConfigError, pem};

/// An issuer's name in DER, and a serial number.
type Serial = (Vec<u8>, Vec<u8>);

#[derive(Default)]
pub struct Revoked {
    serials: HashSet<Serial>,
    /// Each list's issuer, in DER and in words.
    pub issuers: Vec<(Vec<u8>, String)>,
}

impl Revoked {
    pub fn compile(setup: &mut Setup, files: &[std::path::PathBuf]) -> Result<Self, ConfigError> {
        let (at, mut all) = (setup.at.key("crl"), Self::default());
        for file in files {
            for der in setup
                .loader
                .material(&at, file, |bytes| pem::blocks(bytes, &["CRL"]))?
                .into_iter()
                .flatten()
            {
                let (_, list) = CertificateRevocationList::from_der(&der).map_err(|_| {
                    setup
                        .loader
                        .error(&at, format!("{} is not a valid CRL", file.display()))
                })?;
                let issuer = list.issuer();
                for entry in list.iter_revoked_certificates() {
                    if entry
                        .reason_code()
                        .is_none_or(|(_, reason)| reason != ReasonCode::RemoveFromCRL)
                    {
                        all.serials
                            .insert((issuer.as_raw().into(), entry.serial().to_bytes_be()));
                        setup.revokes(
                            "certificate",
                            format!("{} of {issuer}", entry.raw_serial_as_string()),
                        );
                    }
                }
                all.issuers
                    .push((issuer.as_raw().into(), issuer.to_string()));
            }
        }
        Ok(all)
    }

    /// A certificate that cannot be read cannot be cleared either.
    pub fn holds(&self, der: &[u8]) -> bool {
        let Ok((_, certificate)) = X509Certificate::from_der(der) else {
            return !self.serials.is_empty();
        };
        self.serials.contains(&(
            certificate.issuer().as_raw().into(),
            certificate.serial.to_bytes_be(),
        ))
    }
}
