//! Keeps a store connected, on the control thread, for as long as any config uses it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::LocalBoxFuture;
use redis::ConnectionInfo;
use tokio::time::timeout;

use super::connection::{Call, Connection, find_server};
use super::error::Failure;
use super::eviction::EvictionPolicy;
use super::proxies::is_one_server;
use super::store::{Defect, Session, Store};
use crate::base::BackgroundTask;
use crate::config::ConfigDuration;

const PROBE_EVERY: Duration = Duration::from_millis(250);
const STEP_TIMEOUT: Duration = Duration::from_secs(2);
const READ_POLICY_EVERY: Duration = Duration::from_secs(10);

impl BackgroundTask for Store {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        Box::pin(supervise(Arc::downgrade(&self)))
    }

    fn is_settled(&self) -> bool {
        self.status.is_known()
    }
}

async fn supervise(store: Weak<Store>) {
    let mut eviction = EvictionWatch::default();

    while let Some(store) = store.upgrade() {
        match probe(&store).await {
            // The breaker opened during the probe, so the store is not up until it has a session.
            Ok(()) if store.current().is_none() => {}
            Ok(()) => {
                store.status.report(Ok(()));
                eviction.check(&store).await;
            }
            Err(failure) => {
                store.session.send_replace(None);
                store.status.report(Err(&failure.to_string()));
                if let Failure::Reply(reply) = failure {
                    store.replies.record(reply, "PING");
                }
            }
        }
        store.replies.close_quiet(Instant::now());

        let wake = store.wake.clone();
        drop(store);
        let _ = timeout(PROBE_EVERY, wake.notified()).await;
    }
}

/// Checks the session, or makes one. The old one stays in place until the new one is ready.
async fn probe(store: &Store) -> Result<(), Failure> {
    let found = in_time(find_server(&store.settings)).await;
    let Some(session) = store.current() else {
        return connect(store, found?, None).await;
    };

    // The sentinels being away is no reason to leave a master that answers.
    let server = found.unwrap_or_else(|_| session.server.clone());
    if server.addr() != session.server.addr() {
        return connect(store, server, None).await;
    }

    match session.defect.get().copied() {
        Some(Defect::Closed) => connect(store, server, Some(Defect::Closed)).await,
        cures @ Some(Defect::ReadOnly) => {
            if connect(store, server.clone(), cures).await.is_err() {
                // The replica still serves reads.
                let same = Session::new(session.connection.clone(), server, cures);
                let takes_batches = session.takes_batches.load(Relaxed);
                same.takes_batches.store(takes_batches, Relaxed);
                store.session.send_replace(Some(Arc::new(same)));
            }
            Ok(())
        }
        None => match in_time(session.connection.ping()).await {
            Err(Failure::Connection(_)) => connect(store, server, Some(Defect::Closed)).await,
            outcome => outcome,
        },
    }
}

async fn connect(
    store: &Store,
    server: ConnectionInfo,
    cures: Option<Defect>,
) -> Result<(), Failure> {
    let connection = in_time(Connection::open(&store.settings, server.clone())).await?;
    let session = Arc::new(Session::new(connection, server.clone(), cures));
    store.session.send_replace(Some(session.clone()));

    // Requests do not wait for this. Their decisions go one by one meanwhile.
    if store.settings.batches
        && let Ok(true) = in_time(is_one_server(&store.settings, server)).await
    {
        session.takes_batches.store(true, Relaxed);
    }
    Ok(())
}

async fn in_time<T>(step: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    match timeout(STEP_TIMEOUT, step).await {
        Ok(outcome) => outcome,
        Err(_) => Err(Failure::Timeout(ConfigDuration(STEP_TIMEOUT))),
    }
}

/// Warns, once for each policy, of a server that may evict single-use records or revocations.
#[derive(Default)]
struct EvictionWatch {
    read_at: Option<Instant>,
    policy: Option<EvictionPolicy>,
}

impl EvictionWatch {
    async fn check(&mut self, store: &Store) {
        let is_due = self
            .read_at
            .is_none_or(|time| time.elapsed() >= READ_POLICY_EVERY);
        if !is_due || !store.guards_access.load(Relaxed) {
            return;
        }
        let Some(session) = store.current() else {
            return;
        };

        // Hosted servers forbid CONFIG, and allow INFO.
        let mut info = redis::cmd("INFO");
        let info = session.connection.send(Call::Command(info.arg("memory")));
        let answer = in_time(info).await;
        self.read_at = Some(Instant::now());
        let policy = match answer {
            Ok(info) => EvictionPolicy::read(&info),
            Err(Failure::Reply(_)) => EvictionPolicy::Hidden,
            Err(_) => return,
        };

        if self.policy.as_ref() != Some(&policy) {
            policy.warn(&store.name);
            self.policy = Some(policy);
        }
    }
}
