//! Revocation of a token, a login or a user, by keys that the app writes to a store or a file.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::identity::Identity;
use super::setup::Setup;
use super::template::Template;
use crate::base::clock::in_seconds;
use crate::config::auth::OnError;
use crate::config::{ConfigError, KeyPath, ShortOrTable, Timestamp};
use crate::envelope::{Reason, Refusal};
use crate::outbound::Store;
use crate::request::{RequestContext, StepResult};

const SUBJECTS: [&str; 3] = ["token", "session", "user"];

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct RevocationConfig {
    pub store: Option<String>,
    pub file: Option<PathBuf>,
    /// The key whose presence revokes one token, with claims in braces: "revoke:token:{jti}".
    pub token: Option<String>,
    /// The key whose presence revokes a login.
    pub session: Option<String>,
    /// The key that holds the time before which a user's tokens are revoked.
    pub user: Option<String>,
    pub on_store_error: OnError,
}

pub struct Revocation {
    /// In the order of `SUBJECTS`.
    templates: [Option<Template>; 3],
    /// Each key, with the Unix time before which a user's tokens are revoked.
    listed: HashMap<String, f64>,
    store: Option<Arc<Store>>,
    on_error: OnError,
    offline: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RevocationFile {
    version: Option<u32>,
    #[serde(default)]
    revoked: HashMap<String, ShortOrTable<Scalar, Timestamp>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected true, a Unix time or a date-time")]
enum Scalar {
    Flag(bool),
    Unix(f64),
    Text(Timestamp),
}

impl Revocation {
    pub fn compile(setup: &mut Setup, config: &RevocationConfig) -> Result<Self, ConfigError> {
        let (loader, at) = (&mut *setup.loader, setup.at.key("revocation"));
        let written = [&config.token, &config.session, &config.user];
        loader.ensure(
            config.store.is_some() || config.file.is_some(),
            &at,
            "revocation needs a `store` or a `file`",
        )?;
        loader.ensure(
            written.iter().any(|key| key.is_some()),
            &at,
            "revocation needs a key to look for, such as token = \"revoke:token:{jti}\"",
        )?;
        let [token, session, user] = written.map(|text| {
            text.as_deref()
                .map(Template::parse)
                .transpose()
                .map_err(|cause| loader.error(&at, cause))
        });
        let mut listed = HashMap::new();
        if let Some(document) = config
            .file
            .as_ref()
            .map(|file| loader.toml_file(&at.key("file"), file))
            .transpose()?
            .flatten()
        {
            let file: RevocationFile = document.parse()?;
            if file.version.is_some_and(|version| version != 1) {
                return Err(
                    document.error(&KeyPath::top("version"), "this release reads version 1")
                );
            }
            for (key, value) in file.revoked {
                let before = match value {
                    ShortOrTable::Short(Scalar::Flag(false)) => continue,
                    ShortOrTable::Short(Scalar::Flag(true)) => f64::INFINITY,
                    ShortOrTable::Short(Scalar::Unix(time)) => in_seconds(time),
                    ShortOrTable::Short(Scalar::Text(time)) | ShortOrTable::Table(time) => time.0,
                };
                setup.revokes(
                    "revocation",
                    format!("{key} ({})", crate::base::clock::format_time(before)),
                );
                listed.insert(key, before);
            }
        }
        let store = setup.store(&at, config.store.as_deref())?;
        Ok(Self {
            templates: [token?, session?, user?],
            listed,
            store,
            on_error: config.on_store_error,
            offline: setup.loader.is_offline(),
        })
    }

    /// A key whose claim the token lacks is not looked for; `require_present` can demand the claim.
    pub async fn check(
        &self,
        request: &RequestContext<'_>,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let mut keys = Vec::new();
        for (subject, template) in SUBJECTS.into_iter().zip(&self.templates) {
            keys.extend(
                template
                    .as_ref()
                    .map(|template| template.fill(&identity.claims, |text| text.into()))
                    .transpose()?
                    .flatten()
                    .map(|key| (subject, key)),
            );
        }
        let judge = |subject, before: Option<f64>| match before {
            Some(before)
                if subject != "user"
                    || !identity.claims["iat"]
                        .as_f64()
                        .is_some_and(|issued| in_seconds(issued) >= before) =>
            {
                Err(Reason::Revoked.because(format!("the {subject} is revoked")))
            }
            _ => Ok(()),
        };
        keys.iter()
            .try_for_each(|(subject, key)| judge(*subject, self.listed.get(key).copied()))?;
        let Some(store) = &self.store else {
            return Ok(());
        };
        if self.offline {
            request.trace("auth", StepResult::LeftOut, || {
                (
                    format!(
                        "{}: revocation was not looked up, as its store needs the network",
                        identity.auth
                    ),
                    None,
                )
            });
            return Ok(());
        }
        // Sent together, so one round trip. MGET would not do: it reads a key of another type as absent.
        let answers = futures_util::future::join_all(
            keys.iter()
                .map(|(subject, key)| look_up(store, subject, key)),
        )
        .await;
        let mut failure = None;
        for ((subject, _), answer) in keys.iter().zip(answers) {
            match answer {
                Ok(before) => judge(*subject, before)?,
                Err(cause) => failure = Some(cause),
            }
        }
        failure
            .filter(|_| self.on_error == OnError::Deny)
            .map_or(Ok(()), |cause| Err(Reason::StoreUnavailable.because(cause)))
    }
}

/// A user's key that holds no number revokes all their tokens.
async fn look_up(store: &Store, subject: &str, key: &str) -> Result<Option<f64>, String> {
    if subject != "user" {
        return Ok(store
            .query::<bool>(redis::cmd("EXISTS").arg(key))
            .await?
            .then_some(f64::INFINITY));
    }
    let value: Option<Vec<u8>> = store.query(redis::cmd("GET").arg(key)).await?;
    Ok(value.map(|value| {
        String::from_utf8_lossy(&value)
            .trim()
            .parse()
            .map_or(f64::INFINITY, in_seconds)
    }))
}
