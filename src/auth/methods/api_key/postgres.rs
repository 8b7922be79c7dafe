//! Looks API keys up in the operator's own table, by the operator's own query.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::sync::{Mutex, Semaphore};
use tokio_postgres::Client;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::types::Type;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::key_file::{Entry, Hash};
use crate::auth::setup::Setup;
use crate::base::clock;
use crate::config::{ConfigDuration, ConfigError, Secret};
use crate::envelope::{Reason, Refusal};
use crate::observe::Status;
use crate::outbound::{causes, is_loopback};

const MAX_CACHED: usize = 100_000;
/// Of keys not seen before. Known keys do not queue behind a flood of wrong ones.
const MAX_AT_ONCE: usize = 16;
/// With one prefix.
const MAX_ROWS: usize = 64;
/// One in use, and those given up on whose queries the server has yet to end.
const MAX_CONNECTIONS: usize = 3;
/// How long an unknown key stays unknown.
const MISS_CACHE: Duration = Duration::from_secs(2);
const DEAD_AFTER: Duration = Duration::from_secs(30);

type Rows = Arc<[(Hash, Entry)]>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PostgresConfig {
    pub url: Secret,
    /// Returns `id` and `hash`, and any of `tenant`, `roles`, `scopes`, `expires` and `claims`.
    pub query: String,
    /// `$1` is the key's first so many characters. Without this, it is the key's SHA-256 in hex.
    pub prefix_length: Option<NonZeroUsize>,
    /// Default: "30s".
    pub cache: Option<ConfigDuration>,
    /// Default: "2s".
    pub timeout: Option<ConfigDuration>,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
}

pub struct Database {
    settings: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    query: String,
    prefix_length: Option<usize>,
    cache_for: Duration,
    timeout: Duration,
    client: Mutex<Option<Arc<Client>>>,
    turns: Semaphore,
    connections: Arc<Semaphore>,
    /// Misses are kept apart, so that wrong keys cannot push good ones out.
    hits: Cache<String, (Duration, Rows)>,
    misses: Cache<String, Duration>,
    status: Status,
}

impl Database {
    /// `None` offline.
    pub fn compile(
        setup: &mut Setup,
        config: &PostgresConfig,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        let (loader, at) = (&mut *setup.loader, setup.at.key("postgres"));
        loader.ensure(
            config.query.contains("$1"),
            &at.key("query"),
            "the query must take the key's hash or prefix as $1",
        )?;
        let Some(url) = loader
            .secret(&at.key("url"), &config.url)?
            .filter(|_| !loader.is_offline())
        else {
            return Ok(None);
        };
        // The certificate and the name are always verified, which is what these two modes ask for.
        let url = url
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let mut settings: tokio_postgres::Config = url.parse().map_err(|_| {
            loader.error(
                &at.key("url"),
                "this is not a PostgreSQL URL, such as \"postgres://user@host/database\"",
            )
        })?;
        if config.ca.is_some() && settings.get_ssl_mode() == SslMode::Prefer {
            settings.ssl_mode(SslMode::Require);
        }
        let is_remote = |host: &Host| matches!(host, Host::Tcp(name) if !is_loopback(name));
        if settings.get_ssl_mode() == SslMode::Prefer && settings.get_hosts().iter().any(is_remote)
        {
            let message = format!(
                "auth.{} will do without TLS, so whoever is on the way to its database can add keys",
                setup.name
            );
            let help = "put sslmode=require in the URL, or sslmode=disable if the network is safe";
            setup.warn("plaintext-database", at.clone(), message, help);
        }
        // So that a connection to a server that has vanished gives up its place.
        settings
            .keepalives_idle(DEAD_AFTER / 3)
            .tcp_user_timeout(DEAD_AFTER);
        let loader = &mut *setup.loader;
        let tls = MakeRustlsConnect::new(crate::tls::client_config(
            loader,
            &at,
            config.ca.as_deref(),
            None,
        )?);
        let timeout = loader.positive(
            &at.key("timeout"),
            config.timeout.unwrap_or(ConfigDuration::seconds(2)),
        )?;
        let identity = (
            &setup.name,
            config,
            url,
            config.ca.as_ref().map(|ca| loader.digest(ca)),
        );
        Ok(Some(loader.keep(identity, || Self {
            settings,
            tls,
            // As JSON, so that uuids, arrays and times of any column type read alike.
            query: format!(
                "SELECT to_jsonb(found) FROM ({}\n) found LIMIT {MAX_ROWS}",
                config.query.trim().trim_end_matches(';')
            ),
            prefix_length: config.prefix_length.map(Into::into),
            cache_for: config.cache.unwrap_or(ConfigDuration::seconds(30)).0,
            timeout,
            client: Mutex::new(None),
            turns: Semaphore::new(MAX_AT_ONCE),
            connections: Semaphore::new(MAX_CONNECTIONS).into(),
            hits: Cache::new(MAX_CACHED),
            misses: Cache::new(MAX_CACHED / 10),
            status: Status::new("database", &setup.name),
        })))
    }

    /// The rows that the key might be. The caller still checks each one's hash.
    pub async fn candidates(
        &self,
        key: &str,
        digest: &[u8; 32],
        now: Duration,
    ) -> Result<Rows, Refusal> {
        let parameter = self
            .prefix_length
            .map_or(Some(hex::encode(digest)), |length| {
                key.get(..length).map(Into::into)
            });
        let Some(parameter) = parameter.filter(|text| {
            !text.contains('\0') && self.misses.get(text).is_none_or(|until| now >= until)
        }) else {
            return Ok(Rows::default());
        };
        let known = self.hits.get(&parameter);
        if let Some((_, rows)) = known.as_ref().filter(|(until, _)| now < *until) {
            return Ok(rows.clone());
        }
        let unavailable =
            |cause: String| Reason::StoreUnavailable.because(format!("PostgreSQL: {cause}"));
        let _turn = match known {
            Some(_) => None,
            None => Some(
                tokio::time::timeout(self.timeout, self.turns.acquire())
                    .await
                    .map_err(|_| unavailable("too many lookups are waiting".into()))?,
            ),
        };
        let Ok(answer) = tokio::time::timeout(self.timeout, self.ask(&parameter)).await else {
            // The connection may be dead without knowing it.
            drop(self.client.try_lock().map(|mut client| client.take()));
            self.status.report(Err("no answer in time"));
            return Err(unavailable("no answer in time".into()));
        };
        self.status
            .report(answer.as_ref().map(drop).map_err(String::as_str));
        let rows = answer.map_err(unavailable)?;
        if rows.is_empty() {
            self.hits.remove(&parameter);
            self.misses
                .insert(parameter, now + MISS_CACHE.min(self.cache_for));
        } else {
            self.hits
                .insert(parameter, (now + self.cache_for, rows.clone()));
        }
        Ok(rows)
    }

    async fn ask(&self, parameter: &str) -> Result<Rows, String> {
        let describe = |error: tokio_postgres::Error| causes(&error).replace(parameter, "$1");
        let client = match &mut *self.client.lock().await {
            Some(client) if !client.is_closed() => client.clone(),
            slot => {
                let place = self.connections.clone().acquire_owned().await;
                let (client, connection) = self
                    .settings
                    .connect(self.tls.clone())
                    .await
                    .map_err(describe)?;
                tokio::spawn(async move { drop((connection.await, place)) });
                slot.insert(Arc::new(client)).clone()
            }
        };
        let rows = client
            .query_typed(&self.query, &[(&parameter, Type::TEXT)])
            .await
            .map_err(describe)?;
        let read = |row: &tokio_postgres::Row| {
            let Value::Object(columns) = row.try_get(0).map_err(describe)? else {
                return Err("a row is not an object".to_owned());
            };
            let entry =
                entry(columns).map_err(|cause| format!("a row is not a key's entry: {cause}"))?;
            Ok((entry.hash.parse()?, entry))
        };
        rows.iter().map(read).collect()
    }
}

/// Reads a row as a key file's entry. A time with no zone is UTC.
pub fn entry(mut row: Map<String, Value>) -> Result<Entry, String> {
    row.retain(|name, value| !value.is_null() && (name != "expires" || value != "infinity"));
    for (name, value) in &mut row {
        match (name.as_str(), value) {
            ("id" | "tenant", value @ Value::Number(_)) => *value = value.to_string().into(),
            ("expires", Value::String(time)) if clock::parse_time(time).is_err() => {
                *time += if time.contains(':') {
                    "Z"
                } else {
                    "T00:00:00Z"
                }
            }
            ("expires", value @ Value::Number(_)) => {
                *value =
                    clock::format_time(clock::in_seconds(value.as_f64().unwrap_or_default())).into()
            }
            _ => {}
        }
    }
    serde_json::from_value(row.into()).map_err(|error| error.to_string())
}
