//! The connection to one server: a store that is no cluster, a master, or a sentinel.

use std::io;
use std::sync::Arc;

use futures_util::future::select_ok;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, RedisResult};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::settings::{Settings, Tls};

/// A multiplexed connection. Its clones share the socket, which closes with the last of them.
#[derive(Clone)]
pub struct Server {
    pub commands: MultiplexedConnection,
    /// Reads and writes a socket that was opened here. The library drives those that it opens.
    _driver: Arc<JoinSet<()>>,
}

impl Server {
    pub async fn open(settings: &Settings, server: ConnectionInfo) -> RedisResult<Self> {
        let own_timeouts = AsyncConnectionConfig::new().set_response_timeout(None);
        let mut driver = JoinSet::new();

        let commands = if let Tls::Own(config) = &settings.tls
            && let ConnectionAddr::TcpTls { host, port, .. } = server.addr()
        {
            let stream = shake_hands(config.clone(), host, *port).await?;
            let login = server.redis_settings();
            let (commands, work) =
                MultiplexedConnection::new_with_config(login, stream, own_timeouts).await?;
            driver.spawn(work);
            commands
        } else {
            Client::open(server)?
                .get_multiplexed_async_connection_with_config(&own_timeouts)
                .await?
        };

        Ok(Self {
            commands,
            _driver: Arc::new(driver),
        })
    }
}

/// TLS with whichever of the host's addresses answers first.
async fn shake_hands(
    config: Arc<ClientConfig>,
    host: &str,
    port: u16,
) -> io::Result<TlsStream<TcpStream>> {
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;

    let attempts: Vec<_> = lookup_host((host, port))
        .await?
        .map(|address| Box::pin(TcpStream::connect(address)))
        .collect();
    if attempts.is_empty() {
        return Err(io::Error::other("the host has no address"));
    }
    let socket = select_ok(attempts).await?.0;
    socket.set_nodelay(true)?;

    TlsConnector::from(config).connect(name, socket).await
}
