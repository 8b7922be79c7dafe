//! The gateway as a TLS client: whom it trusts, and how it shows who it is.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore};

use super::keys::{key_pair, provider};
use super::server_verifier::ServerVerifier;
use crate::config::server::KeyPair;
use crate::config::{ConfigError, KeyPath, Loader};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// Verifies servers against `ca`, or else the system's roots.
pub fn client_config(
    loader: &mut Loader,
    at: &KeyPath,
    ca: Option<&Path>,
    identity: Option<&KeyPair>,
) -> Result<ClientConfig, ConfigError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(ConfigError::new)?;

    let builder = match ca {
        Some(file) => {
            let at = at.key("ca");
            let verifier = ServerVerifier::new(loader.certificates(&at, file)?)
                .map_err(|error| loader.error(&at, format!("this is not a usable CA: {error}")))?;
            builder
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(verifier))
        }
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
    };

    let pair = match identity {
        Some(pair) => key_pair(loader, &at.key("client_certificate"), pair)?,
        None => None,
    };
    Ok(match pair {
        Some(pair) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
        None => builder.with_no_client_auth(),
    })
}
