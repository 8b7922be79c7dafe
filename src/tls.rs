//! The listeners' TLS settings.
//!
//! The handshake proves only that a client holds its certificate's key. Whether the certificate is
//! trusted is decided per request, by the route's authenticator: CAs differ between routes, and a
//! resumed session would skip any check made here.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme, version};

use crate::auth::Authenticator;
use crate::config::server::{Listener, TlsVersion};
use crate::config::{At, Fault, Loader};
use crate::outbound;

pub fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

pub fn compile(
    loader: &mut Loader,
    listeners: &[Listener],
    authenticators: &BTreeMap<String, Arc<Authenticator>>,
) -> Result<Vec<Option<Arc<ServerConfig>>>, Fault> {
    let one = |(index, listener): (usize, &Listener)| {
        let at = At::top("listener").key(index);
        if listener.certificates.is_empty() {
            return loader
                .ensure(
                    !listener.request_client_cert,
                    &at.key("request_client_cert"),
                    "client certificates need TLS; add `certificates`",
                )
                .map(|()| None);
        }
        let mut pairs = Vec::new();
        for (index, pair) in listener.certificates.iter().enumerate() {
            pairs.extend(outbound::key_pair(loader, &at.key("certificates").key(index), pair)?.map(Arc::new));
        }
        let versions = match listener.min_tls {
            TlsVersion::V12 => &[&version::TLS13, &version::TLS12][..],
            TlsVersion::V13 => &[&version::TLS13],
        };
        let builder =
            ServerConfig::builder_with_provider(provider()).with_protocol_versions(versions).map_err(Fault::new)?;
        let builder = if listener.request_client_cert {
            let hints = authenticators.values().flat_map(|auth| auth.ca_subjects()).collect();
            builder.with_client_cert_verifier(Arc::new(ProofOfKey {
                hints,
                algorithms: provider().signature_verification_algorithms,
            }))
        } else {
            builder.with_no_client_auth()
        };
        let mut config = builder.with_cert_resolver(Arc::new(BySni(pairs)));
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
        // Kept, so that sessions resume across reloads.
        let ticketer = loader.keep((index, listener.request_client_cert), aws_lc_rs::Ticketer::new);
        config.ticketer = (*ticketer).clone().map_err(|error| loader.fault(&at, error))?;
        Ok(Some(Arc::new(config)))
    };
    listeners.iter().enumerate().map(one).collect()
}

/// The first certificate that is valid for the name and that the client can verify; else the first.
#[derive(Debug)]
struct BySni(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for BySni {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().filter(|_| self.0.len() > 1).and_then(|name| ServerName::try_from(name).ok());
        let fits = |pair: &&Arc<CertifiedKey>| {
            let certificate = pair.cert.first().and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
            certificate
                .zip(name.as_ref())
                .is_some_and(|(certificate, name)| rustls::client::verify_server_name(&certificate, name).is_ok())
                && pair.key.choose_scheme(hello.signature_schemes()).is_some()
        };
        self.0.iter().filter(|_| name.is_some()).find(fits).or(self.0.first()).cloned()
    }
}

#[derive(Debug)]
struct ProofOfKey {
    hints: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for ProofOfKey {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.hints
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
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
