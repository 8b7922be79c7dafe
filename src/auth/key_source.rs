//! Where a JWT authenticator gets its keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::jwt_keys::{self, Key};
use super::key_set::{KeySet, Location};
use super::{Caution, Setup};
use crate::config::{Fault, auth};
use crate::outbound::{self, Fetcher};

pub enum Keys {
    Fixed(Vec<Key>),
    ByTenant(BTreeMap<String, Vec<Key>>),
    Published(Arc<KeySet>),
    /// Only an offline load makes this, in place of `Published`.
    NotFetched,
}

impl Keys {
    pub(super) fn compile(
        setup: &mut Setup,
        config: &auth::Jwt,
        issuers: &[String],
    ) -> Result<Self, Fault> {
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
            .all(|algorithm| jwt_keys::hmac_of(*algorithm).is_some() != config.secret.is_empty());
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
                            jwt_keys::from_file(bytes, algorithms)
                        })?
                        .into_iter()
                        .flatten(),
                );
            }
            setup.trust.extend(
                keys.iter()
                    .map(|key| ("key", format!("{owner} {}", key.fingerprint).trim().into())),
            );
            Ok::<_, Fault>(keys)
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
            setup
                .cautions
                .extend((secret.len() < 32).then_some(Caution::ShortSecret));
            setup
                .trust
                .push(("key", super::fingerprint(secret.as_bytes())));
            keys.extend(jwt_keys::from_secret(secret.as_bytes(), algorithms));
        }
        Ok(Self::Fixed(keys))
    }

    fn published(setup: &mut Setup, config: &auth::Jwt, issuers: &[String]) -> Result<Self, Fault> {
        let (loader, at, settings) = (&mut *setup.loader, setup.at, &config.jwks);
        let (key, location) = match (&config.jwks_url, issuers) {
            (Some(url), _) => (
                "jwks_url",
                Location::Url(loader.setting(&at.key("jwks_url"), url)?),
            ),
            (None, [issuer]) => ("issuer", Location::Discover(issuer.clone())),
            _ => {
                return Err(
                    loader.fault(&at.key("discover"), "discovery needs exactly one `issuer`")
                );
            }
        };
        let (Location::Url(url) | Location::Discover(url)) = &location;
        let url = loader.http_url(&at.key(key), url)?;
        let exposed =
            url.scheme() == "http" && !outbound::is_loopback(url.host_str().unwrap_or_default());
        setup
            .cautions
            .extend(exposed.then_some(Caution::PlaintextKeySet));
        setup.trust.push((
            "key set",
            format!("{}{}", url.origin().ascii_serialization(), url.path()),
        ));
        loader.positive(&at.key("jwks").key("refresh"), settings.refresh)?;
        let timeout = loader.positive(&at.key("jwks").key("timeout"), settings.timeout)?;
        if loader.is_offline() {
            return Ok(Self::NotFetched);
        }
        let fetcher = Fetcher::new(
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
        Ok(Self::Published(loader.keep(identity, || {
            KeySet::new(
                &setup.name,
                location,
                settings.clone(),
                config.algorithms.to_vec(),
                fetcher,
            )
        })))
    }
}
