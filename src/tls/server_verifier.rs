//! Verifying a server against a `ca` file, which may hold the server's own certificate.
//!
//! `openssl req -x509` marks its certificates as CAs, and rustls takes no CA for a server. So a
//! certificate that is in the file is trusted as itself, within its dates, usages and names.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};

use super::keys::provider;
use super::path::{Purpose, check_alone, may_be_anchor};
use super::x509::{AttributeType, GeneralName, ParsedCertificate};

/// The trust that one `ca` file gives.
#[derive(Debug)]
pub struct ServerVerifier {
    /// Every certificate of the file.
    pinned: Vec<CertificateDer<'static>>,
    /// Those that may vouch for others.
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerVerifier {
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        for der in &certificates {
            if ParsedCertificate::parse(der).is_ok_and(|parsed| may_be_anchor(&parsed)) {
                roots.add(der.clone())?;
            }
        }
        Ok(Self {
            pinned: certificates,
            roots,
            algorithms: provider().signature_verification_algorithms,
        })
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.contains(leaf) {
            verify_pinned(leaf, name, now)?;
        } else {
            let (leaf, algorithms) = (leaf.try_into()?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                &self.roots,
                intermediates,
                now,
                algorithms,
            )?;
            verify_server_name(&leaf, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn verify_pinned(der: &CertificateDer, name: &ServerName, now: UnixTime) -> Result<(), Error> {
    let leaf = ParsedCertificate::parse(der).map_err(|_| CertificateError::BadEncoding)?;
    check_alone(&leaf, Purpose::Server, now.as_secs().cast_signed())
        .map_err(|problem| CertificateError::Other(OtherError(Arc::new(problem))))?;

    let is_host = |name: &GeneralName| matches!(name, GeneralName::Dns(_) | GeneralName::Ip(_));
    if leaf.extensions.alternative_names.iter().any(is_host) {
        return verify_server_name(&der.try_into()?, name);
    }

    // RFC 6125 §6.4.4: with no alternative name for a host, the common name stands for one.
    match leaf.subject.values(AttributeType::CommonName).last() {
        Some(common_name) if common_name.eq_ignore_ascii_case(&name.to_str()) => Ok(()),
        _ => Err(CertificateError::NotValidForName.into()),
    }
}
