//! Finding a store's server, connecting to it, and sending it commands.

use std::time::Duration;

use futures_util::future::select_ok;
use redis::aio::ConnectionLike;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{MultipleNodeRoutingInfo, ResponsePolicy, RoutingInfo};
use redis::io::tcp::TcpSettings;
use redis::{
    Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo, RedisResult,
    Script, Value,
};

use super::error::Failure;
use super::replies::ErrorReply;
use super::server::Server;
use super::settings::{Settings, Tls, Topology};
use super::url::{Login, StoreUrl};

pub const EVALSHA: &str = "EVALSHA";

const USUAL_BYTES_PER_KEY: usize = 256;
const NODE_TIMEOUT: Duration = Duration::from_secs(1);

/// A handle to a multiplexed connection. Its clones share the socket.
#[derive(Clone)]
pub enum Connection {
    Single(Server),
    Cluster(ClusterConnection),
}

/// What a request asks of a store.
#[derive(Clone, Copy)]
pub enum Call<'a> {
    Command(&'a Cmd),
    /// With its [`evalsha`], which is sent again once the script is loaded if the answer is NOSCRIPT.
    Script(&'a Script, &'a Cmd),
}

impl Call<'_> {
    pub fn name(&self) -> &str {
        let (Self::Command(command) | Self::Script(_, command)) = self;
        match command.args_iter().next() {
            Some(redis::Arg::Simple(name)) => str::from_utf8(name).unwrap_or_default(),
            _ => "",
        }
    }
}

/// The command that runs `script`.
pub fn evalsha<'a>(
    script: &Script,
    keys: impl ExactSizeIterator<Item = &'a str>,
    arguments: impl Iterator<Item = &'a [u8]>,
) -> Cmd {
    let mut command = Cmd::with_capacity(3 + 2 * keys.len(), USUAL_BYTES_PER_KEY * keys.len());
    command.arg(EVALSHA).arg(script.get_hash()).arg(keys.len());
    for word in keys.map(str::as_bytes).chain(arguments) {
        command.arg(word);
    }
    command
}

impl Connection {
    /// Connects to `server`, or for a cluster to all of its nodes.
    pub async fn open(settings: &Settings, server: ConnectionInfo) -> Result<Self, Failure> {
        let connection = match settings.topology {
            Topology::Cluster => Self::Cluster(open_cluster(settings).await?),
            _ => Self::Single(Server::open(settings, server).await?),
        };
        connection.ping().await?;
        Ok(connection)
    }

    pub async fn send(&self, call: Call<'_>) -> Result<Value, Failure> {
        match self.clone() {
            Self::Single(mut server) => send_to(&mut server.commands, call).await,
            Self::Cluster(mut cluster) => send_to(&mut cluster, call).await,
        }
    }

    /// Succeeds if some of the store's commands can work.
    pub async fn ping(&self) -> Result<(), Failure> {
        let ping = redis::cmd("PING");
        let reply = match self.clone() {
            Self::Single(mut server) => server.commands.req_packed_command(&ping).await,
            Self::Cluster(mut cluster) => {
                let masters = MultipleNodeRoutingInfo::AllMasters;
                let any = RoutingInfo::MultiNode((masters, Some(ResponsePolicy::OneSucceeded)));
                cluster.route_command(ping, any).await
            }
        };

        match reply.and_then(Value::extract_error).map_err(Failure::from) {
            Ok(_) => Ok(()),
            // These refuse PING itself, and leave other commands working.
            Err(Failure::Reply(
                ErrorReply::NoPermission | ErrorReply::UnknownCommand | ErrorReply::CannotSave,
            )) => Ok(()),
            Err(failure) => Err(failure),
        }
    }
}

async fn send_to(server: &mut impl ConnectionLike, call: Call<'_>) -> Result<Value, Failure> {
    let (Call::Command(command) | Call::Script(_, command)) = call;
    let reply = server.req_packed_command(command).await;

    match (
        reply.and_then(Value::extract_error).map_err(Failure::from),
        call,
    ) {
        (Err(Failure::Reply(ErrorReply::NoScript)), Call::Script(script, _)) => {
            script.load_async(server).await?;
            Ok(server.req_packed_command(command).await?.extract_error()?)
        }
        (reply, _) => reply,
    }
}

/// The first URL's server, or the master as the first sentinel to answer knows it.
pub async fn find_server(settings: &Settings) -> Result<ConnectionInfo, Failure> {
    let first = settings.urls.first().ok_or(Failure::Down)?;
    let Topology::Sentinel { master } = &settings.topology else {
        return Ok(data_server(settings, first, first.address().clone())?);
    };

    let questions = settings
        .urls
        .iter()
        .map(|sentinel| Box::pin(ask_sentinel(settings, sentinel, master)));
    Ok(select_ok(questions).await?.0)
}

async fn ask_sentinel(
    settings: &Settings,
    sentinel: &StoreUrl,
    master: &str,
) -> Result<ConnectionInfo, Failure> {
    // A sentinel has no databases. The one in its URL is the master's.
    let server = describe(sentinel, sentinel.address().clone(), &sentinel.login, 0)?;
    let mut connection = Server::open(settings, server).await?;
    let address: Option<(String, u16)> = redis::cmd("SENTINEL")
        .arg("get-master-addr-by-name")
        .arg(master)
        .query_async(&mut connection.commands)
        .await?;
    let (host, port) = address.ok_or(Failure::UnknownMaster)?;

    let address = if sentinel.is_tls() {
        ConnectionAddr::TcpTls {
            host,
            port,
            insecure: false,
            tls_params: None,
        }
    } else {
        ConnectionAddr::Tcp(host, port)
    };
    Ok(data_server(settings, sentinel, address)?)
}

fn data_server(
    settings: &Settings,
    url: &StoreUrl,
    address: ConnectionAddr,
) -> RedisResult<ConnectionInfo> {
    describe(url, address, &settings.data_login(url), settings.database)
}

fn describe(
    url: &StoreUrl,
    address: ConnectionAddr,
    login: &Login,
    database: u32,
) -> RedisResult<ConnectionInfo> {
    // The library ignores the reply to its own greeting, and a full server replies only once.
    let mut session = RedisConnectionInfo::default()
        .set_skip_set_lib_name()
        .set_protocol(url.protocol())
        .set_db(database.into());
    if let Some(username) = &login.username {
        session = session.set_username(username);
    }
    if let Some(password) = &login.password {
        session = session.set_password(password);
    }

    Ok(address
        .into_connection_info()?
        .set_redis_settings(session)
        .set_tcp_settings(no_delay()))
}

async fn open_cluster(settings: &Settings) -> RedisResult<ClusterConnection> {
    let mut nodes = Vec::new();
    for url in &settings.urls {
        nodes.push(data_server(settings, url, url.address().clone())?);
    }

    let mut builder = ClusterClientBuilder::new(nodes)
        .retries(2)
        .min_retry_wait(5)
        .max_retry_wait(50)
        .connection_timeout(NODE_TIMEOUT)
        .tcp_settings(no_delay());
    if let Tls::Cluster(certificates) = &settings.tls {
        builder = builder.certs(certificates.clone());
    }
    builder.build()?.get_async_connection().await
}

fn no_delay() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}
