//! The gateway's own certificates and keys, and the one crypto provider that uses them.

use std::sync::Arc;

use rustls::crypto::{self, aws_lc_rs};
use rustls::sign::CertifiedKey;

use crate::config::server::KeyPair;
use crate::config::{ConfigError, KeyPath, Loader, pem};

pub fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// A chain with the key that belongs to it. `None` only offline.
pub fn key_pair(
    loader: &mut Loader,
    at: &KeyPath,
    pair: &KeyPair,
) -> Result<Option<CertifiedKey>, ConfigError> {
    let chain = loader.certificates(&at.key("cert"), &pair.cert)?;
    let Some(key) = loader
        .material(&at.key("key"), &pair.key, pem::private_key)?
        .filter(|_| !chain.is_empty())
    else {
        return Ok(None);
    };
    match CertifiedKey::from_der(chain, key, &provider()) {
        Ok(pair) => Ok(Some(pair)),
        Err(rustls::Error::InconsistentKeys(_)) => {
            let message = format!(
                "{} is not the key of the first certificate in {}",
                pair.key.display(),
                pair.cert.display()
            );
            Err(loader.error(&at.key("key"), message))
        }
        Err(error) => Err(loader.error(
            at,
            format!("this certificate and key cannot be used: {error}"),
        )),
    }
}
