//! A store as requests use it: commands, behind a breaker.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use prometheus::IntCounter;
use redis::{Cmd, ConnectionInfo, FromRedisValue, Script, Value};
use tokio::sync::{Notify, watch};
use tokio::time::timeout_at;

use super::connection::{Call, Connection, evalsha};
use super::error::{Failure, StoreError};
use super::replies::{ErrorReply, ReplyLog};
use super::settings::{Settings, Topology};
use crate::base::sha256;
use crate::config::{ConfigDuration, ConfigError, KeyPath, Loader, limit};
use crate::observe::{METRICS, Status};
use crate::trace::{self, Span};

/// Part of every key that the gateway writes. A new layout gets a new version.
const FORMAT: &str = "v1";
/// Unanswered commands in a row that open the breaker. A batch counts for each of its requests.
const BREAKER: u32 = 3;
/// How long to stay with a replica after a new connection has led to one again.
const REPLICA_REST: Duration = Duration::from_secs(1);

/// One `[store.NAME]`: a server, a cluster, or a master that sentinels watch.
pub struct Store {
    pub name: String,
    pub status: Status,
    pub(super) settings: Settings,
    /// `None` while the store is down.
    pub(super) session: watch::Sender<Option<Arc<Session>>>,
    /// Has the supervisor look at the session at once.
    pub(super) wake: Arc<Notify>,
    pub(super) replies: ReplyLog,
    /// Whether the loss of a key could let somebody in.
    pub(super) guards_access: AtomicBool,
    errors: IntCounter,
}

/// A connection, and what requests have found out about it.
pub(super) struct Session {
    pub connection: Connection,
    pub server: ConnectionInfo,
    /// Set by the first request that wants a new connection.
    pub defect: OnceLock<Defect>,
    /// Whether it has been shown to lead to one server, which has refused no batch.
    pub takes_batches: AtomicBool,
    /// Until when a READONLY reply is no reason to connect again.
    rests_until: Option<Instant>,
    unanswered: AtomicU32,
}

/// What a new connection may cure.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Defect {
    Closed,
    /// The server has become a replica, and its name may lead to the new master.
    ReadOnly,
}

pub type Stores = BTreeMap<String, Arc<Store>>;

/// The store that a `store = "NAME"` key names.
pub fn find_store(
    loader: &Loader,
    at: &KeyPath,
    name: Option<&str>,
    stores: &Stores,
) -> Result<Option<Arc<Store>>, ConfigError> {
    let Some(name) = name else {
        return Ok(None);
    };
    let store = loader.find(&at.key("store"), "store", name, stores)?;
    Ok(Some(store.clone()))
}

impl Store {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        name: &str,
        config: &limit::Store,
    ) -> Result<Arc<Self>, ConfigError> {
        let settings = Settings::compile(loader, at, config)?;

        Ok(
            loader.keep_running((name, config, settings.digest), || Self {
                name: name.into(),
                status: Status::new("store", name),
                settings,
                session: watch::Sender::new(None),
                wake: Arc::default(),
                replies: ReplyLog::new(name),
                guards_access: AtomicBool::new(false),
                errors: METRICS.store_errors.with_label_values(&[name]),
            }),
        )
    }

    /// The name of a key of the gateway's own, of which no client chose any part.
    pub fn plain_key(&self, name: &str) -> String {
        format!("{}:{FORMAT}:{name}", self.settings.prefix)
    }

    /// Has the log warn if the server may evict keys.
    pub fn must_not_evict(&self) {
        self.guards_access.store(true, Relaxed);
    }

    /// The name of a key of the gateway's own. What the client chose appears only as a digest, so it
    /// cannot shape the name, reveal a secret, or make the name long.
    pub fn key(&self, scope: &str, value: &[u8]) -> String {
        let mut digits = [0; 32];
        hex::encode_to_slice(&sha256(value)[..16], &mut digits).expect("two digits for each byte");
        let digest = str::from_utf8(&digits).expect("hexadecimal digits are ASCII");
        [self.settings.prefix.as_str(), FORMAT, scope, digest].join(":")
    }

    /// The name of a key that a cluster keeps on the same node as `key`, by its hash tag.
    pub fn key_beside(&self, key: &str, name: &str) -> String {
        format!("{}:{FORMAT}:{name}:{{{key}}}", self.settings.prefix)
    }

    /// Sends a command, and sends it again if the connection closes before the answer. It may
    /// therefore run twice, which must only ever refuse more: a record is found, a cost is doubled.
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.call(Call::Command(command)).await
    }

    /// Runs a script on keys of one node. As with [`Self::query`], it may run twice.
    pub async fn run_script<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[&str],
        arguments: impl redis::ToRedisArgs,
    ) -> Result<T, StoreError> {
        let arguments = arguments.to_redis_args();
        let arguments = arguments.iter().map(Vec::as_slice);
        let command = evalsha(script, keys.iter().copied(), arguments);
        self.call(Call::Script(script, &command)).await
    }

    async fn call<T: FromRedisValue>(&self, call: Call<'_>) -> Result<T, StoreError> {
        let span = trace::client_span();
        let outcome = self.send(call, self.deadline(), 1).await;
        self.conclude(call.name(), span, outcome)
    }

    /// For a command that is sent now.
    pub(super) fn deadline(&self) -> tokio::time::Instant {
        tokio::time::Instant::now() + self.settings.timeout
    }

    /// Reads what one request got for `command`, and tells its trace, the metrics and the log.
    pub(super) fn conclude<T: FromRedisValue>(
        &self,
        command: &str,
        span: Option<Span>,
        outcome: Result<Value, Failure>,
    ) -> Result<T, StoreError> {
        if let Some(mut span) = span {
            span.name(command)
                .text("db.system.name", "redis")
                .text("db.operation.name", command)
                .text("portcullis.store", &self.name);
            if let Err(failure) = &outcome {
                span.fail(failure.class());
            }
            span.end();
        }

        let failure = match outcome.map(T::from_redis_value) {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(_)) => Failure::Reply(ErrorReply::Unreadable),
            Err(failure) => failure,
        };

        self.errors.inc();
        if let Failure::Reply(reply) = failure {
            self.replies.record(reply, command);
        }
        Err(StoreError {
            store: self.name.clone(),
            failure,
        })
    }

    /// Tries the current connection, and then a new one if that may help, all before the deadline.
    /// `requests` is how many wait for the answer.
    pub(super) async fn send(
        &self,
        call: Call<'_>,
        deadline: tokio::time::Instant,
        requests: u32,
    ) -> Result<Value, Failure> {
        let mut session = self.current().ok_or(Failure::Down)?;
        let mut outcome = self.attempt(&session, call, deadline).await;

        if let Err(failure) = &outcome
            && let Some(defect) = self.defect(&session, failure)
            && let Ok(Some(fresh)) = timeout_at(deadline, self.replace(&session, defect)).await
        {
            session = fresh;
            outcome = self.attempt(&session, call, deadline).await;
        }

        match &outcome {
            // An error reply is an answer too, and says nothing against other commands.
            Ok(_) | Err(Failure::Reply(_)) => session.unanswered.store(0, Relaxed),
            // One node's silence says nothing of the others. The supervisor asks them all.
            Err(_) if self.settings.topology == Topology::Cluster => {
                self.replies.record(ErrorReply::ClusterDown, call.name());
            }
            Err(failure) => self.count_unanswered(&session, failure, requests),
        }
        outcome
    }

    async fn attempt(
        &self,
        session: &Session,
        call: Call<'_>,
        deadline: tokio::time::Instant,
    ) -> Result<Value, Failure> {
        match timeout_at(deadline, session.connection.send(call)).await {
            Ok(outcome) => outcome,
            Err(_) => Err(Failure::Timeout(ConfigDuration(self.settings.timeout))),
        }
    }

    fn defect(&self, session: &Session, failure: &Failure) -> Option<Defect> {
        // A cluster's client follows failovers, and connects to each node again, by itself.
        if self.settings.topology == Topology::Cluster {
            return None;
        }

        let is_resting = session.rests_until.is_some_and(|end| Instant::now() < end);
        match failure {
            Failure::Connection(_) => Some(Defect::Closed),
            Failure::Reply(ErrorReply::ReadOnly) if !is_resting => Some(Defect::ReadOnly),
            _ => None,
        }
    }

    /// Asks the supervisor for a session in place of `old`. `None` if the store turns out to be down.
    async fn replace(&self, old: &Arc<Session>, defect: Defect) -> Option<Arc<Session>> {
        if old.defect.set(defect).is_ok() {
            self.wake.notify_one();
        }

        let mut sessions = self.session.subscribe();
        let next = sessions.wait_for(|current| !old.is(current)).await;
        next.ok()?.clone()
    }

    fn count_unanswered(&self, session: &Arc<Session>, failure: &Failure, requests: u32) {
        if session.unanswered.fetch_add(requests, Relaxed) + requests < BREAKER {
            return;
        }

        let opened = self
            .session
            .send_if_modified(|current| session.is(current) && current.take().is_some());
        if opened {
            self.status.report(Err(&failure.to_string()));
        }
    }

    pub(super) fn current(&self) -> Option<Arc<Session>> {
        self.session.borrow().clone()
    }
}

impl Session {
    /// `cures` is the defect of the session before this one.
    pub fn new(connection: Connection, server: ConnectionInfo, cures: Option<Defect>) -> Self {
        let follows_replica = cures == Some(Defect::ReadOnly);
        Self {
            connection,
            server,
            defect: OnceLock::new(),
            takes_batches: AtomicBool::new(false),
            rests_until: follows_replica.then(|| Instant::now() + REPLICA_REST),
            unanswered: AtomicU32::new(0),
        }
    }

    fn is(self: &Arc<Self>, other: &Option<Arc<Self>>) -> bool {
        other.as_ref().is_some_and(|other| Arc::ptr_eq(self, other))
    }
}
