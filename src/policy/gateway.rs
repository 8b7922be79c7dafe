//! Everything that requests need, compiled from the config into one snapshot. A request takes the
//! snapshot once, and a reload swaps it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use foldhash::HashSet;
use http::{HeaderName, Method};

use super::authorise::Roles;
use super::route::{Policy, Route};
use super::router::Router;
use crate::auth::{AuthConfig, Authenticator, KeySet};
use crate::config::route::PolicyConfig;
use crate::config::server::Headers;
use crate::config::{
    Config, ConfigError, Document, Files, KeyPath, LoadMode, Loader, ReloadCache, Resources, Source,
};
use crate::envelope::Refusal;
use crate::limit::Limit;
use crate::observe::RouteMetrics;
use crate::outbound::{Store, Stores};
use crate::request::is_per_hop;
use crate::tls;
use crate::upstream::Upstream;

/// `gateway.toml`, with the authenticators of every type.
pub type GatewayConfig = Config<AuthConfig>;

/// One config, compiled and ready to serve.
pub struct Gateway {
    pub document: Arc<Document>,
    /// As written, but for `route`, which has become [`Self::routes`].
    pub config: GatewayConfig,
    pub routes: Vec<Route>,
    /// For requests that match no route.
    pub defaults: Arc<Policy>,
    pub unmatched: RouteMetrics,
    pub authenticators: BTreeMap<String, Arc<Authenticator>>,
    pub roles: Roles,
    pub limits: BTreeMap<String, Arc<Limit>>,
    pub upstreams: BTreeMap<String, Arc<Upstream>>,
    pub stores: Stores,
    /// For each listener.
    pub tls: Vec<Option<Arc<tls::Acceptor>>>,
    /// The `[policy.NAME]` of each route that has one.
    pub policies_used: Vec<String>,
    pub resources: Resources,
    /// The names, with `-` for all punctuation, that no client can send on any route.
    pub(super) owned_headers: HashSet<String>,
    /// The headers that some check reads.
    pub(super) read_headers: Vec<HeaderName>,
    router: Router,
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
        let document = Arc::new(Document::new(path, files.text(path)?));
        let mut config = GatewayConfig::parse(&document)?;
        let mut owned_loader = Loader::new(&document, mode, files, previous);
        let loader = &mut owned_loader;
        check_server(loader, &config)?;
        let routes = std::mem::take(&mut config.route).0;

        let stores = sections(loader, "store", &config.store, Store::compile)?;
        let authenticators = sections(loader, "auth", &config.auth, |loader, at, name, auth| {
            Authenticator::compile(loader, at, name, auth, &stores, &config.listener)
        })?;
        let client_cas: Vec<_> = authenticators
            .values()
            .flat_map(|auth| auth.facts.client_cas.clone())
            .collect();
        let mut gateway = Self {
            limits: sections(loader, "limit", &config.limit, |loader, at, name, limit| {
                Limit::compile(loader, at, name, limit, &stores, &authenticators)
            })?,
            upstreams: sections(loader, "upstream", &config.upstream, Upstream::compile)?,
            roles: Roles::compile(loader, &config.role)?,
            tls: tls::acceptors(loader, &config.listener, &client_cas)?,
            document: document.clone(),
            config,
            routes: Vec::new(),
            defaults: Arc::new(Policy::empty()),
            unmatched: RouteMetrics::default(),
            authenticators,
            stores,
            policies_used: routes
                .iter()
                .filter_map(|route| route.policy.clone())
                .collect(),
            resources: Resources::default(),
            owned_headers: HashSet::default(),
            read_headers: Vec::new(),
            router: Router::default(),
        };
        gateway.defaults = Policy::compile(
            loader,
            &gateway,
            &KeyPath::top("defaults"),
            &gateway.config.defaults,
            &gateway.defaults,
        )?;
        let policies = sections(
            loader,
            "policy",
            &gateway.config.policy,
            |loader, at, _, keys| Policy::compile(loader, &gateway, at, keys, &gateway.defaults),
        )?;
        let mut names = HashSet::default();
        for (index, mut route) in routes.into_iter().enumerate() {
            let at = KeyPath::top("route").key(index);
            let base = route
                .policy
                .as_ref()
                .map_or(Ok(&gateway.defaults), |name| {
                    loader.find(&at.key("policy"), "policy", name, &policies)
                })?;
            let own = route.take_keys();
            let policy = if own == PolicyConfig::default() {
                base.clone()
            } else {
                Policy::compile(loader, &gateway, &at, &own, base)?
            };
            gateway
                .routes
                .push(Route::compile(loader, at.clone(), &route, policy)?);
            if let Err(other) = gateway.router.add(&gateway.routes) {
                let (other, line) = (
                    &gateway.routes[other],
                    document.line(&gateway.routes[other].at).unwrap_or_default(),
                );
                let fault = loader.error(
                    &at.key("match"),
                    format!("this route ties with \"{}\" on line {line}", other.name),
                );
                return Err(fault.help(
                    "give them different methods, hosts or paths; letter case does not count",
                ));
            }
            loader.ensure(
                names.insert(gateway.routes[index].name.clone()),
                &at.key("name"),
                "another route has this name",
            )?;
        }
        gateway.index_headers();
        gateway.resources = owned_loader.finish();
        Ok(gateway)
    }

    /// `host` is in lower case, with no port.
    pub fn find(&self, host: &str, method: &Method, path: &str) -> Result<Option<&Route>, Refusal> {
        self.router.find(&self.routes, host, method, path)
    }

    /// Every route that matches the host and the path, whatever its methods, most specific first.
    pub fn candidates(&self, host: &str, path: &str) -> Vec<&Route> {
        self.router.candidates(&self.routes, host, path)
    }

    pub fn key_sets(&self) -> impl Iterator<Item = (&String, &Arc<KeySet>)> {
        self.authenticators
            .iter()
            .filter_map(|(name, auth)| Some((name, auth.facts.key_set.as_ref()?)))
    }

    /// The default names stay owned when others are configured, since a backend may still trust them.
    fn index_headers(&mut self) {
        let all_keys = || self.routes.iter().map(|route| &route.policy.keys);
        let (defaults, mapped) = (
            Headers::default(),
            all_keys().flat_map(|keys| keys.forward_headers.iter().flat_map(BTreeMap::keys)),
        );
        let owned = defaults
            .all()
            .into_iter()
            .chain(self.config.headers.all())
            .chain(mapped.map(|name| &name.0));
        self.owned_headers = owned
            .map(|name| {
                name.as_str()
                    .replace(|c: char| !c.is_ascii_alphanumeric(), "-")
            })
            .collect();

        let named = all_keys()
            .filter_map(|keys| keys.tenant_match.as_ref()?.table())
            .flat_map(|rule| rule.value.iter());
        let credentials = self.authenticators.values().flat_map(|auth| {
            auth.method
                .sources()
                .iter()
                .chain(auth.config.common().tenant_match)
        });
        let read = named
            .chain(credentials)
            .chain(
                self.limits
                    .values()
                    .flat_map(|limit| limit.config.by.iter()),
            )
            .filter_map(|source| match source {
                Source::Header(name) => Some(name.clone()),
                _ => None,
            });
        let validators = self
            .routes
            .iter()
            .filter_map(|route| route.policy.validator.as_ref());
        self.read_headers = read
            .chain(validators.flat_map(|validator| validator.headers()))
            .chain([http::header::CONTENT_TYPE, http::header::CONTENT_ENCODING])
            .collect::<HashSet<_>>()
            .into_iter()
            .collect();
    }
}

/// Compiles each `[kind.NAME]`. Names go into headers and store keys, so they are kept plain.
fn sections<C, T>(
    loader: &mut Loader,
    kind: &str,
    all: &BTreeMap<String, C>,
    mut compile: impl FnMut(&mut Loader, &KeyPath, &str, &C) -> Result<T, ConfigError>,
) -> Result<BTreeMap<String, T>, ConfigError> {
    let mut compiled = BTreeMap::new();
    for (name, config) in all {
        let at = KeyPath::top(kind).key(name);
        let plain = (1..=64).contains(&name.len())
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        loader.ensure(
            plain && name != "none",
            &at,
            "a name is up to 64 letters, digits, `-`, `_` and `.`, and is not \"none\"",
        )?;
        compiled.insert(name.clone(), compile(loader, &at, name, config)?);
    }
    Ok(compiled)
}

fn check_server(loader: &Loader, config: &GatewayConfig) -> Result<(), ConfigError> {
    if config.listener.is_empty() {
        return Err(loader
            .error(&KeyPath::top("listener"), "there is no listener")
            .help("add [[listener]] with address = \"127.0.0.1:8080\""));
    }
    let (server, at) = (&config.server, KeyPath::top("server"));
    loader.ensure(
        (1 << 10..=512 << 10).contains(&server.max_head.0),
        &at.key("max_head"),
        "`max_head` is from 1KiB to 512KiB",
    )?;
    loader.ensure(
        server.threads.is_none_or(|threads| threads.get() <= 1024),
        &at.key("threads"),
        "`threads` is at most 1024",
    )?;
    let timeouts = [
        ("handshake", server.handshake_timeout),
        ("head", server.head_timeout),
        ("body", server.body_timeout),
        ("idle", server.idle_timeout),
        ("stream", server.stream_timeout),
    ];
    for (key, span) in timeouts {
        loader.positive(&at.key(format!("{key}_timeout")), span)?;
    }
    for (index, listener) in config.listener.iter().enumerate() {
        let at = KeyPath::top("listener").key(index);
        let mut earlier = config.listener[..index]
            .iter()
            .map(|other| other.address)
            .chain([server.admin]);
        loader.ensure(
            listener.address.port() == 0 || !earlier.any(|other| other == listener.address),
            &at.key("address"),
            "this address is used twice",
        )?;
        loader.ensure(
            !listener.proxy_protocol || !server.trusted_proxies.is_empty(),
            &at.key("proxy_protocol"),
            "the PROXY protocol needs `server.trusted_proxies`",
        )?;
    }
    let names = config.headers.all();
    if let Some(name) = names
        .iter()
        .find(|name| is_per_hop(name.as_str()) || ["host", "cookie"].contains(&name.as_str()))
    {
        return Err(loader.error(
            &KeyPath::top("headers"),
            format!("`{name}` is part of HTTP itself; choose another name"),
        ));
    }
    if let Some(file) = config.log.audit.as_ref().filter(|_| !loader.is_offline()) {
        let folder = loader.path(file).with_file_name(".");
        loader.ensure(
            folder.is_dir(),
            &KeyPath::top("log").key("audit"),
            "the audit file's folder does not exist",
        )?;
    }
    loader.ensure(
        names.iter().collect::<HashSet<_>>().len() == names.len(),
        &KeyPath::top("headers"),
        "two of these headers have the same name",
    )
}
