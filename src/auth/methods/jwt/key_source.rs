//! Where a JWT authenticator gets its keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::config::JwtConfig;
use crate::auth::key_set::{KeySet, Location};
use crate::auth::setup::Setup;
use crate::base::fingerprint;
use crate::config::ConfigError;
use crate::jose::{self, Key};
use crate::outbound::{HttpClient, is_loopback};

pub enum KeySource {
    Fixed(Vec<Key>),
    ByTenant(BTreeMap<String, Vec<Key>>),
    Published(Arc<KeySet>),
    /// Only an offline load makes this, in place of `Published`.
    NotFetched,
}

impl KeySource {
    pub fn compile(
        setup: &mut Setup,
        config: &JwtConfig,
        issuers: &[String],
    ) -> Result<Self, ConfigError> {
        let (at, algorithms) = (setup.at, &config.algorithms[..]);
        let ways = [
            !config.secret.is_empty(),
            !config.public_key.is_empty(),
            !config.tenant_keys.is_empty(),
            config.jwks_url.is_some(),
            config.discover,
        ];
        setup.loader.ensure(
            ways.iter().filter(|way| **way).count() == 1,
            at,
            "a JWT authenticator has exactly one of `secret`, `public_key`, `tenant_keys`, `jwks_url` and `discover`",
        )?;
        let fits = algorithms
            .iter()
            .all(|algorithm| jose::key::hmac_of(*algorithm).is_some() != config.secret.is_empty());
        setup.loader.ensure(
            fits,
            &at.key("algorithms"),
            "the HS algorithms go with `secret`, and the others with public keys",
        )?;
        if config.jwks_url.is_some() || config.discover {
            return Self::published(setup, config, issuers);
        }
        let mut read = |key: &str, owner: &str, files: &[std::path::PathBuf]| {
            let mut keys = Vec::new();
            for file in files {
                keys.extend(
                    setup
                        .loader
                        .material(&at.key(key).key(owner), file, |bytes| {
                            jose::key::from_file(bytes, algorithms)
                        })?
                        .into_iter()
                        .flatten(),
                );
            }
            for key in &keys {
                setup.trusts("key", format!("{owner} {}", key.fingerprint).trim());
            }
            Ok::<_, ConfigError>(keys)
        };
        if !config.tenant_keys.is_empty() {
            return config
                .tenant_keys
                .iter()
                .map(|(tenant, files)| Ok((tenant.clone(), read("tenant_keys", tenant, files)?)))
                .collect::<Result<_, _>>()
                .map(Self::ByTenant);
        }
        let mut keys = read("public_key", "", &config.public_key)?;
        for secret in config.secret.iter() {
            let Some(secret) = setup.loader.secret(&at.key("secret"), secret)? else {
                continue;
            };
            setup.loader.ensure(
                !secret.contains("-----BEGIN"),
                &at.key("secret"),
                "this is a PEM key, not a shared secret; use `public_key`",
            )?;
            // RFC 7518 §3.2.
            if secret.len() < 32 {
                let message = format!("auth.{} has a secret of under 32 bytes", setup.name);
                setup.warn(
                    "short-secret",
                    at.key("secret"),
                    message,
                    "make one with `openssl rand -hex 32`",
                );
            }
            setup.trusts("key", fingerprint(secret.as_bytes()));
            keys.extend(jose::key::from_secret(secret.as_bytes(), algorithms));
        }
        Ok(Self::Fixed(keys))
    }

    fn published(
        setup: &mut Setup,
        config: &JwtConfig,
        issuers: &[String],
    ) -> Result<Self, ConfigError> {
        let (loader, at, settings) = (&mut *setup.loader, setup.at, &config.jwks);
        let (key, location) = match (&config.jwks_url, issuers) {
            (Some(url), _) => (
                "jwks_url",
                Location::Url(loader.setting(&at.key("jwks_url"), url)?),
            ),
            (None, [issuer]) => ("issuer", Location::Discover(issuer.clone())),
            _ => {
                return Err(
                    loader.error(&at.key("discover"), "discovery needs exactly one `issuer`")
                );
            }
        };
        let (Location::Url(url) | Location::Discover(url)) = &location;
        let url = loader.http_url(&at.key(key), url)?;
        let exposed = url.scheme() == "http" && !is_loopback(url.host_str().unwrap_or_default());
        if exposed {
            let message = format!(
                "auth.{} fetches its keys without TLS, so whoever is on the way can add their own",
                setup.name
            );
            setup.warn(
                "plaintext-key-set",
                at.key("jwks_url"),
                message,
                "use an https:// URL",
            );
        }
        setup.trusts(
            "key set",
            format!("{}{}", url.origin().ascii_serialization(), url.path()),
        );

        let loader = &mut *setup.loader;
        loader.positive(&at.key("jwks").key("refresh"), settings.refresh)?;
        let timeout = loader.positive(&at.key("jwks").key("timeout"), settings.timeout)?;
        if loader.is_offline() {
            return Ok(Self::NotFetched);
        }
        let http = HttpClient::new(
            loader,
            &at.key("jwks"),
            settings.ca.as_deref(),
            timeout,
            Default::default(),
        )?;
        let identity = (
            &setup.name,
            location.clone(),
            settings,
            &config.algorithms,
            settings.ca.as_ref().map(|ca| loader.digest(ca)),
        );
        let set = loader.keep_running(identity, || {
            KeySet::new(
                &setup.name,
                location,
                settings.clone(),
                config.algorithms.to_vec(),
                http,
            )
        });
        setup.facts.key_set = Some(set.clone());
        Ok(Self::Published(set))
    }
}
