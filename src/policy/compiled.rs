//! A route's policy keys, compiled into what a request needs.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::{HeaderName, HeaderValue};

use super::authenticate::Rule;
use super::challenge::Challenges;
use super::cors::Cors;
use super::csrf::Csrf;
use super::fixed_response;
use super::gateway::Gateway;
use super::header_edits::{Edits, ensure_free};
use super::respond::STACK_HEADERS;
use super::rewrite::Rewrite;
use super::throttle::Charging;
use super::throttle::LIMIT_HEADERS;
use super::upstream_choice::UpstreamChoice;
use super::validate::{Api, Validator};
use crate::auth::Authenticator;
use crate::config::route::{AuthRule, Errors, Format, Hsts, LimitStyle, PolicyConfig};
use crate::config::{ConfigError, KeyPath, Loader, OneOrMany, ShortOrTable, Source};
use crate::envelope::ErrorOverrides;
use crate::limit::Limit;
use crate::request::{Reply, path};

/// A year, for the host and all below it (RFC 6797 §6.1).
const DEFAULT_HSTS: &str = "max-age=31536000; includeSubDomains";

/// What applies to a route's requests, with every name resolved and every file loaded.
pub struct Policy {
    /// The route's, then its policy's, then the defaults.
    pub keys: PolicyConfig,
    /// Every authenticator that `auth` names.
    pub authenticators: Vec<Arc<Authenticator>>,
    pub early_limits: Vec<Arc<Limit>>,
    pub late_limits: Vec<Arc<Limit>>,
    pub(super) charging: Option<Charging>,
    pub cors: Option<Cors>,
    pub csrf: Option<Csrf>,
    pub validator: Option<Validator>,
    pub errors: Errors,
    /// What `errors` would be if the nearest table did not set it.
    pub inherited_errors: Errors,
    /// Likewise for `limits`.
    pub inherited_limits: Option<OneOrMany<String>>,
    pub(super) rule: Rule,
    pub(super) error_overrides: ErrorOverrides,
    pub(super) challenges: Challenges,
    pub(super) hsts: Option<HeaderValue>,
    pub(super) request_edits: Edits,
    pub(super) response_edits: Edits,
    /// The credentials that are not forwarded, each with its authenticator.
    pub(super) withheld: Vec<(Arc<Authenticator>, Source)>,
    pub(super) strip_segments: usize,
    pub rewrite: Option<Rewrite>,
    /// A route has exactly one of this and `fixed_response`.
    pub upstream: Option<UpstreamChoice>,
    pub fixed_response: Option<Reply>,
    /// The tables that the keys came from, nearest first, with the keys that each sets.
    tables: Vec<(KeyPath, Vec<&'static str>)>,
}

impl Policy {
    /// A policy with no keys, which admits nobody.
    pub(super) fn empty() -> Self {
        Self {
            keys: PolicyConfig::default(),
            authenticators: Vec::new(),
            early_limits: Vec::new(),
            late_limits: Vec::new(),
            charging: None,
            cors: None,
            csrf: None,
            validator: None,
            errors: Errors::default(),
            inherited_errors: Errors::default(),
            inherited_limits: None,
            rule: Rule::Any(Vec::new()),
            error_overrides: ErrorOverrides::default(),
            challenges: Challenges::default(),
            hsts: None,
            request_edits: Edits::default(),
            response_edits: Edits::default(),
            withheld: Vec::new(),
            strip_segments: 0,
            rewrite: None,
            upstream: None,
            fixed_response: None,
            tables: Vec::new(),
        }
    }

    /// Compiles the keys of the table at `at`, laid over `base`.
    pub(super) fn compile(
        loader: &mut Loader,
        gateway: &Gateway,
        at: &KeyPath,
        own: &PolicyConfig,
        base: &Self,
    ) -> Result<Arc<Self>, ConfigError> {
        let keys = own.over(&base.keys);
        let mut tables = vec![(at.clone(), own.written())];
        tables.extend(base.tables.iter().cloned());
        let mut policy = Self {
            errors: keys.errors.unwrap_or_default(),
            inherited_errors: base.errors,
            inherited_limits: base.keys.limits.clone(),
            tables,
            ..Self::empty()
        };

        if let Some(rule) = &keys.auth {
            policy.rule = policy.compile_rule(loader, &policy.key_path("auth"), rule, gateway)?;
            Authenticator::share_used_proofs(&policy.authenticators);
        }
        policy.withhold(gateway, keys.forward_credentials);
        policy.compile_answer(loader, gateway, &keys)?;
        policy.compile_limits(loader, gateway, &keys)?;
        policy.compile_browser_rules(loader, gateway, &keys)?;

        if let Some(config) = keys.validate.as_ref().and_then(ShortOrTable::table) {
            let at = policy.key_path("validate");
            policy.validator = Some(Validator::compile(loader, &at, config)?);
        }
        policy.error_overrides = ErrorOverrides::compile(
            loader,
            &policy.key_path("error_codes"),
            &keys.error_codes.clone().unwrap_or_default(),
            &gateway.authenticators,
        )?;
        policy.compile_headers(loader, gateway, &keys)?;
        policy.check_identity_token(loader, gateway.token_issuer.as_ref(), &keys)?;

        if let Some(rule) = keys.tenant_match.as_ref().and_then(ShortOrTable::table) {
            loader.ensure(
                !rule.value.is_empty() && rule.value.iter().all(Source::is_sent),
                &policy.key_path("tenant_match"),
                "`value` is where the request names a tenant, such as \"path:tenant\"",
            )?;
        }
        if let Some(timeout) = keys.timeout {
            loader.positive(&policy.key_path("timeout"), timeout)?;
        }

        policy.compile_path(loader, &keys)?;
        policy.keys = keys;
        Ok(Arc::new(policy))
    }

    /// `strip_prefix` and `rewrite`.
    fn compile_path(&mut self, loader: &Loader, keys: &PolicyConfig) -> Result<(), ConfigError> {
        let prefix = keys.strip_prefix.as_deref().unwrap_or_default();
        self.strip_segments = path::segments(prefix).count();

        let Some(text) = &keys.rewrite else {
            return Ok(());
        };
        let at = self.key_path("rewrite");
        if keys.strip_prefix.is_some() {
            return Err(loader
                .error(
                    &at,
                    "`rewrite` and `strip_prefix` both say what path to forward",
                )
                .help("keep `rewrite`, and leave the prefix out of it"));
        }
        self.rewrite = Some(Rewrite::compile(loader, &at, text)?);
        Ok(())
    }

    /// `upstream` and `respond`.
    fn compile_answer(
        &mut self,
        loader: &mut Loader,
        gateway: &Gateway,
        keys: &PolicyConfig,
    ) -> Result<(), ConfigError> {
        match (&keys.upstream, &keys.respond) {
            (None, None) => {}
            (Some(config), None) => {
                let at = self.key_path("upstream");
                self.upstream = Some(UpstreamChoice::compile(
                    loader,
                    &at,
                    config,
                    &gateway.upstreams,
                )?);
            }
            (None, Some(config)) => {
                let at = self.key_path("respond");
                self.fixed_response = Some(fixed_response::compile(loader, &at, config)?);
            }
            (Some(_), Some(_)) => {
                return Err(loader
                    .error(
                        &self.key_path("respond"),
                        "`respond` answers in place of `upstream`",
                    )
                    .help("keep one of the two in this table"));
            }
        }
        Ok(())
    }

    fn compile_limits(
        &mut self,
        loader: &Loader,
        gateway: &Gateway,
        keys: &PolicyConfig,
    ) -> Result<(), ConfigError> {
        let at = self.key_path("limits");
        let mut limits: Vec<Arc<Limit>> = Vec::new();

        let names = keys.limits.as_deref().unwrap_or_default().iter();
        let found = names.map(|name| loader.find(&at, "limit", name, &gateway.limits));
        for limit in ConfigError::gather(found)? {
            let name = &limit.name;
            let is_new = !limits.iter().any(|known| known.name == limit.name);
            loader.ensure(is_new, &at, format!("`{name}` is listed twice"))?;

            limits.push(limit.clone());
        }

        self.check_cost(loader, gateway, keys, &limits)?;
        self.charging = Charging::of(&limits).map_err(|error| loader.error(&at, error))?;

        // A limit that reads the body comes after those that can refuse without it.
        limits.sort_by_key(|limit| {
            let mut sources = limit.config.by.iter();
            let reads_body = sources.any(|source| matches!(source, Source::Body(_)));
            (reads_body, limit.breadth())
        });
        (self.late_limits, self.early_limits) =
            limits.into_iter().partition(|limit| limit.needs_identity());
        Ok(())
    }

    /// `cors` and `csrf`.
    fn compile_browser_rules(
        &mut self,
        loader: &mut Loader,
        gateway: &Gateway,
        keys: &PolicyConfig,
    ) -> Result<(), ConfigError> {
        if let Some(cors) = keys.cors.as_ref().and_then(ShortOrTable::table) {
            let mut exposed = Vec::new();
            if self.errors.format == Format::Stack {
                exposed.extend(STACK_HEADERS.iter().map(HeaderName::as_str));
            }
            exposed.push(gateway.config.headers.request_id.0.as_str());
            self.cors = Some(Cors::compile(
                loader,
                &self.key_path("cors"),
                cors,
                &exposed,
            )?);
        }

        if let Some(csrf) = &keys.csrf {
            self.csrf = Csrf::compile(loader, &self.key_path("csrf"), csrf)?;
        }
        Ok(())
    }

    /// The headers that the policy adds or removes, in both directions.
    fn compile_headers(
        &mut self,
        loader: &mut Loader,
        gateway: &Gateway,
        keys: &PolicyConfig,
    ) -> Result<(), ConfigError> {
        self.hsts = match &keys.hsts {
            None | Some(Hsts::On(false)) => None,
            Some(Hsts::On(true)) => Some(HeaderValue::from_static(DEFAULT_HSTS)),
            Some(Hsts::Value(value)) => {
                let value = ShortOrTable::Short(value.clone());
                Some(loader.header_value(&self.key_path("hsts"), &value)?)
            }
        };

        let owned = &gateway.config.headers;
        let at = self.key_path("request_headers");
        self.request_edits = Edits::compile(loader, &at, keys.request_headers.as_ref(), owned)?;
        let at = self.key_path("response_headers");
        self.response_edits = Edits::compile(loader, &at, keys.response_headers.as_ref(), owned)?;

        for name in keys.forward_headers.iter().flat_map(BTreeMap::keys) {
            ensure_free(loader, &self.key_path("forward_headers"), &name.0, owned)?;
        }
        Ok(())
    }

    fn compile_rule(
        &mut self,
        loader: &Loader,
        at: &KeyPath,
        rule: &AuthRule,
        gateway: &Gateway,
    ) -> Result<Rule, ConfigError> {
        match rule {
            AuthRule::Anonymous => Ok(Rule::Anonymous),
            AuthRule::Named(name) => {
                let authenticator =
                    loader.find(at, "authenticator", name, &gateway.authenticators)?;
                self.authenticators.push(authenticator.clone());
                self.challenges.offer(authenticator);
                Ok(Rule::One(authenticator.clone()))
            }
            AuthRule::Any(members) | AuthRule::All(members) => {
                loader.ensure(
                    !members.is_empty(),
                    at,
                    "an empty list names nobody; write \"none\" to admit anonymous callers",
                )?;
                let compile = |member| self.compile_rule(loader, at, member, gateway);
                let mut rules = ConfigError::gather(members.iter().map(compile))?;
                Ok(match rule {
                    _ if rules.len() == 1 => rules.swap_remove(0),
                    AuthRule::Any(_) => Rule::Any(rules),
                    _ => Rule::All(rules),
                })
            }
        }
    }

    /// A header or a cookie that exists only to carry a credential is withheld on every route, listed there
    /// or not.
    fn withhold(&mut self, gateway: &Gateway, forward: Option<bool>) {
        for authenticator in gateway.authenticators.values() {
            let listed = self
                .authenticators
                .iter()
                .any(|listed| listed.name == authenticator.name);
            let forwarded = match forward {
                Some(true) => true,
                Some(false) if listed => false,
                _ => authenticator.method.forwards_credentials(),
            };
            if forwarded {
                continue;
            }

            for source in authenticator.method.sources() {
                let dedicated = match source {
                    Source::Header(_) => !source.is_authorization(),
                    Source::Cookie(_) => authenticator.method.owns_cookies(),
                    _ => false,
                };
                if listed || dedicated {
                    self.withheld.push((authenticator.clone(), source.clone()));
                }
            }
        }
    }

    /// Where the nearest setting of a policy key is written.
    pub fn at(&self, key: &str) -> Option<KeyPath> {
        let mut tables = self.tables.iter();
        let (table, _) = tables.find(|(_, written)| written.contains(&key))?;
        Some(table.key(key))
    }

    /// Where an error in a policy key is reported.
    pub(super) fn key_path(&self, key: &str) -> KeyPath {
        self.at(key).unwrap_or_default()
    }

    /// Whether the nearest setting of a policy key hides another.
    pub fn overrides(&self, key: &str) -> bool {
        self.tables
            .iter()
            .filter(|(_, written)| written.contains(&key))
            .count()
            > 1
    }

    /// The sources that `forward_headers` reads.
    pub(super) fn forwarded_sources(&self) -> impl Iterator<Item = &Source> {
        let mapped = self.keys.forward_headers.iter().flat_map(BTreeMap::values);
        mapped.flat_map(|sources| sources.iter())
    }

    /// The first key that demands something of the caller's identity, if any does.
    pub fn first_demand(&self) -> Option<&'static str> {
        let keys = &self.keys;
        for (key, list) in [
            ("roles", &keys.roles),
            ("scopes", &keys.scopes),
            ("tenants", &keys.tenants),
        ] {
            if list.as_ref().is_some_and(|list| !list.is_empty()) {
                return Some(key);
            }
        }

        let tenant_match = keys.tenant_match.as_ref().and_then(ShortOrTable::table);
        tenant_match.map(|_| "tenant_match")
    }

    pub(super) fn maps_redirects(&self) -> bool {
        self.keys.map_redirects == Some(true)
    }

    /// The document of `validate.openapi`.
    pub fn api(&self) -> Option<Arc<Api>> {
        self.validator.as_ref()?.api()
    }

    pub fn is_shadow(&self) -> bool {
        self.keys.shadow == Some(true)
    }

    /// A backend's limit headers that give way to the gateway's, since each holds one value.
    /// `RateLimit` and `RateLimit-Policy` are lists, with room for both.
    pub(super) fn replaced_limit_headers(&self) -> &'static [HeaderName] {
        match self.keys.limit_headers.unwrap_or_default().style {
            LimitStyle::XRatelimit | LimitStyle::Both => &LIMIT_HEADERS[2..],
            LimitStyle::Ratelimit | LimitStyle::None => &[],
        }
    }
}
