//! A few connections to one database, each running one query at a time.
//!
//! Every request thread has its own runtime, and a socket belongs to the runtime that made it. So
//! connections are made and driven on the control thread, and no request thread waits on another.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::{Client, Error};

use super::settings::Settings;
use crate::base::BackgroundTask;

/// How long a cancelled query keeps its place in the pool, if the server does not end it.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);

/// Connections that are made when they are needed, and then kept.
pub struct Pool {
    settings: Settings,
    idle: Mutex<Vec<Connection>>,
    places: Arc<Semaphore>,
    control: OnceLock<Handle>,
}

struct Connection {
    client: Client,
    /// Reads and writes the socket, and ends when the connection does.
    driver: JoinHandle<()>,
}

/// A connection in use. If it is dropped before [`Self::release`], its query is cancelled on the
/// server, and it is closed.
pub struct PooledClient {
    pool: Arc<Pool>,
    held: Option<(Connection, OwnedSemaphorePermit)>,
    /// Whether it has waited in the pool, where the server may have closed it unnoticed.
    pub was_idle: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error(transparent)]
    Refused(#[from] Error),
    #[error("the gateway is stopping")]
    Stopping,
}

impl Pool {
    pub const SIZE: usize = 8;

    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            idle: Mutex::default(),
            places: Arc::new(Semaphore::new(Self::SIZE)),
            control: OnceLock::new(),
        }
    }

    /// An idle connection, or else a new one.
    pub async fn acquire(self: &Arc<Self>) -> Result<PooledClient, ConnectError> {
        let place = self.places.clone().acquire_owned().await;
        let place = place.map_err(|_| ConnectError::Stopping)?;

        let (connection, was_idle) = match self.take_idle() {
            Some(connection) => (connection, true),
            None => (self.connect().await?, false),
        };
        Ok(PooledClient {
            pool: self.clone(),
            held: Some((connection, place)),
            was_idle,
        })
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|connection| !connection.client.is_closed());
        idle.pop()
    }

    async fn connect(&self) -> Result<Connection, ConnectError> {
        let (settings, tls) = (self.settings.client.clone(), self.settings.tls.clone());
        let (mut sender, receiver) = oneshot::channel();

        let driver = self.runtime().spawn(async move {
            let connected = tokio::select! {
                connected = settings.connect(tls) => connected,
                () = sender.closed() => return,
            };
            match connected {
                Ok((client, socket)) => {
                    drop(sender.send(Ok(client)));
                    // The client is told of a failure as well.
                    drop(socket.await);
                }
                Err(error) => drop(sender.send(Err(error))),
            }
        });

        let client = receiver.await.map_err(|_| ConnectError::Stopping)??;
        Ok(Connection { client, driver })
    }

    fn runtime(&self) -> Handle {
        self.control.get().cloned().unwrap_or_else(Handle::current)
    }
}

impl BackgroundTask for Pool {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        self.control.get_or_init(Handle::current);
        Box::pin(async {})
    }

    fn is_settled(&self) -> bool {
        true
    }
}

impl PooledClient {
    pub fn client(&self) -> &Client {
        let (connection, _) = self.held.as_ref().expect("held until it is given up");
        &connection.client
    }

    /// Gives the connection back, once its query has ended.
    pub fn release(mut self) {
        if let Some((connection, _place)) = self.held.take() {
            self.pool.idle.lock().push(connection);
        }
    }

    /// Closes a connection that has failed, and has no query to cancel.
    pub fn discard(mut self) {
        if let Some((connection, _place)) = self.held.take() {
            connection.driver.abort();
        }
    }
}

impl Drop for PooledClient {
    fn drop(&mut self) {
        let Some((Connection { client, mut driver }, place)) = self.held.take() else {
            return;
        };
        let (token, tls) = (client.cancel_token(), self.pool.settings.tls.clone());

        // The connection is not used again, since a late cancellation could hit the next query.
        self.pool.runtime().spawn(async move {
            let cancel = async {
                drop(token.cancel_query(tls).await);
                drop(client);
                drop((&mut driver).await);
            };
            let _ = timeout(CANCEL_TIMEOUT, cancel).await;
            driver.abort();
            drop(place);
        });
    }
}
