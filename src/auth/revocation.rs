//! Revocation of a token, a login or a user, by keys that the app writes to a store or a file.
//!
//! Each key holds a cut-off: the Unix time before which tokens are revoked. Only a user's key can
//! name one. Every other key, and every value that is no time, revokes all that it applies to.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Deserialize;

use super::identity::Identity;
use super::setup::Setup;
use super::template::Template;
use crate::base::clock::{format_time, in_seconds, parse_time};
use crate::config::auth::OnError;
use crate::config::{ConfigError, KeyPath, ShortOrTable, Table, Timestamp};
use crate::envelope::{Reason, Refusal};
use crate::observe;
use crate::outbound::{ErrorReply, Store, StoreError};
use crate::request::{RequestContext, StepResult};

/// The cut-off that revokes every token.
const ALL: f64 = f64::INFINITY;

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

/// The revocation check of one authenticator.
pub struct Revocation {
    templates: Vec<(Subject, Template)>,
    /// The file's keys, each with its cut-off.
    listed: Table<HashMap<String, f64>>,
    store: Option<Arc<Store>>,
    on_error: OnError,
    offline: bool,
}

/// What a key revokes.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Token,
    Session,
    User,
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

/// How many keys a revocation file held at the last load.
#[derive(Default)]
struct LastCount(AtomicUsize);

impl Revocation {
    pub fn compile(setup: &mut Setup, config: &RevocationConfig) -> Result<Self, ConfigError> {
        let at = setup.at.key("revocation");
        setup.loader.ensure(
            config.store.is_some() || config.file.is_some(),
            &at,
            "revocation needs a `store` or a `file`",
        )?;

        let mut templates = Vec::new();
        for (subject, text) in [
            (Subject::Token, &config.token),
            (Subject::Session, &config.session),
            (Subject::User, &config.user),
        ] {
            if let Some(text) = text {
                let template = Template::parse(text);
                let template = template.map_err(|cause| setup.loader.error(&at, cause))?;
                templates.push((subject, template));
            }
        }
        setup.loader.ensure(
            !templates.is_empty(),
            &at,
            "revocation needs a key to look for, such as token = \"revoke:token:{jti}\"",
        )?;

        let mut listed = HashMap::new();
        if let Some(file) = &config.file {
            listed = read_file(setup, &at.key("file"), file)?;
            warn_if_emptied(setup, file, listed.len());
        }

        Ok(Self {
            templates,
            listed: setup.loader.table(Arc::new(listed)),
            store: setup.store(&at, config.store.as_deref())?,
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
        for (subject, template) in &self.templates {
            if let Some(key) = template.fill(&identity.claims, |text| text.into())? {
                keys.push((*subject, key));
            }
        }

        for (subject, key) in &keys {
            subject.judge(identity, self.listed.get()?.get(key).copied())?;
        }

        match &self.store {
            None => Ok(()),
            Some(_) if self.offline => {
                request.trace("auth", StepResult::LeftOut, || {
                    let why = "revocation was not looked up, as its store needs the network";
                    (format!("{}: {why}", identity.auth), None)
                });
                Ok(())
            }
            Some(store) => self.check_store(store, &keys, identity).await,
        }
    }

    async fn check_store(
        &self,
        store: &Store,
        keys: &[(Subject, String)],
        identity: &Identity,
    ) -> Result<(), Refusal> {
        // Sent together, so one round trip. MGET would read a key of another type as absent.
        let questions = keys.iter().map(|(subject, key)| subject.ask(store, key));
        let answers = join_all(questions).await;

        // A key that revokes counts even if another could not be read.
        let mut failure = None;
        for ((subject, _), answer) in keys.iter().zip(answers) {
            match answer {
                Ok(cut_off) => subject.judge(identity, cut_off)?,
                Err(cause) => failure = Some(cause),
            }
        }

        match (failure, self.on_error) {
            (Some(cause), OnError::Deny) => {
                Err(Reason::StoreUnavailable.because(cause.to_string()))
            }
            _ => Ok(()),
        }
    }
}

impl Subject {
    /// The cut-off at `key`, if the store has the key.
    async fn ask(self, store: &Store, key: &str) -> Result<Option<f64>, StoreError> {
        if self != Self::User {
            let exists: bool = store.query(redis::cmd("EXISTS").arg(key)).await?;
            return Ok(exists.then_some(ALL));
        }

        let value: Result<Option<Vec<u8>>, _> = store.query(redis::cmd("GET").arg(key)).await;
        match value {
            Ok(value) => Ok(value.map(|value| cut_off_in(&String::from_utf8_lossy(&value)))),
            Err(error) if error.reply() == Some(ErrorReply::WrongType) => Ok(Some(ALL)),
            Err(error) => Err(error),
        }
    }

    fn judge(self, identity: &Identity, cut_off: Option<f64>) -> Result<(), Refusal> {
        let Some(cut_off) = cut_off else {
            return Ok(());
        };

        let issued = identity.claims["iat"].as_f64().map(in_seconds);
        if self == Self::User && issued.is_some_and(|issued| issued >= cut_off) {
            return Ok(());
        }
        Err(Reason::Revoked.because(format!("the {self} is revoked")))
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Token => "token",
            Self::Session => "session",
            Self::User => "user",
        })
    }
}

/// Reads a store's value: a Unix time or an RFC 3339 one, perhaps in the quotes of JSON.
pub fn cut_off_in(value: &str) -> f64 {
    let text = value.trim().trim_matches('"');
    match text.parse() {
        Ok(number) => unix_cut_off(number),
        Err(_) => parse_time(text).unwrap_or(ALL),
    }
}

/// NaN and negative numbers are no times. An app may well write -1 for "for ever".
fn unix_cut_off(number: f64) -> f64 {
    if number >= 0.0 {
        in_seconds(number)
    } else {
        ALL
    }
}

fn read_file(
    setup: &mut Setup,
    at: &KeyPath,
    path: &Path,
) -> Result<HashMap<String, f64>, ConfigError> {
    let mut listed = HashMap::new();
    let Some(document) = setup.loader.toml_file(at, path)? else {
        return Ok(listed);
    };

    let file: RevocationFile = document.parse()?;
    if file.version.is_some_and(|version| version != 1) {
        return Err(document.error(&KeyPath::top("version"), "this release reads version 1"));
    }

    for (key, value) in file.revoked {
        let cut_off = match value {
            ShortOrTable::Short(Scalar::Flag(false)) => continue,
            ShortOrTable::Short(Scalar::Flag(true)) => ALL,
            ShortOrTable::Short(Scalar::Unix(number)) => unix_cut_off(number),
            ShortOrTable::Short(Scalar::Text(time)) | ShortOrTable::Table(time) => time.0,
        };
        setup.revokes("revocation", format!("{key} ({})", format_time(cut_off)));
        listed.insert(key, cut_off);
    }
    Ok(listed)
}

/// A failed export leaves an empty file, and so does lifting the last revocation.
fn warn_if_emptied(setup: &mut Setup, file: &Path, count: usize) {
    let last = setup.loader.keep((&setup.name, file), LastCount::default);
    let before = last.0.swap(count, Relaxed);

    if count == 0 && before > 0 {
        observe::warn("revocation file is empty")
            .text("name", &setup.name)
            .text("file", &file.to_string_lossy())
            .text(
                "detail",
                &format!("this lifts every revocation; it held {before}"),
            )
            .send();
    }
}
