//! A provider's published keys, kept fresh in the background.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::LocalBoxFuture;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::base::{BackgroundTask, clock};
use crate::config::ConfigDuration;
use crate::jose::{self, JwtAlgorithm, Key};
use crate::observe::Status;
use crate::outbound::HttpClient;

/// While the provider is failing.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct JwksConfig {
    pub refresh: ConfigDuration,
    /// After an unknown key has caused a fetch, how long until another may.
    pub cooldown: ConfigDuration,
    /// How long the last good set serves while the provider cannot be reached.
    pub max_stale: ConfigDuration,
    pub timeout: ConfigDuration,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
}

impl Default for JwksConfig {
    fn default() -> Self {
        let seconds = ConfigDuration::seconds;
        Self {
            refresh: seconds(300),
            cooldown: seconds(30),
            max_stale: seconds(86_400),
            timeout: seconds(5),
            ca: None,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Location {
    Url(String),
    /// An issuer, whose OpenID configuration gives the URL.
    Discover(String),
}

pub struct KeySet {
    pub status: Status,
    location: Location,
    settings: JwksConfig,
    algorithms: Vec<JwtAlgorithm>,
    http: HttpClient,
    fetched: ArcSwapOption<Fetched>,
    /// Held during a fetch. It holds the time until which no unknown key may cause another.
    cooling_until: Arc<Mutex<Duration>>,
}

pub struct Fetched {
    pub keys: Vec<Key>,
    /// Changes whenever the keys do, which ends the tokens cached under the old ones.
    pub generation: u64,
    at: Duration,
}

impl KeySet {
    pub fn new(
        name: &str,
        location: Location,
        settings: JwksConfig,
        algorithms: Vec<JwtAlgorithm>,
        http: HttpClient,
    ) -> Self {
        Self {
            status: Status::new("key set", name),
            location,
            settings,
            algorithms,
            http,
            fetched: ArcSwapOption::empty(),
            cooling_until: Arc::default(),
        }
    }

    /// The last good set, unless it has gone unrefreshed for too long.
    pub fn current(&self, now: Duration) -> Option<Arc<Fetched>> {
        self.fetched
            .load_full()
            .filter(|fetched| now < fetched.at + self.settings.max_stale.0 || self.status.is_up())
    }

    /// For a token with an unknown key. Callers at the same time share one fetch, which is a task of
    /// its own so that a client who leaves does not cancel it.
    pub async fn refetch(self: &Arc<Self>) {
        let mut cooling_until = self.cooling_until.clone().lock_owned().await;
        if clock::monotonic() >= *cooling_until {
            let set = self.clone();
            let fetch = tokio::spawn(async move {
                set.fetch().await;
                *cooling_until = clock::monotonic() + set.settings.cooldown.0;
            });
            let _ = fetch.await;
        }
    }

    async fn supervise(set: Weak<Self>) {
        let mut fetched_at = None;
        while let Some(set) = set.upgrade() {
            let pause = if set.status.is_up() {
                set.settings.refresh.0
            } else {
                set.settings.refresh.0.min(RETRY)
            };
            if fetched_at.is_none_or(|at| clock::monotonic() >= at + pause) {
                let _turn = set.cooling_until.lock().await;
                set.fetch().await;
                fetched_at = Some(clock::monotonic());
            }
            drop(set);
            tokio::time::sleep(pause.min(RETRY / 4)).await;
        }
    }

    async fn fetch(&self) {
        match self.download().await {
            Ok(keys) => {
                let names = |keys: &[Key]| {
                    keys.iter()
                        .map(|key| (key.id.clone(), key.algorithm, key.fingerprint.clone()))
                        .collect::<Vec<_>>()
                };
                let generation = self.fetched.load().as_ref().map_or(0, |old| {
                    old.generation + u64::from(names(&old.keys) != names(&keys))
                });
                self.fetched.store(Some(Arc::new(Fetched {
                    keys,
                    generation,
                    at: clock::monotonic(),
                })));
                self.status.report(Ok(()));
            }
            Err(cause) => self.status.report(Err(&cause)),
        }
    }

    async fn download(&self) -> Result<Vec<Key>, String> {
        let get = async |url: &str| match self.http.get(url).await? {
            (http::StatusCode::OK, body) => Ok::<_, String>(body),
            (status, _) => Err(format!("the provider answered {status}")),
        };
        let url = match &self.location {
            Location::Url(url) => url.clone(),
            Location::Discover(issuer) => {
                let body = get(&format!(
                    "{}/.well-known/openid-configuration",
                    issuer.trim_end_matches('/')
                ))
                .await?;
                let found: Value = serde_json::from_slice(&body)
                    .map_err(|_| "the OpenID configuration is not JSON")?;
                if found["issuer"] != **issuer {
                    return Err(format!(
                        "the OpenID configuration names the issuer {}",
                        found["issuer"]
                    ));
                }
                let url = found["jwks_uri"]
                    .as_str()
                    .filter(|url| url.starts_with("https://") || !issuer.starts_with("https://"));
                url.ok_or("the OpenID configuration has no jwks_uri as secure as the issuer")?
                    .into()
            }
        };
        // A set that has lost its last usable key is believed: that key was withdrawn.
        jose::read_key_set(&get(&url).await?, &self.algorithms).map_err(|error| error.to_string())
    }
}

impl BackgroundTask for KeySet {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        Box::pin(Self::supervise(Arc::downgrade(&self)))
    }

    fn is_settled(&self) -> bool {
        self.status.is_known()
    }
}
