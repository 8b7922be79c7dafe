//! The listeners' TLS settings.
//!
//! The handshake proves only that a client holds its certificate's key. Whether the certificate is
//! trusted is decided per request, by the route's authenticator: CAs differ between routes, and a
//! resumed session would skip any check made here.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{self, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, NamedGroup, ServerConfig, SignatureScheme,
    version,
};
use tokio::net::TcpStream;
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};

use super::certificate::Certificate;
use super::keys::key_pair;
use crate::config::server::{Listener, TlsVersion};
use crate::config::{CertField, ConfigError, KeyPath, Loader};

/// rustls ranks P-384 above the key exchanges that clients open with. Offering it to all would cost
/// most of them a second round trip and much slower arithmetic, so it is kept for those with no other.
pub struct Acceptor {
    usual: Arc<ServerConfig>,
    with_p384: Arc<ServerConfig>,
}

impl Acceptor {
    pub async fn accept(&self, socket: TcpStream) -> std::io::Result<TlsStream<TcpStream>> {
        let start = LazyConfigAcceptor::new(Default::default(), socket).await?;
        let is_usual =
            |group: &NamedGroup| matches!(group, NamedGroup::X25519 | NamedGroup::secp256r1);
        let usual = start
            .client_hello()
            .named_groups()
            .is_some_and(|groups| groups.iter().any(is_usual));
        start
            .into_stream(if usual { &self.usual } else { &self.with_p384 }.clone())
            .await
    }
}

/// One for each listener that has certificates. `client_cas` are named to clients that are asked for
/// a certificate, so that they can choose theirs.
pub fn acceptors(
    loader: &mut Loader,
    listeners: &[Listener],
    client_cas: &[DistinguishedName],
) -> Result<Vec<Option<Arc<Acceptor>>>, ConfigError> {
    let one = |(index, listener): (usize, &Listener)| {
        let at = KeyPath::top("listener").key(index);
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
            pairs.extend(key_pair(loader, &at.key("certificates").key(index), pair)?.map(Arc::new));
        }
        let versions = match listener.min_tls {
            TlsVersion::V12 => &[&version::TLS13, &version::TLS12][..],
            TlsVersion::V13 => &[&version::TLS13],
        };
        // Kept, so that sessions resume across reloads.
        let ticketer = loader.keep(
            (index, listener.request_client_cert),
            aws_lc_rs::Ticketer::new,
        );
        let ticketer = (*ticketer)
            .clone()
            .map_err(|error| loader.error(&at, error))?;
        let certificates = Arc::new(BySni::new(&pairs));
        let build = |p384: bool| {
            let mut provider = aws_lc_rs::default_provider();
            provider
                .kx_groups
                .retain(|group| p384 || group.name() != NamedGroup::secp384r1);
            let algorithms = provider.signature_verification_algorithms;
            let builder = ServerConfig::builder_with_provider(provider.into())
                .with_protocol_versions(versions)?;
            let builder = if listener.request_client_cert {
                let hints = client_cas.to_vec();
                builder.with_client_cert_verifier(Arc::new(ProofOfKey { hints, algorithms }))
            } else {
                builder.with_no_client_auth()
            };
            let mut config = builder.with_cert_resolver(certificates.clone());
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
            config.ticketer = ticketer.clone();
            Ok::<_, Error>(Arc::new(config))
        };
        let [usual, with_p384] = [false, true].map(|p384| build(p384).map_err(ConfigError::new));
        Ok(Some(Arc::new(Acceptor {
            usual: usual?,
            with_p384: with_p384?,
        })))
    };
    listeners.iter().enumerate().map(one).collect()
}

/// A certificate for the exact name, or else for its wildcard, that the client can verify; else the first.
#[derive(Debug)]
struct BySni {
    by_name: HashMap<String, Vec<Arc<CertifiedKey>>>,
    first: Option<Arc<CertifiedKey>>,
}

impl BySni {
    fn new(pairs: &[Arc<CertifiedKey>]) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for pair in pairs {
            let leaf = pair.cert.first().and_then(|leaf| Certificate::parse(leaf));
            for name in leaf.iter().flat_map(|leaf| leaf.field(CertField::Dns)) {
                by_name
                    .entry(name.to_ascii_lowercase())
                    .or_default()
                    .push(pair.clone());
            }
        }
        Self {
            by_name,
            first: pairs.first().cloned(),
        }
    }
}

impl ResolvesServerCert for BySni {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let exact = hello
            .server_name()
            .map(|name| name.trim_end_matches('.').to_ascii_lowercase());
        let wildcard = exact
            .as_ref()
            .and_then(|name| Some(format!("*.{}", name.split_once('.')?.1)));
        let mut fitting = [exact, wildcard]
            .into_iter()
            .filter_map(|name| self.by_name.get(&name?))
            .flatten();
        fitting
            .find(|pair| pair.key.choose_scheme(hello.signature_schemes()).is_some())
            .or(self.first.as_ref())
            .cloned()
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
