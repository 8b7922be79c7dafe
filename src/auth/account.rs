//! Asks the app whether a token's user still exists and its version is current.

use std::time::Duration;

use http::HeaderMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

use super::template::Template;
use super::{Identity, Setup, sha256};
use crate::config::auth::{self, OnError};
use crate::config::{Fault, Span};
use crate::envelope::{Reason, Refusal};
use crate::outbound::Fetcher;
use crate::policy::{Exchange, Found, Mark};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const MAX_CACHED: usize = 100_000;
const MAX_AT_ONCE: usize = 128;

pub struct Account {
    config: auth::Account,
    url: Template,
    /// `None` offline.
    fetcher: Option<Fetcher>,
    timeout: Duration,
    turns: Semaphore,
    /// By URL and version, so that a token newer than the last answer is asked about afresh.
    answers: Cache<[u8; 32], (Duration, Result<(), Refusal>)>,
}

impl Account {
    pub(super) fn compile(setup: &mut Setup, config: &auth::Account) -> Result<Self, Fault> {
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
            config.timeout.unwrap_or(Span::seconds(2)),
        )?;
        Ok(Self {
            url: Template::parse(&url).map_err(|cause| loader.fault(&at.key("url"), cause))?,
            fetcher: (!loader.is_offline())
                .then(|| Fetcher::new(loader, &at, config.ca.as_deref(), timeout, headers))
                .transpose()?,
            config: config.clone(),
            timeout,
            turns: Semaphore::new(MAX_AT_ONCE),
            answers: Cache::new(MAX_CACHED),
        })
    }

    pub async fn check(&self, exchange: &Exchange<'_>, identity: &Identity) -> Result<(), Refusal> {
        let Some(fetcher) = &self.fetcher else {
            exchange.note("auth", Mark::LeftOut, || {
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
                Found::json(claim.find(&identity.claims))
                    .one()
                    .ok_or_else(|| {
                        Reason::MissingClaim.because(format!("the claim {claim} is missing"))
                    })
            })
            .transpose()?;
        let (key, now) = (
            sha256(format!("{url} {version:?}").as_bytes()),
            exchange.now.steady,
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
            let verdict = self.ask(fetcher, &url, version.as_deref()).await?;
            Ok((
                now + self.config.cache.unwrap_or(Span::seconds(5)).0,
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
        fetcher: &Fetcher,
        url: &str,
        version: Option<&str>,
    ) -> Result<Result<(), Refusal>, String> {
        let (status, body) = fetcher.get(url).await?;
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
                let current = Found::json(field.find(&answer))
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
