//! A route, and its policy keys compiled into what a request needs.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::{HeaderName, HeaderValue};

use super::authenticate::Rule;
use super::cors::Cors;
use super::csrf::Csrf;
use super::gateway::Gateway;
use super::respond::STACK_HEADERS;
use super::throttle::LIMIT_HEADERS;
use super::validate::Validator;
use crate::auth::Authenticator;
use crate::config::route::{
    self, AuthRule, Errors, Format, HeaderEdits, Hsts, LimitStyle, PolicyConfig,
};
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable, Source, join, unknown};
use crate::envelope::ErrorOverrides;
use crate::limit::{Kind, Limit};
use crate::observe::RouteMetrics;
use crate::request::pattern::{self, Pattern, Segment};
use crate::request::{is_per_hop, reads_as};
use crate::upstream::Upstream;

pub struct Route {
    pub name: String,
    pub pattern: Pattern,
    /// Empty for any. A wildcard starts with "*.".
    pub hosts: Vec<String>,
    /// Shared by the routes that set no key of their own.
    pub policy: Arc<Policy>,
    pub metrics: RouteMetrics,
    pub at: KeyPath,
}

pub struct Policy {
    /// The route's, then its policy's, then the defaults.
    pub keys: PolicyConfig,
    /// Every authenticator that `auth` names.
    pub authenticators: Vec<Arc<Authenticator>>,
    pub early_limits: Vec<Arc<Limit>>,
    pub late_limits: Vec<Arc<Limit>>,
    pub cors: Option<Cors>,
    pub csrf: Option<Csrf>,
    pub validator: Option<Validator>,
    pub errors: Errors,
    pub(super) rule: Rule,
    pub(super) error_overrides: ErrorOverrides,
    pub(super) schemes: Vec<&'static str>,
    pub(super) hsts: Option<HeaderValue>,
    pub(super) request_edits: Edits,
    pub(super) response_edits: Edits,
    /// The credentials that are not forwarded, each with its authenticator.
    pub(super) withheld: Vec<(Arc<Authenticator>, Source)>,
    pub(super) strip_segments: usize,
    upstream: Option<Arc<Upstream>>,
    by_tenant: BTreeMap<String, Arc<Upstream>>,
    /// The tables that the keys came from, nearest first, with the keys that each sets.
    tables: Vec<(KeyPath, Vec<&'static str>)>,
}

#[derive(Default)]
pub struct Edits {
    pub set: Vec<(HeaderName, HeaderValue)>,
    remove: Vec<HeaderName>,
}

impl Route {
    pub(super) fn compile(
        loader: &Loader,
        at: KeyPath,
        config: &route::Route,
        policy: Arc<Policy>,
    ) -> Result<Self, ConfigError> {
        let pattern: Pattern = config
            .pattern
            .parse()
            .map_err(|cause| loader.error(&at.key("match"), cause))?;
        let hosts = config
            .host
            .iter()
            .map(|host| pattern::host(host))
            .collect::<Result<Vec<_>, _>>()
            .map_err(|cause| loader.error(&at.key("host"), cause))?;
        let keys = &policy.keys;
        if keys.auth.is_none() {
            return Err(loader
                .error(&at, "this route has no `auth`")
                .help("name an authenticator, or write auth = \"none\" to make it public"));
        }
        if keys.upstream.is_none() {
            return Err(loader
                .error(&at, "this route has no `upstream`")
                .help("set one here, in its policy or in [defaults]"));
        }
        let tenant_match = keys.tenant_match.as_ref().and_then(ShortOrTable::table);
        let demands = [
            ("roles", &keys.roles),
            ("scopes", &keys.scopes),
            ("tenants", &keys.tenants),
        ]
        .map(|(key, list)| (key, list.as_ref().is_some_and(|list| !list.is_empty())));
        for (key, demanded) in demands
            .into_iter()
            .chain([("tenant_match", tenant_match.is_some())])
        {
            let message = format!(
                "`{key}` needs an identity, but the route \"{pattern}\" has auth = \"none\""
            );
            loader.ensure(
                !demanded || !policy.authenticators.is_empty(),
                &policy.at(key).unwrap_or_default(),
                message,
            )?;
        }
        for source in tenant_match.iter().flat_map(|rule| rule.value.iter()) {
            if let Source::Path(name) = source
                && !pattern.params().any(|param| param == name)
            {
                return Err(loader.error(
                    &at.key("match"),
                    format!(
                        "tenant_match reads an {}",
                        unknown("path parameter", name, pattern.params())
                    ),
                ));
            }
        }
        if let Some(prefix) = keys
            .strip_prefix
            .as_ref()
            .filter(|_| policy.strip_segments > 0)
        {
            let prefix = prefix
                .parse::<Pattern>()
                .map(|prefix| prefix.segments)
                .unwrap_or_default();
            let starts = !prefix.is_empty()
                && pattern.segments.starts_with(&prefix)
                && !matches!(prefix.last(), Some(Segment::Rest(_)));
            loader.ensure(
                starts,
                &policy.at("strip_prefix").unwrap_or_default(),
                format!("\"{pattern}\" does not start with this prefix"),
            )?;
        }
        let name = config.name.clone().unwrap_or_else(|| {
            if hosts.is_empty() {
                pattern.to_string()
            } else {
                format!("{pattern} @{}", join(&hosts, ","))
            }
        });
        Ok(Self {
            name,
            pattern,
            hosts,
            policy,
            metrics: RouteMetrics::default(),
            at,
        })
    }
}

impl Policy {
    /// A policy with no keys, which admits nobody.
    pub(super) fn empty() -> Self {
        Self {
            keys: PolicyConfig::default(),
            authenticators: Vec::new(),
            early_limits: Vec::new(),
            late_limits: Vec::new(),
            cors: None,
            csrf: None,
            validator: None,
            errors: Errors::default(),
            rule: Rule::Any(Vec::new()),
            error_overrides: ErrorOverrides::default(),
            schemes: Vec::new(),
            hsts: None,
            request_edits: Edits::default(),
            response_edits: Edits::default(),
            withheld: Vec::new(),
            strip_segments: 0,
            upstream: None,
            by_tenant: BTreeMap::new(),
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
        let tables: Vec<_> = [(at.clone(), own.written())]
            .into_iter()
            .chain(base.tables.iter().cloned())
            .collect();
        let at = |key| locate(&tables, key).unwrap_or_default();
        let mut policy = Self {
            errors: keys.errors.unwrap_or_default(),
            ..Self::empty()
        };

        if let Some(rule) = &keys.auth {
            policy.rule = policy.compile_rule(loader, &at("auth"), rule, gateway)?;
        }
        policy.withhold(gateway, keys.forward_credentials);
        if let Some(choice) = &keys.upstream {
            let find = |name: &String| {
                loader
                    .find(&at("upstream"), "upstream", name, &gateway.upstreams)
                    .cloned()
            };
            match choice {
                ShortOrTable::Short(name) => policy.upstream = Some(find(name)?),
                ShortOrTable::Table(table) => {
                    policy.upstream = table.default.as_ref().map(find).transpose()?;
                    policy.by_tenant = table
                        .by_tenant
                        .iter()
                        .map(|(tenant, name)| Ok((tenant.clone(), find(name)?)))
                        .collect::<Result<_, ConfigError>>()?;
                }
            }
        }
        let mut limits: Vec<Arc<Limit>> = Vec::new();
        for name in keys.limits.as_deref().unwrap_or_default() {
            let limit = loader.find(&at("limits"), "limit", name, &gateway.limits)?;
            loader.ensure(
                !limits.iter().any(|known| known.name == limit.name),
                &at("limits"),
                format!("`{name}` is listed twice"),
            )?;
            let affordable = limit.allowances().all(|allowance| {
                matches!(allowance.kind, Kind::Concurrent { .. })
                    || keys
                        .cost
                        .is_none_or(|cost| cost.get() <= allowance.capacity())
            });
            loader.ensure(
                affordable,
                &at("cost"),
                format!("this cost is more than `{name}` ever allows at once"),
            )?;
            limits.push(limit.clone());
        }
        // A limit that reads the body comes after those that can refuse without it.
        limits.sort_by_key(|limit| {
            (
                limit
                    .config
                    .by
                    .iter()
                    .any(|source| matches!(source, Source::Body(_))),
                limit.breadth(),
            )
        });
        (policy.late_limits, policy.early_limits) =
            limits.into_iter().partition(|limit| limit.needs_identity());

        if let Some(cors) = keys.cors.as_ref().and_then(ShortOrTable::table) {
            let stack = STACK_HEADERS
                .iter()
                .filter(|_| policy.errors.format == Format::Stack);
            let own: Vec<_> = stack
                .chain([&gateway.config.headers.request_id.0])
                .map(HeaderName::as_str)
                .collect();
            policy.cors = Some(Cors::compile(loader, &at("cors"), cors, &own)?);
        }
        policy.csrf = keys
            .csrf
            .as_ref()
            .map(|csrf| Csrf::compile(loader, &at("csrf"), csrf))
            .transpose()?
            .flatten();
        policy.validator = keys
            .validate
            .as_ref()
            .and_then(ShortOrTable::table)
            .map(|config| Validator::compile(loader, &at("validate"), config))
            .transpose()?;
        policy.error_overrides = ErrorOverrides::compile(
            loader,
            &at("error_codes"),
            &keys.error_codes.clone().unwrap_or_default(),
            &gateway.authenticators,
        )?;
        policy.hsts = match &keys.hsts {
            None | Some(Hsts::On(false)) => None,
            Some(Hsts::On(true)) => Some(HeaderValue::from_static(
                "max-age=31536000; includeSubDomains",
            )),
            Some(Hsts::Value(value)) => {
                Some(loader.header_value(&at("hsts"), &ShortOrTable::Short(value.clone()))?)
            }
        };
        policy.request_edits = Edits::compile(
            loader,
            &at("request_headers"),
            keys.request_headers.as_ref(),
            gateway,
        )?;
        policy.response_edits = Edits::compile(
            loader,
            &at("response_headers"),
            keys.response_headers.as_ref(),
            gateway,
        )?;
        for name in keys.forward_headers.iter().flat_map(BTreeMap::keys) {
            ensure_free(loader, &at("forward_headers"), &name.0, gateway)?;
        }
        if let Some(rule) = keys.tenant_match.as_ref().and_then(ShortOrTable::table) {
            loader.ensure(
                !rule.value.is_empty() && rule.value.iter().all(Source::is_sent),
                &at("tenant_match"),
                "`value` is where the request names a tenant, such as \"path:tenant\"",
            )?;
        }
        policy.strip_segments =
            crate::request::path::segments(keys.strip_prefix.as_deref().unwrap_or_default())
                .count();
        keys.timeout
            .map(|timeout| loader.positive(&at("timeout"), timeout))
            .transpose()?;
        Ok(Arc::new(Self {
            keys,
            tables,
            ..policy
        }))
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
                if !self.schemes.contains(&authenticator.method.challenge()) {
                    self.schemes.push(authenticator.method.challenge());
                }
                Ok(Rule::One(authenticator.clone()))
            }
            AuthRule::Any(members) | AuthRule::All(members) => {
                loader.ensure(
                    !members.is_empty(),
                    at,
                    "an empty list names nobody; write \"none\" to admit anonymous callers",
                )?;
                let mut rules = members
                    .iter()
                    .map(|member| self.compile_rule(loader, at, member, gateway))
                    .collect::<Result<Vec<_>, _>>()?;
                Ok(match rule {
                    _ if rules.len() == 1 => rules.swap_remove(0),
                    AuthRule::Any(_) => Rule::Any(rules),
                    _ => Rule::All(rules),
                })
            }
        }
    }

    /// A header that exists only to carry a credential is withheld on every route, listed there or not.
    fn withhold(&mut self, gateway: &Gateway, forward: Option<bool>) {
        for authenticator in gateway.authenticators.values() {
            let listed = self
                .authenticators
                .iter()
                .any(|listed| listed.name == authenticator.name);
            let forwarded = forward
                .filter(|forward| listed || *forward)
                .unwrap_or(authenticator.method.forwards_credentials());
            let dedicated =
                |source: &Source| matches!(source, Source::Header(_)) && !source.is_authorization();
            let sources = authenticator
                .method
                .sources()
                .iter()
                .filter(|source| !forwarded && (listed || dedicated(source)));
            self.withheld
                .extend(sources.map(|source| (authenticator.clone(), source.clone())));
        }
    }

    /// Where the nearest setting of a policy key is written.
    pub fn at(&self, key: &str) -> Option<KeyPath> {
        locate(&self.tables, key)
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

    pub fn is_shadow(&self) -> bool {
        self.keys.shadow == Some(true)
    }

    pub(super) fn upstream_for(&self, tenant: Option<&str>) -> Option<&Upstream> {
        tenant
            .and_then(|tenant| self.by_tenant.get(tenant))
            .or(self.upstream.as_ref())
            .map(|upstream| &**upstream)
    }

    /// The names of the limit headers that this policy sends.
    pub(super) fn limit_headers(&self) -> &'static [HeaderName] {
        match self.keys.limit_headers.unwrap_or_default().style {
            LimitStyle::Ratelimit => &LIMIT_HEADERS[..2],
            LimitStyle::XRatelimit => &LIMIT_HEADERS[2..],
            LimitStyle::Both => &LIMIT_HEADERS,
            LimitStyle::None => &[],
        }
    }
}

fn locate(tables: &[(KeyPath, Vec<&'static str>)], key: &str) -> Option<KeyPath> {
    tables
        .iter()
        .find(|(_, written)| written.contains(&key))
        .map(|(at, _)| at.key(key))
}

fn ensure_free(
    loader: &Loader,
    at: &KeyPath,
    name: &HeaderName,
    gateway: &Gateway,
) -> Result<(), ConfigError> {
    let taken =
        is_per_hop(name.as_str()) || name == "host" || gateway.config.headers.all().contains(&name);
    loader.ensure(
        !taken,
        at,
        format!("the gateway sets `{name}` itself; see [headers], and an upstream's `host`"),
    )
}

impl Edits {
    fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: Option<&HeaderEdits>,
        gateway: &Gateway,
    ) -> Result<Self, ConfigError> {
        let Some(config) = config else {
            return Ok(Self::default());
        };
        let mut edits = Self {
            set: Vec::new(),
            remove: config.remove.iter().map(|name| name.0.clone()).collect(),
        };
        for (name, value) in &config.set {
            ensure_free(loader, at, &name.0, gateway)?;
            edits
                .set
                .push((name.0.clone(), loader.header_value(at, value)?));
        }
        Ok(edits)
    }

    pub fn touches(&self, name: &HeaderName) -> bool {
        self.remove
            .iter()
            .chain(self.set.iter().map(|(name, _)| name))
            .any(|edited| reads_as(name.as_str(), edited.as_str()))
    }
}
