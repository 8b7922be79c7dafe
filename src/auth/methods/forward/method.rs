//! The forward method, as the rest of the gateway sees it.

use std::sync::Arc;

use futures_util::future::{LocalBoxFuture, ready};
use http::header::SET_COOKIE;
use http::{HeaderName, HeaderValue};
use serde_json::Value;

use super::config::ForwardConfig;
use super::verify::{Forward, USUAL_PRINCIPALS};
use crate::auth::answer_headers::{AnswerHeaders, header_of_claim};
use crate::auth::claims::compare_claim_keys;
use crate::auth::identity::Identity;
use crate::auth::mapping::{Attributes, IdentityMapping, IdentitySources};
use crate::auth::method::{AuthMethod, MethodConfig, Outcome};
use crate::auth::setup::{Loaded, Setup};
use crate::base::headers::HeaderList;
use crate::config::{Changes, ClaimPath, ConfigError, KeyPath, Source, is_subset, members};
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{BodySource, Extracted, RequestContext};

impl MethodConfig for ForwardConfig {
    const WARNINGS: &[&str] = &["partial-cache-key", "shared-cache-key"];

    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
        let identity = IdentitySources {
            attributes: Attributes::Claims,
            principal: self.principal.clone(),
            roles: &self.roles,
            roles_separator: Some(self.roles_separator.as_deref().unwrap_or(",")),
            scopes: &self.scopes,
            ..IdentitySources::default()
        };
        let mapping = IdentityMapping::compile(setup, &self.common(), identity)?;

        let is_in_head = |source: &Source| source.is_sent() && !source.is_in_body();
        setup.loader.ensure(
            self.token.iter().all(is_in_head),
            &setup.at.key("token"),
            "the service finds a credential in the request's head, and is sent no body",
        )?;
        setup.loader.ensure(
            self.forward_credentials != Some(false) || !self.token.is_empty(),
            &setup.at.key("forward_credentials"),
            "`token` must say where the credential is, for it to be withheld",
        )?;

        setup.facts.answer_headers = Some(AnswerHeaders {
            claimed: claimed_headers(setup, self)?,
            copied: copied_headers(setup, self)?,
        });
        Ok(Box::new(Forward::compile(setup, self, mapping)?))
    }

    fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes) {
        let Self {
            url: _,
            headers: _,
            ca: _,
            timeout: _,
            copy_headers,
            cache,
            cache_key,
            token: _,
            require: _,
            require_present: _,
            principal: _,
            roles: _,
            roles_separator: _,
            scopes: _,
            forward_credentials: _,
            tenant: _,
            tenant_match: _,
            grant: _,
            error_codes: _,
        } = self;

        self.service().compare_with(&old.service(), loaded, changes);
        changes.wider_unless("cache", &old.cache, cache, *cache < old.cache);
        let shares_less = !self.caches() || is_subset(&old.cache_key, cache_key);
        changes.wider_unless("cache_key", &old.cache_key, cache_key, shares_less);

        changes.must_keep_members("copy_headers", &old.copy_headers, copy_headers);
        compare_claim_keys!(old, self, changes);
    }
}

fn claimed_headers(setup: &Setup, config: &ForwardConfig) -> Result<Vec<HeaderName>, ConfigError> {
    let mut names = Vec::new();
    if matches!(config.principal, None | Some(Source::Principal)) {
        names.extend(USUAL_PRINCIPALS.map(HeaderName::from_static));
    }

    for (key, claim) in config.named_claims() {
        let lower = claim.0.to_ascii_lowercase();
        if lower != claim.0 {
            let error = setup
                .loader
                .error(&setup.at.key(key), "claims are named in lower case");
            return Err(error.help(format!("write {lower:?} in place of {:?}", claim.0)));
        }
        names.extend(header_of_claim(claim));
    }

    let mut required = config.require.values().flat_map(members);
    setup.loader.ensure(
        required.all(Value::is_string),
        &setup.at.key("require"),
        "a header is text, so write each value in quotes",
    )?;
    Ok(names)
}

fn copied_headers(
    setup: &Setup,
    config: &ForwardConfig,
) -> Result<Vec<(KeyPath, HeaderName)>, ConfigError> {
    let at = setup.at.key("copy_headers");

    let mut copied = Vec::new();
    for written in config.copy_headers.iter() {
        let name = header_of_claim(&ClaimPath(written.0.as_str().into()));
        let Some(name) = name.filter(|name| name != SET_COOKIE) else {
            let message = format!(
                "`{}` belongs to the answer itself, and cannot be copied",
                written.0
            );
            return Err(setup.loader.error(&at, message));
        };

        let copy = (at.clone(), name);
        let message = format!("`{}` is listed twice", written.0);
        setup.loader.ensure(
            !copied.iter().any(|(_, known)| *known == copy.1),
            &at,
            message,
        )?;
        copied.push(copy);
    }
    Ok(copied)
}

impl AuthMethod for Forward {
    fn sources(&self) -> &[Source] {
        &self.rules.config.token
    }

    fn compared_sources(&self) -> &[Source] {
        &self.rules.config.cache_key
    }

    fn forwards_credentials(&self) -> bool {
        self.rules.config.forward_credentials.unwrap_or(true)
    }

    fn shows_all_cookies(&self) -> bool {
        true
    }

    fn challenge(&self) -> &'static str {
        "Bearer"
    }

    fn authenticate<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        _: &'a mut dyn BodySource,
    ) -> LocalBoxFuture<'a, Result<Outcome, Refusal>> {
        Box::pin(self.verify(request))
    }

    fn mock_identity<'a>(
        &'a self,
        _: &'a RequestContext<'_>,
        claims: &'a Value,
    ) -> LocalBoxFuture<'a, Result<Arc<Identity>, Refusal>> {
        let identity = as_headers(claims).and_then(|headers| self.rules.identify(&headers));
        Box::pin(ready(identity))
    }
}

/// The answer that a stand-in's claims describe. A list is a header of several lines.
fn as_headers(claims: &Value) -> Result<HeaderList, Refusal> {
    let mut headers = HeaderList::new();
    for (name, claim) in claims.as_object().into_iter().flatten() {
        let invalid =
            || Reason::MalformedCredential.because(format!("{} is no header", quote(name)));
        let header: HeaderName = name.parse().map_err(|_| invalid())?;

        for line in members(claim) {
            let text = Extracted::json(Some(line)).one().unwrap_or_default();
            let value = HeaderValue::from_bytes(text.as_bytes()).map_err(|_| invalid())?;
            headers.append(&header, &value);
        }
    }
    Ok(headers)
}
