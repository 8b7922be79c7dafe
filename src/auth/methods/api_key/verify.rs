//! Finds the entry that a key belongs to.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use serde_json::Value;

use super::config::ApiKeyConfig;
use super::key_file::{Entry, Hash, KeyFile};
use super::postgres::{self, Database};
use crate::auth::argon;
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::setup::Setup;
use crate::base::{fingerprint, sha256};
use crate::config::auth::EmptyScopes;
use crate::config::{ConfigError, Document, KeyPath};
use crate::envelope::{Reason, Refusal};
use crate::request::{RequestContext, StepResult};

pub struct ApiKeys {
    mapping: IdentityMapping,
    by_digest: foldhash::HashMap<ByDigest, Arc<Identity>>,
    by_prefix: HashMap<String, (Arc<str>, Arc<Identity>)>,
    prefix_lengths: BTreeSet<usize>,
    database: Option<Arc<Database>>,
    offline: bool,
}

/// A key's SHA-256, compared in constant time.
struct ByDigest([u8; 32]);

impl PartialEq for ByDigest {
    fn eq(&self, other: &Self) -> bool {
        verify_slices_are_equal(&self.0, &other.0).is_ok()
    }
}

impl Eq for ByDigest {}

impl std::hash::Hash for ByDigest {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.0[..8]);
    }
}

impl ApiKeys {
    pub fn compile(
        setup: &mut Setup,
        config: &ApiKeyConfig,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let at = setup.at;
        setup.loader.ensure(
            config.file.is_some() || config.postgres.is_some(),
            at,
            "API keys come from a `file` or from `postgres`",
        )?;
        let database = config
            .postgres
            .as_ref()
            .map(|postgres| Database::compile(setup, postgres))
            .transpose()?
            .flatten();
        let offline = setup.loader.is_offline() && config.postgres.is_some();
        let mut keys = Self {
            mapping,
            by_digest: Default::default(),
            by_prefix: HashMap::new(),
            prefix_lengths: BTreeSet::new(),
            database,
            offline,
        };
        if let Some(document) = config
            .file
            .as_ref()
            .map(|file| setup.loader.toml_file(&at.key("file"), file))
            .transpose()?
            .flatten()
        {
            keys.read_file(setup, &document)?;
        }
        Ok(keys)
    }

    fn read_file(&mut self, setup: &mut Setup, document: &Document) -> Result<(), ConfigError> {
        let file: KeyFile = document.parse()?;
        if file.version.is_some_and(|version| version != 1) {
            return Err(document.error(&KeyPath::top("version"), "this release reads version 1"));
        }
        self.by_digest.reserve(file.key.len());
        for (index, entry) in file.key.into_iter().enumerate() {
            let fault = |key, message: &str| {
                document.error(&KeyPath::top("key").key(index).key(key), message)
            };
            let (hash, prefix) = (
                entry.hash.parse().map_err(|cause| fault("hash", cause))?,
                entry.prefix.clone(),
            );
            // Only `diff` reads this, and a server with many keys should not hold it.
            let described = setup.loader.is_offline().then(|| {
                fingerprint(
                    format!(
                        "{:?}",
                        (&entry.hash, &entry.scopes, entry.expires, &entry.claims)
                    )
                    .as_bytes(),
                )
            });
            let identity = self
                .identify(entry)
                .map_err(|refusal| fault("id", &refusal.detail))?;
            if let Some(print) = described {
                setup.trusts("api key", format!("{identity} ({print})"));
            }
            let repeated = match hash {
                Hash::Sha256(digest) => self.by_digest.insert(ByDigest(digest), identity).is_some(),
                Hash::Argon2(hash) => {
                    let prefix = prefix.filter(|prefix| !prefix.is_empty()).ok_or_else(|| {
                        fault(
                            "hash",
                            "an Argon2 entry needs `prefix`, the key's public start",
                        )
                    })?;
                    self.prefix_lengths.insert(prefix.len());
                    self.by_prefix.insert(prefix, (hash, identity)).is_some()
                }
            };
            if repeated {
                return Err(fault(
                    "hash",
                    "an earlier entry has the same hash or prefix",
                ));
            }
        }
        Ok(())
    }

    pub async fn verify(
        &self,
        request: &RequestContext<'_>,
        key: &str,
    ) -> Result<Arc<Identity>, Refusal> {
        let digest = ByDigest(sha256(key.as_bytes()));
        let identity = match self.by_digest.get(&digest) {
            Some(identity) => identity.clone(),
            None => Box::pin(self.search(request, key, digest)).await?,
        };
        identity.ensure_current(request.now).map(|()| identity)
    }

    async fn search(
        &self,
        request: &RequestContext<'_>,
        key: &str,
        digest: ByDigest,
    ) -> Result<Arc<Identity>, Refusal> {
        for (hash, identity) in self
            .prefix_lengths
            .iter()
            .filter_map(|length| self.by_prefix.get(key.get(..*length)?))
        {
            if argon::matches(hash, key).await? {
                return Ok(identity.clone());
            }
        }
        if let Some(database) = &self.database {
            for (hash, entry) in database
                .candidates(key, &digest.0, request.now.monotonic)
                .await?
                .iter()
            {
                let matches = match hash {
                    Hash::Sha256(stored) => ByDigest(*stored) == digest,
                    Hash::Argon2(hash) => argon::matches(hash, key).await?,
                };
                if matches {
                    return self.identify(entry.clone());
                }
            }
        } else if self.offline {
            request.trace("auth", StepResult::LeftOut, || {
                (
                    "PostgreSQL was not asked for the key, as that needs the network".into(),
                    None,
                )
            });
        }
        Err(Reason::UnknownKey.because("no such API key"))
    }

    pub fn mock_identity(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let mut row = claims.as_object().cloned().unwrap_or_default();
        row.insert("hash".into(), "".into());
        self.identify(postgres::entry(row).map_err(|cause| {
            Reason::NoPrincipal.because(format!("the stand-in is not a key's entry: {cause}"))
        })?)
    }

    fn identify(&self, entry: Entry) -> Result<Arc<Identity>, Refusal> {
        self.mapping.complete(Identity {
            principal: entry.id,
            tenant: entry.tenant.filter(|tenant| !tenant.is_empty()),
            roles: entry.roles.0,
            all_scopes: self.mapping.empty_scopes == EmptyScopes::All
                && entry
                    .scopes
                    .as_ref()
                    .is_some_and(|scopes| scopes.is_empty()),
            scopes: entry.scopes.unwrap_or_default().0,
            claims: entry.claims.map_or(Value::Null, Value::Object),
            expires: entry.expires.map(|time| time.0),
            ..self.mapping.blank()
        })
    }
}
