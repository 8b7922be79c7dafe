//! The two ways of libpq to accept a server without looking at its name.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::tls;

/// Accepts any certificate, or any that leads to one of some CAs. The server must hold its key.
#[derive(Debug)]
pub struct NamelessVerifier {
    trust: Trust,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
enum Trust {
    All,
    Only(Vec<CertificateDer<'static>>),
}

impl NamelessVerifier {
    pub fn trusting_all() -> Self {
        Self::new(Trust::All)
    }

    pub fn trusting(cas: Vec<CertificateDer<'static>>) -> Self {
        Self::new(Trust::Only(cas))
    }

    fn new(trust: Trust) -> Self {
        Self {
            trust,
            algorithms: tls::provider().signature_verification_algorithms,
        }
    }
}

impl ServerCertVerifier for NamelessVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match &self.trust {
            Trust::All => {}
            // A self-signed certificate is its own CA.
            Trust::Only(cas) if cas.iter().any(|ca| ca == certificate) => {
                if !parse(certificate)?.validity().is_valid() {
                    return Err(CertificateError::Expired.into());
                }
            }
            Trust::Only(cas) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(cas.iter().cloned());
                verify_server_cert_signed_by_trust_anchor(
                    &ParsedCertificate::try_from(certificate)?,
                    &roots,
                    intermediates,
                    now,
                    self.algorithms.all,
                )?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // By the bare key, since rustls cannot read the version 1 certificates of `openssl x509`.
        let key = parse(certificate)?.tbs_certificate.subject_pki.raw.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(der: &[u8]) -> Result<X509Certificate<'_>, CertificateError> {
    match X509Certificate::from_der(der) {
        Ok((_, certificate)) => Ok(certificate),
        Err(_) => Err(CertificateError::BadEncoding),
    }
}
