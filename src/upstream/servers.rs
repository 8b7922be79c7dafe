//! A backend's servers: their addresses, their health, and which one gets a request.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use prometheus::{Histogram, IntCounter};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;

use crate::base::clock;
use crate::config::{ConfigError, KeyPath, Loader, SecretSource, ShortOrTable, upstream};
use crate::observe::{self, METRICS, Status};

pub struct Upstream {
    pub name: String,
    pub config: upstream::Upstream,
    pub servers: Vec<Arc<Server>>,
    pub latency: Histogram,
    failures: IntCounter,
    /// Whether its names have been looked up once.
    pub(super) resolved: AtomicBool,
    turn: AtomicU64,
}

/// A server as the config names it.
pub struct Server {
    /// Without the scheme: "api.internal:3000" or "unix:/run/api.sock".
    pub label: String,
    /// The host and port, where the host is a name that has to be looked up.
    pub lookup: Option<(String, u16)>,
    pub tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    pub endpoints: ArcSwap<Vec<Arc<Endpoint>>>,
    weight: u16,
}

/// One address of a server.
pub struct Endpoint {
    /// Unique in the process. Pooled connections are found by it, so none outlives a change of settings.
    pub id: u64,
    pub address: Address,
    /// What the active health checks say.
    pub status: Status,
    seed: u64,
    failures: AtomicU32,
    /// On the steady clock, in milliseconds.
    ejected_until: AtomicU64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Upstream {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        name: &str,
        config: &upstream::Upstream,
    ) -> Result<Arc<Self>, ConfigError> {
        loader.ensure(
            !config.servers.is_empty(),
            &at.key("servers"),
            "an upstream needs `servers`, such as [\"http://127.0.0.1:3000\"]",
        )?;
        for (key, span) in [
            ("timeout", config.timeout),
            ("connect_timeout", config.connect_timeout),
            ("resolve_every", config.resolve_every),
        ] {
            loader.positive(&at.key(key), span)?;
        }
        let host_fits = config
            .host
            .as_ref()
            .is_none_or(|host| host.parse::<http::uri::Authority>().is_ok());
        loader.ensure(
            host_fits,
            &at.key("host"),
            "this is not a host name with an optional port",
        )?;
        if let Some(health) = &config.health {
            loader.positive(&at.key("health").key("interval"), health.interval)?;
            loader.positive(&at.key("health").key("timeout"), health.timeout)?;
            let fits = health.path.as_ref().is_none_or(|path| {
                path.starts_with('/') && path.parse::<http::uri::PathAndQuery>().is_ok()
            });
            loader.ensure(
                fits,
                &at.key("health").key("path"),
                "this is not a path, such as \"/health\"",
            )?;
        }
        let servers = config.servers.iter().enumerate().map(|(index, server)| {
            Server::compile(loader, at, index, config, server).map(Arc::new)
        });
        let servers: Vec<_> = servers.collect::<Result<_, _>>()?;
        let wants_tls = config.ca.is_some()
            || config.client_certificate.is_some()
            || config.server_name.is_some();
        loader.ensure(
            !wants_tls || servers.iter().any(|server| server.tls.is_some()),
            at,
            "TLS settings need an https:// server",
        )?;

        let pair = config
            .client_certificate
            .iter()
            .flat_map(|pair| [&pair.cert, &pair.key]);
        let contents: Vec<_> = config
            .ca
            .iter()
            .chain(pair)
            .map(|path| loader.digest(path))
            .collect();
        let labels: Vec<_> = servers
            .iter()
            .map(|server| (server.label.clone(), server.tls.is_some()))
            .collect();
        Ok(
            loader.keep_running((name, config, labels, contents), || Self {
                name: name.into(),
                config: config.clone(),
                servers,
                latency: METRICS.upstream_duration.with_label_values(&[name]),
                failures: METRICS.upstream_failures.with_label_values(&[name]),
                resolved: AtomicBool::new(false),
                turn: AtomicU64::new(0),
            }),
        )
    }

    /// Prefers endpoints that are neither ejected nor `tried`, but takes those before giving up.
    /// One that fails its health checks is never taken.
    pub fn pick(
        &self,
        key: Option<&str>,
        tried: &[u64],
        now: Duration,
    ) -> Option<(&Server, Arc<Endpoint>)> {
        if let [server] = &self.servers[..]
            && let [only] = &server.endpoints.load()[..]
        {
            return (!only.status.is_down()).then(|| (&**server, only.clone()));
        }
        let mut candidates: Vec<(&Server, Arc<Endpoint>)> = Vec::new();
        for server in &self.servers {
            let endpoints = server.endpoints.load();
            candidates.extend(
                endpoints
                    .iter()
                    .filter(|endpoint| !endpoint.status.is_down())
                    .map(|endpoint| (&**server, endpoint.clone())),
            );
        }
        let drawback =
            |endpoint: &Endpoint| (tried.contains(&endpoint.id), endpoint.is_ejected(now));
        let least = candidates
            .iter()
            .map(|(_, endpoint)| drawback(endpoint))
            .min()?;
        candidates.retain(|(_, endpoint)| drawback(endpoint) == least);
        if let Some(key) = key {
            // Weighted rendezvous hashing: losing a server moves only that server's keys.
            let score = |(server, endpoint): &(&Server, Arc<Endpoint>)| {
                let draw = (stable_hash(endpoint.seed, key) >> 11) as f64 / (1u64 << 53) as f64;
                f64::from(server.weight) / -draw.ln()
            };
            return candidates
                .into_iter()
                .max_by(|a, b| score(a).total_cmp(&score(b)));
        }
        let total: u64 = candidates
            .iter()
            .map(|(server, _)| u64::from(server.weight))
            .sum();
        let mut turn = self.turn.fetch_add(1, Relaxed) % total;
        candidates.into_iter().find(|(server, _)| {
            turn.checked_sub(server.weight.into())
                .map(|rest| turn = rest)
                .is_none()
        })
    }

    pub fn note_success(&self, endpoint: &Endpoint) {
        endpoint.failures.store(0, Relaxed);
    }

    pub fn note_failure(&self, endpoint: &Endpoint) {
        self.failures.inc();
        let now = clock::monotonic();
        let failures = endpoint.failures.fetch_add(1, Relaxed).saturating_add(1);
        if self.config.eject_after > 0
            && failures >= self.config.eject_after
            && !endpoint.is_ejected(now)
        {
            endpoint
                .ejected_until
                .store((now + self.config.eject_for.0).as_millis() as u64, Relaxed);
            observe::warn("server ejected")
                .text("upstream", &self.name)
                .text("server", &endpoint.address.to_string())
                .send();
        }
    }
}

impl Server {
    fn compile(
        loader: &mut Loader,
        upstream_at: &KeyPath,
        index: usize,
        config: &upstream::Upstream,
        entry: &ShortOrTable<String, upstream::Server>,
    ) -> Result<Self, ConfigError> {
        let at = upstream_at.key("servers").key(index);
        let setting = match entry {
            ShortOrTable::Short(url) => ShortOrTable::Short(url.clone()),
            ShortOrTable::Table(table) => match (&table.url, &table.env, &table.file) {
                (Some(url), None, None) => url.clone(),
                (None, Some(name), None) => ShortOrTable::Table(SecretSource::Env(name.clone())),
                (None, None, Some(path)) => ShortOrTable::Table(SecretSource::File(path.clone())),
                _ => {
                    return Err(
                        loader.error(&at, "a server has exactly one of `url`, `env` and `file`")
                    );
                }
            },
        };
        let weight = entry
            .table()
            .and_then(|table| table.weight)
            .map_or(1, Into::into);
        let server = |label, lookup, tls, fixed: Option<Address>| {
            let endpoints = ArcSwap::from_pointee(fixed.map(Endpoint::new).into_iter().collect());
            Self {
                label,
                lookup,
                tls,
                endpoints,
                weight,
            }
        };
        let text = loader.setting(&at, &setting)?;
        if let Some(path) = text.strip_prefix("unix:") {
            let address =
                Address::Unix(loader.path(path.strip_prefix("//").unwrap_or(path).as_ref()));
            return Ok(server(address.to_string(), None, None, Some(address)));
        }
        let url = loader.http_url(&at, &text)?;
        let bare = url.path() == "/"
            && url.query().is_none()
            && url.username().is_empty()
            && url.password().is_none();
        loader.ensure(
            bare,
            &at,
            "a server's URL has a scheme, a host and perhaps a port, and no path or password",
        )?;
        let port = url.port_or_known_default().unwrap_or(80);
        let host = url.host_str().unwrap_or_default();
        let bare_host = host.trim_matches(['[', ']']);
        let mut tls = None;
        if url.scheme() == "https" {
            let mut client = crate::tls::client_config(
                loader,
                upstream_at,
                config.ca.as_deref(),
                config.client_certificate.as_ref(),
            )?;
            client.alpn_protocols = vec![if config.http2 {
                b"h2".into()
            } else {
                b"http/1.1".into()
            }];
            let name = config
                .server_name
                .as_deref()
                .unwrap_or(bare_host)
                .to_owned();
            let name = name.try_into().map_err(|_| {
                loader.error(
                    &upstream_at.key("server_name"),
                    "this is not a name that TLS can verify",
                )
            })?;
            tls = Some((Arc::new(client), name));
        }
        let fixed = bare_host
            .parse()
            .ok()
            .map(|ip| Address::Tcp(SocketAddr::new(ip, port)));
        Ok(server(
            format!("{host}:{port}"),
            fixed.is_none().then(|| (host.into(), port)),
            tls,
            fixed,
        ))
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// The `Host` for a request that has none of its own.
    pub fn authority(&self) -> &str {
        if self.lookup.is_none() && self.label.starts_with("unix:") {
            "localhost"
        } else {
            &self.label
        }
    }

    /// Follows a new answer from DNS. An address that stays keeps its health and its connections.
    pub fn move_to(&self, mut addresses: Vec<SocketAddr>) {
        addresses.sort();
        addresses.dedup();
        let known = self.endpoints.load();
        let endpoint = |address| {
            known
                .iter()
                .find(|known| known.address == address)
                .cloned()
                .unwrap_or_else(|| Endpoint::new(address))
        };
        self.endpoints.store(Arc::new(
            addresses
                .into_iter()
                .map(Address::Tcp)
                .map(endpoint)
                .collect(),
        ));
    }
}

impl Endpoint {
    fn new(address: Address) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let label = address.to_string();
        Arc::new(Self {
            id: NEXT.fetch_add(1, Relaxed),
            status: Status::new("server", &label),
            seed: stable_hash(0, &label),
            address,
            failures: AtomicU32::new(0),
            ejected_until: AtomicU64::new(0),
        })
    }

    pub fn is_ejected(&self, now: Duration) -> bool {
        (now.as_millis() as u64) < self.ejected_until.load(Relaxed)
    }
}

/// FNV-1a with a final mix. Every gateway, of any version, must send a key to the same server, which
/// the standard hashers do not promise.
fn stable_hash(seed: u64, text: &str) -> u64 {
    let hash = text
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325 ^ seed, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
    let hash = (hash ^ (hash >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (hash ^ (hash >> 29)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}
