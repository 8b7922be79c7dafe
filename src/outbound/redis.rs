//! A connection to Redis or Valkey, behind a breaker.
//!
//! Requests never connect. They use the multiplexed connection that [`Store::supervise`] keeps, and
//! fail at once while there is none.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::LocalBoxFuture;
use prometheus::IntCounter;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue,
    IntoConnectionInfo,
};
use redis::{RedisError, RedisResult, Script, TlsCertificates};
use tokio::time::{sleep, timeout};

use crate::base::{BackgroundTask, sha256};
use crate::config::{ConfigDuration, ConfigError, KeyPath, Loader, limit};
use crate::observe::{METRICS, Status};

/// Part of every key that the gateway writes. A new layout gets a new version.
const FORMAT: &str = "v1";
/// Failed commands in a row that open the breaker.
const BREAKER: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_millis(250);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Store {
    pub name: String,
    pub status: Status,
    settings: Settings,
    link: ArcSwapOption<RedisConnection>,
    failures: AtomicU32,
    errors: IntCounter,
}

struct Settings {
    config: limit::Store,
    nodes: Vec<ConnectionInfo>,
    password: Option<String>,
    ca: Option<Vec<u8>>,
    timeout: Duration,
}

#[derive(Clone)]
enum RedisConnection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

pub type Stores = std::collections::BTreeMap<String, Arc<Store>>;

/// The store that a `store = "NAME"` key names.
pub fn find_store(
    loader: &Loader,
    at: &KeyPath,
    name: Option<&str>,
    stores: &Stores,
) -> Result<Option<Arc<Store>>, ConfigError> {
    name.map(|name| {
        loader
            .find(&at.key("store"), "store", name, stores)
            .cloned()
    })
    .transpose()
}

impl Store {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        name: &str,
        config: &limit::Store,
    ) -> Result<Arc<Self>, ConfigError> {
        let url_at = at.key("url");
        loader.ensure(
            !(config.cluster && config.sentinel.is_some()),
            at,
            "a store is a `cluster` or has a `sentinel`, not both",
        )?;
        loader.ensure(!config.url.is_empty(), &url_at, "a store needs a URL")?;
        let several = config.cluster || config.sentinel.is_some();
        loader.ensure(
            several || config.url.len() == 1,
            &url_at,
            "several URLs need `cluster = true` or `sentinel = \"NAME\"`",
        )?;
        let plain_prefix = config
            .prefix
            .as_ref()
            .is_none_or(|prefix| !prefix.contains(['{', '}']));
        loader.ensure(
            plain_prefix,
            &at.key("prefix"),
            "braces in the prefix would put every key on one cluster node",
        )?;
        let (mut urls, mut nodes) = (Vec::new(), Vec::new());
        for url in config.url.iter() {
            let Some(url) = loader.secret(&url_at, url)? else {
                continue;
            };
            let node = url.trim().into_connection_info();
            nodes.push(node.map_err(|_| {
                loader.error(
                    &url_at,
                    "this is not a store's URL, such as \"redis://127.0.0.1:6379\"",
                )
            })?);
            urls.push(url);
        }
        let password = config
            .password
            .as_ref()
            .map(|secret| loader.secret(&at.key("password"), secret))
            .transpose()?
            .flatten();
        let ca = config
            .ca
            .as_ref()
            .map(|ca| loader.certificates(&at.key("ca"), ca))
            .transpose()?;
        let ca = ca.map(|ca| {
            pem::encode_many(
                &ca.iter()
                    .map(|der| pem::Pem::new("CERTIFICATE", der.to_vec()))
                    .collect::<Vec<_>>(),
            )
            .into_bytes()
        });
        let secure = nodes
            .iter()
            .all(|node| matches!(node.addr(), ConnectionAddr::TcpTls { .. }));
        loader.ensure(
            ca.is_none() || secure,
            &at.key("ca"),
            "`ca` needs a rediss:// URL",
        )?;
        let timeout = loader.positive(
            &at.key("timeout"),
            config
                .timeout
                .unwrap_or(ConfigDuration(Duration::from_millis(250))),
        )?;
        Ok(
            loader.keep_running((name, config, urls, password.clone(), ca.clone()), || {
                Self {
                    name: name.into(),
                    status: Status::new("store", name),
                    settings: Settings {
                        config: config.clone(),
                        nodes,
                        password,
                        ca,
                        timeout,
                    },
                    link: ArcSwapOption::empty(),
                    failures: AtomicU32::new(0),
                    errors: METRICS.store_errors.with_label_values(&[name]),
                }
            }),
        )
    }

    /// The name of a key of the gateway's own. What the client chose appears only as a digest, so it
    /// cannot shape the name, reveal a secret, or make the name long.
    pub fn key(&self, scope: &str, value: &[u8]) -> String {
        let prefix = self
            .settings
            .config
            .prefix
            .as_deref()
            .unwrap_or("portcullis");
        format!(
            "{prefix}:{FORMAT}:{scope}:{}",
            hex::encode(&sha256(value)[..16])
        )
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, String> {
        self.guarded(async |link| link.query(command).await).await
    }

    pub async fn run_script<T: FromRedisValue>(
        &self,
        script: &Script,
        key: &str,
        arguments: impl redis::ToRedisArgs,
    ) -> Result<T, String> {
        let mut call = script.key(key);
        call.arg(arguments);
        self.guarded(async |link| match link {
            RedisConnection::Single(link) => call.invoke_async(link).await,
            RedisConnection::Cluster(link) => call.invoke_async(link).await,
        })
        .await
    }

    async fn guarded<T>(
        &self,
        call: impl AsyncFnOnce(&mut RedisConnection) -> RedisResult<T>,
    ) -> Result<T, String> {
        let Some(link) = self.link.load_full() else {
            self.errors.inc();
            return Err(format!("store {} is down", self.name));
        };
        let (cause, counts) = match timeout(
            self.settings.timeout,
            call(&mut RedisConnection::clone(&link)),
        )
        .await
        {
            Ok(Ok(value)) => {
                self.failures.store(0, Relaxed);
                return Ok(value);
            }
            // A fault of one key or one command says nothing of the connection.
            Ok(Err(error)) => (
                error.to_string(),
                error.is_io_error() || error.code() == Some("READONLY"),
            ),
            Err(_) => (
                format!("no answer within {}", ConfigDuration(self.settings.timeout)),
                true,
            ),
        };
        self.errors.inc();
        let current = self
            .link
            .load()
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, &link));
        if counts && current && self.failures.fetch_add(1, Relaxed) + 1 >= BREAKER {
            self.link.store(None);
            self.status.report(Err(&cause));
        }
        Err(format!("store {}: {cause}", self.name))
    }

    /// Keeps the connection up for as long as any config uses the store.
    async fn supervise(store: Weak<Self>) {
        let mut server = None;
        while let Some(store) = store.upgrade() {
            let outcome = timeout(CONNECT_TIMEOUT, store.probe(&mut server)).await;
            match outcome
                .map_err(|_| "no answer".to_owned())
                .and_then(|outcome| outcome.map_err(|error| error.to_string()))
            {
                Ok(()) => store.status.report(Ok(())),
                Err(cause) => {
                    store.link.store(None);
                    store.status.report(Err(&cause));
                }
            }
            drop(store);
            sleep(PROBE_EVERY).await;
        }
    }

    /// Checks the connection, or makes one. `server` is where it leads, which a failover changes.
    async fn probe(&self, server: &mut Option<ConnectionAddr>) -> RedisResult<()> {
        let current = self.link.load_full();
        let node = match (self.settings.data_server().await, &current, &server) {
            (Ok(node), ..) => node,
            // The sentinels being away is no reason to leave a master that answers.
            (Err(_), Some(link), Some(_)) => return RedisConnection::clone(link).ping().await,
            (Err(error), ..) => return Err(error),
        };
        if let Some(link) = current.filter(|_| server.as_ref() == Some(node.addr())) {
            return RedisConnection::clone(&link).ping().await;
        }
        *server = Some(node.addr().clone());
        let mut link = self.settings.connect(node).await?;
        link.ping().await?;
        self.failures.store(0, Relaxed);
        self.link.store(Some(Arc::new(link)));
        Ok(())
    }
}

impl BackgroundTask for Store {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        Box::pin(Self::supervise(Arc::downgrade(&self)))
    }

    fn is_settled(&self) -> bool {
        self.status.is_known()
    }
}

impl Settings {
    fn certificates(&self) -> Option<TlsCertificates> {
        self.ca.clone().map(|ca| TlsCertificates {
            client_tls: None,
            root_cert: Some(ca),
        })
    }

    async fn open(&self, node: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
        let node = node.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        let client = match self.certificates() {
            Some(certificates) => Client::build_with_tls(node, certificates)?,
            None => Client::open(node)?,
        };
        client
            .get_multiplexed_async_connection_with_config(
                &AsyncConnectionConfig::new().set_response_timeout(None),
            )
            .await
    }

    fn with_credentials(&self, node: ConnectionInfo) -> ConnectionInfo {
        let mut login = node.redis_settings().clone();
        if let Some(username) = &self.config.username {
            login = login.set_username(username);
        }
        if let Some(password) = &self.password {
            login = login.set_password(password);
        }
        node.set_redis_settings(login)
    }

    /// The first node, or the master as the first sentinel to answer knows it.
    async fn data_server(&self) -> RedisResult<ConnectionInfo> {
        let no_node = || RedisError::from((redis::ErrorKind::InvalidClientConfig, "no URL"));
        let Some(master) = &self.config.sentinel else {
            return self.nodes.first().cloned().ok_or_else(no_node);
        };
        let ask = |sentinel: &ConnectionInfo| {
            let sentinel = sentinel.clone();
            Box::pin(async move {
                let mut link = self.open(sentinel.clone()).await?;
                let (host, port) = redis::cmd("SENTINEL")
                    .arg("get-master-addr-by-name")
                    .arg(master)
                    .query_async(&mut link)
                    .await?;
                match sentinel.addr() {
                    ConnectionAddr::TcpTls { .. } => ConnectionAddr::TcpTls {
                        host,
                        port,
                        insecure: false,
                        tls_params: None,
                    },
                    _ => ConnectionAddr::Tcp(host, port),
                }
                .into_connection_info()
            })
        };
        if self.nodes.is_empty() {
            return Err(no_node());
        }
        Ok(futures_util::future::select_ok(self.nodes.iter().map(ask))
            .await?
            .0)
    }

    async fn connect(&self, node: ConnectionInfo) -> RedisResult<RedisConnection> {
        if !self.config.cluster {
            return self
                .open(self.with_credentials(node))
                .await
                .map(RedisConnection::Single);
        }
        let nodes = self
            .nodes
            .iter()
            .map(|node| self.with_credentials(node.clone()));
        let mut builder = ClusterClientBuilder::new(nodes)
            .retries(2)
            .min_retry_wait(5)
            .max_retry_wait(50)
            .connection_timeout(CONNECT_TIMEOUT / 2);
        builder = builder.tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
        if let Some(certificates) = self.certificates() {
            builder = builder.certs(certificates);
        }
        builder
            .build()?
            .get_async_connection()
            .await
            .map(RedisConnection::Cluster)
    }
}

impl RedisConnection {
    async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        let value = match self {
            Self::Single(link) => link.req_packed_command(command).await?,
            Self::Cluster(link) => link.req_packed_command(command).await?,
        };
        Ok(T::from_redis_value(value.extract_error()?)?)
    }

    async fn ping(&mut self) -> RedisResult<()> {
        self.query(&redis::cmd("PING")).await
    }
}
