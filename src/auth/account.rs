//! Asks the app whether a token's user still exists and its version is current.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::identity::Identity;
use super::setup::{Loaded, Setup};
use super::template::Template;
use crate::base::heap::HeapSize;
use crate::config::auth::OnError;
use crate::config::{
    Changes, ClaimPath, ConfigDuration, ConfigError, ConfigHeaderName, KeyPath, Loader, Secret,
};
use crate::envelope::{Reason, Refusal};
use crate::outbound::{FetchError, HttpClient, Lookup, LookupSettings};
use crate::request::{Extracted, RequestContext, StepResult};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const MAX_AT_ONCE: usize = 128;
const DEFAULT_TIMEOUT: ConfigDuration = ConfigDuration(Duration::from_secs(2));

/// Asks the app whether a token's user exists: 200 says yes, 404 or 410 no.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AccountConfig {
    /// With claims in braces: "http://app/internal/users/{sub}".
    pub url: Secret,
    #[serde(default)]
    pub headers: BTreeMap<ConfigHeaderName, Secret>,
    /// A claim that must equal a field of the JSON answer.
    pub version: Option<ClaimPath>,
    /// That field. Default: the one named as the claim.
    pub version_field: Option<ClaimPath>,
    /// Default: "5s".
    pub cache: Option<ConfigDuration>,
    /// Default: "2s".
    pub timeout: Option<ConfigDuration>,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
    #[serde(default)]
    pub on_error: OnError,
}

impl AccountConfig {
    /// What changes for callers from `old`.
    pub fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes) {
        let Self {
            url,
            headers,
            version,
            version_field,
            cache,
            timeout,
            ca,
            on_error,
        } = self;

        changes.must_stay("account.url", &old.url, url);
        changes.must_stay("account.headers", &old.headers, headers);
        changes.must_stay("account.version", &old.version, version);
        changes.must_stay("account.version_field", &old.version_field, version_field);
        changes.must_stay("account.cache", &old.cache, cache);
        loaded.file_must_stay("account.ca", &old.ca, ca, changes);

        let fails_closed = *on_error == OnError::Deny;
        changes.wider_unless("account.on_error", &old.on_error, on_error, fails_closed);

        // Where a late answer lets the request pass, a shorter wait lets more pass unchecked.
        let [before, after] = [old.timeout, *timeout].map(|wait| wait.unwrap_or(DEFAULT_TIMEOUT));
        changes.wider_unless(
            "account.timeout",
            &before,
            &after,
            fails_closed || after > before,
        );
    }
}

/// The account check of one authenticator.
pub struct Account {
    url: Template,
    version_claim: Option<ClaimPath>,
    on_error: OnError,
    /// `None` offline.
    app: Option<Arc<App>>,
    lookup: Arc<Lookup<Record>>,
}

/// The service that knows the accounts.
struct App {
    http: HttpClient,
    /// Set if versions are compared.
    version_field: Option<ClaimPath>,
}

/// What the app said of an account that exists.
struct Record {
    version: Option<String>,
}

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the app answered {0}")]
    Status(StatusCode),
    #[error("the answer is not JSON")]
    NotJson,
    #[error("the answer has no {0}")]
    NoVersion(ClaimPath),
}

impl Account {
    pub fn compile(setup: &mut Setup, config: &AccountConfig) -> Result<Self, ConfigError> {
        setup.reads("account.ca", config.ca.as_deref());

        let (loader, at) = (&mut *setup.loader, setup.at.key("account"));
        let url = loader.secret(&at.key("url"), &config.url)?;
        let url = url.unwrap_or_else(|| "https://unset.invalid/{sub}".into());
        let template = url_template(loader, &at.key("url"), &url)?;

        let mut headers = HeaderMap::new();
        for (name, value) in &config.headers {
            headers.insert(&name.0, loader.header_value(&at.key("headers"), value)?);
        }

        let timeout = config.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let cache = config.cache.unwrap_or(ConfigDuration::seconds(5)).0;
        let settings = LookupSettings {
            service: "account check",
            timeout: loader.positive(&at.key("timeout"), timeout)?,
            keep_hits: cache,
            keep_misses: cache,
            at_once: MAX_AT_ONCE,
        };

        let ca = config.ca.as_deref();
        let header_values: Vec<_> = headers.values().map(|value| value.as_bytes()).collect();
        let source = (config, &url, header_values, ca.map(|ca| loader.digest(ca)));
        let lookup = Lookup::keep(loader, &setup.name, settings, source);
        setup.facts.lookups.push(lookup.health());

        let mut app = None;
        if !loader.is_offline() {
            let field = |claim| config.version_field.clone().unwrap_or(claim);
            app = Some(Arc::new(App {
                http: HttpClient::new(loader, &at, ca, settings.timeout, headers)?,
                version_field: config.version.clone().map(field),
            }));
        }

        Ok(Self {
            url: template,
            version_claim: config.version.clone(),
            on_error: config.on_error,
            app,
            lookup,
        })
    }

    pub async fn check(
        &self,
        request: &RequestContext<'_>,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let Some(app) = &self.app else {
            request.trace("auth", StepResult::LeftOut, || {
                let why = "the account was not checked, as that needs the network";
                (format!("{}: {why}", identity.auth), None)
            });
            return Ok(());
        };
        let url = self.url_for(identity)?;
        let version = self.version_of(identity)?;

        // With the version, so that a token newer than the last answer is asked about afresh.
        let question = format!("{url} {version:?}");
        let now = request.now.monotonic;
        let ask = || app.clone().ask(url);

        match self.lookup.get(question.as_bytes(), now, ask).await {
            Ok(Some(record)) => Reason::StaleVersion.unless(
                record.version == version,
                "the token's version is not the account's current one",
            ),
            Ok(None) => Err(Reason::UnknownAccount.because("the account no longer exists")),
            Err(_) if self.on_error == OnError::Allow => Ok(()),
            Err(cause) => {
                let detail = format!("the account check failed: {cause}");
                Err(Reason::AccountUnavailable.because(detail))
            }
        }
    }

    fn url_for(&self, identity: &Identity) -> Result<String, Refusal> {
        let url = self.url.fill(&identity.claims, |text| {
            utf8_percent_encode(text, ESCAPED).into()
        })?;

        let climbs = |url: &str| url.split(['/', '?']).any(|part| matches!(part, "." | ".."));
        match url {
            Some(url) if !climbs(&url) => Ok(url),
            _ => Err(Reason::MissingClaim.because("the token does not name an account")),
        }
    }

    fn version_of(&self, identity: &Identity) -> Result<Option<String>, Refusal> {
        let Some(claim) = &self.version_claim else {
            return Ok(None);
        };
        match Extracted::json(claim.find(&identity.claims)).one() {
            Some(version) => Ok(Some(version.into())),
            None => Err(Reason::MissingClaim.because(format!("the claim {claim} is missing"))),
        }
    }
}

fn url_template(loader: &Loader, at: &KeyPath, url: &str) -> Result<Template, ConfigError> {
    let fixed = url.split('{').next().unwrap_or_default();
    loader.http_url(at, fixed)?;
    loader.ensure(
        fixed.matches('/').count() >= 3,
        at,
        "claims may stand in the URL's path and query only",
    )?;
    Template::parse(url).map_err(|cause| loader.error(at, cause))
}

impl App {
    async fn ask(self: Arc<Self>, url: String) -> Result<Option<Record>, AppError> {
        let (status, body) = self.http.get(&url).await?;

        match (status.as_u16(), &self.version_field) {
            (404 | 410, _) => Ok(None),
            (200 | 204, None) => Ok(Some(Record { version: None })),
            (200, Some(field)) => {
                let answer = serde_json::from_slice(&body).map_err(|_| AppError::NotJson)?;
                let version = Extracted::json(field.find(&answer)).one();
                let version = version.ok_or_else(|| AppError::NoVersion(field.clone()))?;
                Ok(Some(Record {
                    version: Some(version.into()),
                }))
            }
            _ => Err(AppError::Status(status)),
        }
    }
}

impl HeapSize for Record {
    fn heap_size(&self) -> usize {
        self.version.heap_size()
    }
}
