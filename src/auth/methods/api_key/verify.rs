//! Finds the entry that a key belongs to.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use serde_json::Value;

use super::config::ApiKeyConfig;
use super::key_file::{Entry, Hash, KeyFile};
use super::postgres::Database;
use super::row::{Row, RowError, read_entry};
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::setup::{Setup, Warning};
use crate::auth::slow_hash::SlowHash;
use crate::base::{fingerprint, sha256};
use crate::config::auth::EmptyScopes;
use crate::config::{ConfigError, Document, KeyPath, Table};
use crate::envelope::{Reason, Refusal};
use crate::request::{RequestContext, StepResult};

/// The keys of one authenticator: those of its file, and then those of its database.
pub struct ApiKeys {
    mapping: IdentityMapping,
    file: Table<FileKeys>,
    database: Option<Database>,
    /// Whether there is a database that is not asked, as the load is offline.
    skips_database: bool,
}

/// The keys of a key file. A reload that changes neither it nor its authenticator keeps them.
#[derive(Default)]
struct FileKeys {
    by_digest: foldhash::HashMap<ByDigest, Arc<Identity>>,
    by_prefix: HashMap<String, (SlowHash, Arc<Identity>)>,
    prefix_lengths: BTreeSet<usize>,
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
        hasher.write(&self.0);
    }
}

impl ApiKeys {
    pub fn compile(
        setup: &mut Setup,
        config: &ApiKeyConfig,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        setup.loader.ensure(
            config.file.is_some() || config.postgres.is_some(),
            setup.at,
            "API keys come from a `file` or from `postgres`",
        )?;

        let mut keys = Self {
            mapping,
            file: Table::default(),
            database: None,
            skips_database: false,
        };
        if let Some(postgres) = &config.postgres {
            keys.database = Database::compile(setup, postgres)?;
            keys.skips_database = keys.database.is_none();
        }
        if let Some(path) = &config.file {
            let kept = keys.keep_file(setup, path)?;
            keys.file = setup.loader.table(kept);
        }
        Ok(keys)
    }

    fn keep_file(&self, setup: &mut Setup, path: &Path) -> Result<Arc<FileKeys>, ConfigError> {
        let settings = (setup.loader.digest(path), setup.settings());

        let mut keys = FileKeys::default();
        if setup.loader.kept::<FileKeys>(settings).is_none()
            && let Some(document) = setup.loader.toml_file(&setup.at.key("file"), path)?
        {
            for piece in document.pieces("[[key]]") {
                self.read_piece(&mut keys, setup, &piece)?;
            }
        }
        Ok(setup.loader.keep(settings, || keys))
    }

    fn read_piece(
        &self,
        keys: &mut FileKeys,
        setup: &mut Setup,
        document: &Document,
    ) -> Result<(), ConfigError> {
        setup.loader.ensure_room(&setup.at.key("file"), 0)?;
        let file: KeyFile = document.parse()?;
        if file.version.is_some_and(|version| version != 1) {
            return Err(document.error(&KeyPath::top("version"), "this release reads version 1"));
        }

        for (index, entry) in file.key.into_iter().enumerate() {
            self.add(keys, setup, document, index, entry)?;
        }
        Ok(())
    }

    fn add(
        &self,
        keys: &mut FileKeys,
        setup: &mut Setup,
        document: &Document,
        index: usize,
        mut entry: Entry,
    ) -> Result<(), ConfigError> {
        let at = |key| KeyPath::top("key").key(index).key(key);
        let hash = entry.hash.parse::<Hash>();
        let hash = hash.map_err(|cause| document.error(&at("hash"), cause))?;
        let prefix = entry.prefix.take().unwrap_or_default();

        let is_warned = |warning: &Warning| warning.kind == "empty-tenant";
        if entry.tenant.as_deref() == Some("") && !setup.facts.warnings.iter().any(is_warned) {
            let found = document.error(&at("tenant"), "`tenant = \"\"` gives this key no tenant");
            let help = "name the tenant, or remove the line";
            setup.warn(
                "empty-tenant",
                setup.at.key("file"),
                found.to_string(),
                help,
            );
        }

        // Only `diff` reads this, and a server with many keys should not hold it.
        let print = setup.loader.is_offline().then(|| {
            let grants = (&entry.hash, &entry.scopes, entry.expires, &entry.claims);
            fingerprint(format!("{grants:?}").as_bytes())
        });
        let identity = self.identify(entry);
        let identity = identity.map_err(|refusal| document.error(&at("id"), &refusal.detail))?;
        if let Some(print) = print {
            setup.trusts("api key", format!("{identity} ({print})"));
        }

        let is_repeated = match hash {
            Hash::Sha256(digest) => keys.by_digest.insert(ByDigest(digest), identity).is_some(),
            Hash::Slow(_) if prefix.is_empty() => {
                let message = "a bcrypt or Argon2 entry needs `prefix`, the key's public start";
                return Err(document.error(&at("hash"), message));
            }
            Hash::Slow(hash) => {
                keys.prefix_lengths.insert(prefix.len());
                keys.by_prefix.insert(prefix, (hash, identity)).is_some()
            }
        };
        if is_repeated {
            let message = "an earlier entry has the same hash or prefix";
            return Err(document.error(&at("hash"), message));
        }
        Ok(())
    }

    pub async fn verify(
        &self,
        request: &RequestContext<'_>,
        key: &str,
    ) -> Result<Arc<Identity>, Refusal> {
        let digest = ByDigest(sha256(key.as_bytes()));
        let identity = match self.file.get()?.by_digest.get(&digest) {
            Some(identity) => identity.clone(),
            None => Box::pin(self.search(request, key, digest)).await?,
        };
        identity.ensure_current(request.now).map(|()| identity)
    }

    /// Looks where it takes longer: among the file's slow hashes, and in the database.
    async fn search(
        &self,
        request: &RequestContext<'_>,
        key: &str,
        digest: ByDigest,
    ) -> Result<Arc<Identity>, Refusal> {
        let file = self.file.get()?;
        for length in &file.prefix_lengths {
            if let Some(prefix) = key.get(..*length)
                && let Some((hash, identity)) = file.by_prefix.get(prefix)
                && hash.matches(key).await?
            {
                return Ok(identity.clone());
            }
        }

        let now = request.now.monotonic;
        if let Some(database) = &self.database
            && let Some(rows) = database.candidates(key, digest.0, now).await?
            && let Some(entry) = find_entry(&rows, key, &digest).await?
        {
            return self.identify(entry.clone());
        }

        if self.skips_database {
            request.trace("auth", StepResult::LeftOut, || {
                let why = "PostgreSQL was not asked for the key, as that needs the network";
                (why.into(), None)
            });
        }
        Err(Reason::UnknownKey.because("no such API key"))
    }

    pub fn mock_identity(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let columns = claims.as_object().cloned().unwrap_or_default();
        let entry = read_entry(columns).map_err(|cause| {
            let cause = match cause {
                RowError::UnknownColumn(name) => {
                    format!("a key has no field `{name}`; its own claims go in `claims`")
                }
                other => other.to_string(),
            };
            Reason::NoPrincipal.because(format!("the stand-in is not a key's entry: {cause}"))
        })?;
        self.identify(entry)
    }

    fn identify(&self, entry: Entry) -> Result<Arc<Identity>, Refusal> {
        let has_empty_scopes = entry.scopes.as_ref().is_some_and(|list| list.is_empty());
        self.mapping.complete(Identity {
            principal: entry.id,
            tenant: entry.tenant.filter(|tenant| !tenant.is_empty()),
            roles: entry.roles.0,
            all_scopes: has_empty_scopes && self.mapping.empty_scopes == EmptyScopes::All,
            scopes: entry.scopes.unwrap_or_default().0,
            claims: entry.claims.map_or(Value::Null, Value::Object),
            expires: entry.expires.map(|time| time.0),
            ..self.mapping.blank()
        })
    }
}

/// The entry of the row that has this key's hash. An unreadable row fails only a key that it may be.
async fn find_entry<'r>(
    rows: &'r [Row],
    key: &str,
    digest: &ByDigest,
) -> Result<Option<&'r Entry>, Refusal> {
    let unreadable = |cause: &RowError| {
        let detail = format!("PostgreSQL: a row is not a key's entry: {cause}");
        Reason::StoreUnavailable.because(detail)
    };

    for row in rows {
        let is_match = match &row.hash {
            Ok(Hash::Sha256(stored)) => ByDigest(*stored) == *digest,
            Ok(Hash::Slow(hash)) => hash.matches(key).await?,
            Err(_) => false,
        };
        if is_match {
            return row.entry.as_ref().map(Some).map_err(unreadable);
        }
    }

    match rows.iter().find_map(|row| row.hash.as_ref().err()) {
        Some(cause) => Err(unreadable(cause)),
        None => Ok(None),
    }
}
