//! The gateway as a client: whom it trusts over TLS, and small bounded fetches.

use std::error::Error;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use rustls::pki_types::CertificateDer;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};

use crate::config::server::KeyPair;
use crate::config::{At, Fault, Loader, Size, pem};

const MAX_DOCUMENT: Size = Size(1 << 20);

/// Verifies servers against `ca`, or else the system's roots.
pub fn tls(
    loader: &mut Loader,
    at: &At,
    ca: Option<&Path>,
    identity: Option<&KeyPair>,
) -> Result<ClientConfig, Fault> {
    static SYSTEM: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    });
    let roots = match ca {
        Some(ca) => Arc::new(
            loader
                .certificates(&at.key("ca"), ca)
                .and_then(|cas| roots(loader, &at.key("ca"), cas))?,
        ),
        None => SYSTEM.clone(),
    };
    let builder = ClientConfig::builder_with_provider(crate::tls::provider())
        .with_safe_default_protocol_versions()
        .map_err(Fault::new)?
        .with_root_certificates(roots);
    Ok(
        match identity
            .map(|pair| key_pair(loader, &at.key("client_certificate"), pair))
            .transpose()?
            .flatten()
        {
            Some(pair) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
            None => builder.with_no_client_auth(),
        },
    )
}

pub fn roots(
    loader: &Loader,
    at: &At,
    cas: Vec<CertificateDer<'static>>,
) -> Result<RootCertStore, Fault> {
    let mut roots = RootCertStore::empty();
    for certificate in cas {
        roots
            .add(certificate)
            .map_err(|error| loader.fault(at, format!("this is not a usable CA: {error}")))?;
    }
    Ok(roots)
}

/// A chain with the key that belongs to it. `None` only offline.
pub fn key_pair(
    loader: &mut Loader,
    at: &At,
    pair: &KeyPair,
) -> Result<Option<CertifiedKey>, Fault> {
    let chain = loader.certificates(&at.key("cert"), &pair.cert)?;
    let Some(key) = loader
        .material(&at.key("key"), &pair.key, pem::private_key)?
        .filter(|_| !chain.is_empty())
    else {
        return Ok(None);
    };
    match CertifiedKey::from_der(chain, key, &crate::tls::provider()) {
        Ok(pair) => Ok(Some(pair)),
        Err(rustls::Error::InconsistentKeys(_)) => {
            let message = format!(
                "{} is not the key of the first certificate in {}",
                pair.key.display(),
                pair.cert.display()
            );
            Err(loader.fault(&at.key("key"), message))
        }
        Err(error) => Err(loader.fault(
            at,
            format!("this certificate and key cannot be used: {error}"),
        )),
    }
}

pub struct Fetcher(reqwest::Client);

impl Fetcher {
    pub fn new(
        loader: &mut Loader,
        at: &At,
        ca: Option<&Path>,
        timeout: Duration,
        headers: HeaderMap,
    ) -> Result<Self, Fault> {
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls(loader, at, ca, None)?)
            .user_agent(concat!("portcullis/", env!("CARGO_PKG_VERSION")))
            .default_headers(headers)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .timeout(timeout)
            .build();
        client
            .map(Self)
            .map_err(|error| loader.fault(at, causes(&error)))
    }

    /// Errors leave the URL out, since it may hold a secret.
    pub async fn get(&self, url: &str) -> Result<(StatusCode, Vec<u8>), String> {
        let describe = |error: reqwest::Error| causes(&error.without_url());
        let mut response = self
            .0
            .get(url)
            .header("accept", "application/json")
            .send()
            .await
            .map_err(describe)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(describe)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_DOCUMENT.0 {
                return Err(format!("the answer is larger than {MAX_DOCUMENT}"));
            }
        }
        Ok((response.status(), body))
    }
}

/// An error and what led to it, on one line.
pub fn causes(error: &(dyn Error + 'static)) -> String {
    crate::config::join(
        std::iter::successors(Some(error), |error| (*error).source()),
        ": ",
    )
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}
