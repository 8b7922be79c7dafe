//! Everything that requests need, compiled from the config into one snapshot. A request takes the
//! snapshot once, and a reload swaps it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use foldhash::HashSet;
use http::HeaderName;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::compiled::Policy;
use super::endpoints::Endpoints;
use super::identity_token::{IDENTITY_TOKEN, TokenIssuer};
use super::roles::Roles;
use super::routes::Routes;
use super::server_settings;
use crate::acme::Acme;
use crate::auth::{AuthConfig, Authenticator, KeySet};
use crate::config::server::Headers;
use crate::config::{
    Config, ConfigError, Document, Files, KeyPath, LoadMode, Loader, ReloadCache, Resources,
    Source, Table,
};
use crate::limit::Limit;
use crate::observe::RouteMetrics;
use crate::otlp::Tracing;
use crate::outbound::{Store, Stores};
use crate::state::StateDir;
use crate::tls;
use crate::upstream::Upstream;
use crate::usage::Usage;

/// `gateway.toml`, with the authenticators of every type.
pub type GatewayConfig = Config<AuthConfig>;

/// One config, compiled and ready to serve.
pub struct Gateway {
    document: Table<Document>,
    /// As written, but for `route`, which has become [`Self::routes`].
    pub config: GatewayConfig,
    pub(super) routes: Table<Routes>,
    /// For requests that match no route.
    pub defaults: Arc<Policy>,
    pub unmatched: RouteMetrics,
    pub authenticators: BTreeMap<String, Arc<Authenticator>>,
    pub token_issuer: Option<TokenIssuer>,
    pub admin_token: Option<String>,
    pub roles: Roles,
    pub limits: BTreeMap<String, Arc<Limit>>,
    pub upstreams: BTreeMap<String, Arc<Upstream>>,
    pub stores: Stores,
    pub state: Option<Arc<StateDir>>,
    pub usage: Option<Usage>,
    pub tracing: Tracing,
    pub acme: Acme,
    /// For each listener.
    pub tls: Vec<Option<Arc<tls::Acceptor>>>,
    /// The `[policy.NAME]` of each route that has one.
    pub policies_used: BTreeSet<String>,
    pub resources: Resources,
    /// The names, with `-` for all punctuation, that no client can send on any route.
    pub(super) owned_headers: HashSet<String>,
    /// The headers that some check reads.
    pub(super) read_headers: Vec<HeaderName>,
    pub(super) endpoints: Endpoints,
}

impl Gateway {
    pub fn load(path: &Path, mode: LoadMode) -> Result<Self, ConfigError> {
        Self::reload(path, mode, &mut Files::default(), &ReloadCache::default())
    }

    /// Loads through `files`, carrying over whatever of `previous` has the same settings.
    pub fn reload(
        path: &Path,
        mode: LoadMode,
        files: &mut Files,
        previous: &ReloadCache,
    ) -> Result<Self, ConfigError> {
        let document = files.config(path)?;
        let mut loader = Loader::new(&document, mode, files, previous);
        let outcome = Self::compile(&mut loader, document.clone());
        let mut gateway = loader.mistakes.conclude(&document, outcome)?;

        gateway.owned_headers = gateway.list_owned_headers();
        gateway.read_headers = gateway.list_read_headers();
        gateway.resources = loader.finish();
        Ok(gateway)
    }

    /// A gateway that lacks whatever has gone into the loader's mistakes.
    fn compile(loader: &mut Loader, document: Arc<Document>) -> Result<Self, ConfigError> {
        let mut config = GatewayConfig::salvage(&document, &mut loader.mistakes)?;
        server_settings::check(loader, &config)?;
        let routes = std::mem::take(&mut config.route).0;

        let mut gateway = Self::without_routes(loader, document, config)?;
        let policies = gateway.compile_policies(loader)?;
        gateway.compile_routes(loader, routes, &policies)?;
        if let Err(error) = gateway.check_copied_headers(loader) {
            loader.mistakes.report(error)?;
        }
        if loader.mistakes.is_empty() {
            gateway.publish_resources(loader)?;
        }
        Ok(gateway)
    }

    /// Compiles the sections that policies refer to by name.
    fn without_routes(
        loader: &mut Loader,
        document: Arc<Document>,
        config: GatewayConfig,
    ) -> Result<Self, ConfigError> {
        let state = loader.attempt(&KeyPath::top("server").key("state_dir"), |loader| {
            StateDir::compile(loader, config.server.state_dir.as_deref())
        })?;
        let stores = sections(loader, "store", &config.store, Store::compile)?;
        let authenticators = sections(loader, "auth", &config.auth, |loader, at, name, auth| {
            Authenticator::compile(loader, at, name, auth, &stores, &config.listener)
        })?;
        for (at, _) in authenticators
            .values()
            .flat_map(|auth| &auth.facts.proxy_headers)
        {
            let message = "only a trusted proxy may send this header; add `server.trusted_proxies`";
            if config.server.trusted_proxies.is_empty() {
                loader.mistakes.report(loader.error(at, message))?;
            }
        }
        let client_cas: Vec<_> = authenticators
            .values()
            .flat_map(|auth| auth.facts.client_cas.clone())
            .collect();
        let acme = section(loader, "listener", |loader| {
            Acme::compile(loader, &config.listener)
        })?;

        Ok(Self {
            limits: sections(loader, "limit", &config.limit, |loader, at, name, limit| {
                Limit::compile(loader, at, name, limit, &stores, &authenticators)
            })?,
            usage: section(loader, "usage", |loader| {
                Usage::compile(loader, config.usage.as_ref(), &stores)
            })?,
            tracing: section(loader, "tracing", |loader| {
                Tracing::compile(loader, config.tracing.as_ref())
            })?,
            upstreams: sections(loader, "upstream", &config.upstream, Upstream::compile)?,
            endpoints: section(loader, "endpoints", |loader| {
                Endpoints::compile(loader, &authenticators)
            })?,
            token_issuer: match &config.identity_token {
                Some(table) => section(loader, "identity_token", |loader| {
                    TokenIssuer::compile(loader, table, &config.headers).map(Some)
                })?,
                None => None,
            },
            admin_token: section(loader, "server", |loader| {
                server_settings::admin_token(loader, &config.server)
            })?,
            roles: section(loader, "role", |loader| {
                Roles::compile(loader, &config.role)
            })?,
            tls: section(loader, "listener", |loader| {
                tls::acceptors(loader, &config.listener, &acme.listeners, &client_cas)
            })?,
            acme,
            document: loader.table(document),
            config,
            routes: Table::default(),
            defaults: Arc::new(Policy::empty()),
            unmatched: RouteMetrics::default(),
            authenticators,
            stores,
            state: state.flatten(),
            policies_used: BTreeSet::new(),
            resources: Resources::default(),
            owned_headers: HashSet::default(),
            read_headers: Vec::new(),
        })
    }

    /// The config as it is written. Empty once a replaced config has let go of its tables.
    pub fn document(&self) -> Arc<Document> {
        self.document.get_or_empty()
    }

    /// There are none once a replaced config has let go of its tables.
    pub fn routes(&self) -> Arc<Routes> {
        self.routes.get_or_empty()
    }

    pub fn key_sets(&self) -> impl Iterator<Item = (&String, &Arc<KeySet>)> {
        self.authenticators
            .iter()
            .filter_map(|(name, auth)| Some((name, auth.facts.key_set.as_ref()?)))
    }

    /// The default names stay owned when others are configured, since a backend may still trust
    /// them.
    fn list_owned_headers(&self) -> HashSet<String> {
        let defaults = Headers::default();
        let mut names = Vec::from_iter(defaults.all());
        names.extend(self.config.headers.all());
        if self.token_issuer.is_some() {
            names.push(&IDENTITY_TOKEN);
        }
        let routes = self.routes();
        for route in routes.iter() {
            if let Some(mapped) = &route.policy.keys.forward_headers {
                names.extend(mapped.keys().map(|name| &name.0));
            }
        }
        for auth in self.authenticators.values() {
            names.extend(auth.facts.proxy_headers.iter().map(|(_, name)| name));
        }

        let answered = self.list_answered_headers();
        names.extend(&answered);

        let is_punctuation = |c: char| !c.is_ascii_alphanumeric();
        names
            .iter()
            .map(|name| name.as_str().replace(is_punctuation, "-"))
            .collect()
    }

    fn list_read_headers(&self) -> Vec<HeaderName> {
        let mut names = HashSet::from_iter([CONTENT_TYPE, CONTENT_ENCODING]);
        let routes = self.routes();
        let mut sources: Vec<&Source> = Vec::new();

        for route in routes.iter() {
            let policy = &route.policy;
            if let Some(rule) = policy
                .keys
                .tenant_match
                .as_ref()
                .and_then(|form| form.table())
            {
                sources.extend(rule.value.iter());
            }
            if let Some(validator) = &policy.validator {
                names.extend(validator.headers());
            }
        }
        for auth in self.authenticators.values() {
            sources.extend(auth.method.sources());
            sources.extend(auth.method.compared_sources());
            sources.extend(auth.config.common().tenant_match);
        }
        for limit in self.limits.values() {
            sources.extend(limit.config.by.iter());
        }

        for source in sources {
            match source {
                Source::Header(name) => names.insert(name.clone()),
                Source::Subprotocol(_) => names.insert(http::header::SEC_WEBSOCKET_PROTOCOL),
                _ => continue,
            };
        }
        names.into_iter().collect()
    }
}

/// Compiles one table, or else notes its mistake and stands in for it.
fn section<T: Default>(
    loader: &mut Loader,
    table: &str,
    compile: impl FnOnce(&mut Loader) -> Result<T, ConfigError>,
) -> Result<T, ConfigError> {
    let compiled = loader.attempt(&KeyPath::top(table), compile)?;
    Ok(compiled.unwrap_or_default())
}

/// Compiles each `[kind.NAME]`. Names go into headers and store keys, so they are kept plain.
pub(super) fn sections<C, T>(
    loader: &mut Loader,
    kind: &str,
    all: &BTreeMap<String, C>,
    mut compile: impl FnMut(&mut Loader, &KeyPath, &str, &C) -> Result<T, ConfigError>,
) -> Result<BTreeMap<String, T>, ConfigError> {
    let mut compiled = BTreeMap::new();
    for (name, config) in all {
        let at = KeyPath::top(kind).key(name);
        loader.ensure_room(&at, 0)?;
        let plain = (1..=64).contains(&name.len())
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let section = loader.attempt(&at, |loader| {
            loader.ensure(
                plain && name != "none",
                &at,
                "a name is up to 64 letters, digits, `-`, `_` and `.`, and is not \"none\"",
            )?;
            compile(loader, &at, name, config)
        })?;
        compiled.extend(section.map(|section| (name.clone(), section)));
    }
    Ok(compiled)
}
