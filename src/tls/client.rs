//! The gateway as a TLS client: whom it trusts, and how it shows who it is.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::pki_types::CertificateDer;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore};

use super::keys::{key_pair, provider};
use crate::config::server::KeyPair;
use crate::config::{ConfigError, KeyPath, Loader};

/// Verifies servers against `ca`, or else the system's roots.
pub fn client_config(
    loader: &mut Loader,
    at: &KeyPath,
    ca: Option<&Path>,
    identity: Option<&KeyPair>,
) -> Result<ClientConfig, ConfigError> {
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
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(ConfigError::new)?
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
    at: &KeyPath,
    cas: Vec<CertificateDer<'static>>,
) -> Result<RootCertStore, ConfigError> {
    let mut roots = RootCertStore::empty();
    for certificate in cas {
        roots
            .add(certificate)
            .map_err(|error| loader.error(at, format!("this is not a usable CA: {error}")))?;
    }
    Ok(roots)
}
