//! Asks the app whether a token's user still exists and its version is current.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use http::HeaderMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quick_cache::sync::Cache;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Semaphore;

use super::identity::Identity;
use super::setup::Setup;
use super::template::Template;
use crate::base::sha256;
use crate::config::auth::OnError;
use crate::config::{ClaimPath, ConfigDuration, ConfigError, ConfigHeaderName, Secret};
use crate::envelope::{Reason, Refusal};
use crate::outbound::HttpClient;
use crate::request::{Extracted, RequestContext, StepResult};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const MAX_CACHED: usize = 100_000;
const MAX_AT_ONCE: usize = 128;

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

pub struct Account {
    config: AccountConfig,
    url: Template,
    /// `None` offline.
    http: Option<HttpClient>,
    timeout: Duration,
    turns: Semaphore,
    /// By URL and version, so that a token newer than the last answer is asked about afresh.
    answers: Cache<[u8; 32], (Duration, Result<(), Refusal>)>,
}

impl Account {
    pub fn compile(setup: &mut Setup, config: &AccountConfig) -> Result<Self, ConfigError> {
        let (loader, at) = (&mut *setup.loader, setup.at.key("account"));
        let url = loader
            .secret(&at.key("url"), &config.url)?
            .unwrap_or_else(|| "https://unset.invalid/{sub}".into());
        let fixed = url.split('{').next().unwrap_or_default();
        loader.http_url(&at.key("url"), fixed)?;
        loader.ensure(
            fixed.matches('/').count() >= 3,
            &at.key("url"),
            "claims may stand in the URL's path and query only",
        )?;
        let mut headers = HeaderMap::new();
        for (name, value) in &config.headers {
            headers.insert(&name.0, loader.header_value(&at.key("headers"), value)?);
        }
        let timeout = loader.positive(
            &at.key("timeout"),
            config.timeout.unwrap_or(ConfigDuration::seconds(2)),
        )?;
        Ok(Self {
            url: Template::parse(&url).map_err(|cause| loader.error(&at.key("url"), cause))?,
            http: (!loader.is_offline())
                .then(|| HttpClient::new(loader, &at, config.ca.as_deref(), timeout, headers))
                .transpose()?,
            config: config.clone(),
            timeout,
            turns: Semaphore::new(MAX_AT_ONCE),
            answers: Cache::new(MAX_CACHED),
        })
    }

    pub async fn check(
        &self,
        request: &RequestContext<'_>,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let Some(http) = &self.http else {
            request.trace("auth", StepResult::LeftOut, || {
                (
                    format!(
                        "{}: the account was not checked, as that needs the network",
                        identity.auth
                    ),
                    None,
                )
            });
            return Ok(());
        };
        let url = self.url.fill(&identity.claims, |text| {
            utf8_percent_encode(text, ESCAPED).into()
        })?;
        let url = url.filter(|url| {
            !url.split(['/', '?'])
                .any(|segment| matches!(segment, "." | ".."))
        });
        let url =
            url.ok_or_else(|| Reason::MissingClaim.because("the token does not name an account"))?;
        let version = self
            .config
            .version
            .as_ref()
            .map(|claim| {
                Extracted::json(claim.find(&identity.claims))
                    .one()
                    .ok_or_else(|| {
                        Reason::MissingClaim.because(format!("the claim {claim} is missing"))
                    })
            })
            .transpose()?;
        let (key, now) = (
            sha256(format!("{url} {version:?}").as_bytes()),
            request.now.monotonic,
        );
        if self
            .answers
            .get(&key)
            .is_some_and(|(until, _)| now >= until)
        {
            self.answers.remove(&key);
        }
        let ask = async {
            let _turn = self.turns.acquire().await;
            let verdict = self.ask(http, &url, version.as_deref()).await?;
            Ok((
                now + self.config.cache.unwrap_or(ConfigDuration::seconds(5)).0,
                verdict,
            ))
        };
        match tokio::time::timeout(self.timeout, self.answers.get_or_insert_async(&key, ask))
            .await
            .unwrap_or_else(|_| Err("no answer in time".to_owned()))
        {
            Ok((_, verdict)) => verdict,
            Err(_) if self.config.on_error == OnError::Allow => Ok(()),
            Err(cause) => {
                Err(Reason::AccountUnavailable
                    .because(format!("the account check failed: {cause}")))
            }
        }
    }

    async fn ask(
        &self,
        http: &HttpClient,
        url: &str,
        version: Option<&str>,
    ) -> Result<Result<(), Refusal>, String> {
        let (status, body) = http.get(url).await?;
        match (
            status.as_u16(),
            self.config
                .version_field
                .as_ref()
                .or(self.config.version.as_ref())
                .zip(version),
        ) {
            (404 | 410, _) => Ok(Err(
                Reason::UnknownAccount.because("the account no longer exists")
            )),
            (200 | 204, None) => Ok(Ok(())),
            (200, Some((field, version))) => {
                let answer = serde_json::from_slice(&body).map_err(|_| "the answer is not JSON")?;
                let current = Extracted::json(field.find(&answer))
                    .one()
                    .ok_or_else(|| format!("the answer has no {field}"))?;
                Ok(Reason::StaleVersion.unless(
                    current == version,
                    "the token's version is not the account's current one",
                ))
            }
            _ => Err(format!("the app answered {status}")),
        }
    }
}
