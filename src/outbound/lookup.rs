//! The one way to ask a remote service about a credential.
//!
//! - A question is in flight once, however many requests wait for its answer.
//! - What the service said is cached, and never a verdict. So an expiry is judged on each request.
//! - Misses are kept apart from hits, so that made-up keys cannot push real ones out.
//! - Questions never answered before get only some of the turns, so a flood starves no known key.
//! - A failure is not cached. It is counted, and logged once for each change of state.

use std::collections::HashMap;
use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use crate::base::heap::HeapSize;
use crate::base::sha256;
use crate::config::Loader;
use crate::observe::{METRICS, Status};

const MAX_HIT_BYTES: u64 = 64 << 20;
const MAX_MISSES: usize = 10_000;
/// Questions in flight or in line, beyond which a new one is refused at once.
const MAX_FLIGHTS: usize = 4096;
/// What the cache itself spends on an entry: its key, its links and its place in the table.
const ENTRY_BYTES: usize = 192;

/// A question's digest, so that no credential is kept and every key has one size.
type Key = [u8; 32];
/// `None` if the service knows nothing of what was asked.
type Outcome<T> = Result<Option<Arc<T>>, LookupError>;

/// Questions to one service, whose answers are `T`s.
pub struct Lookup<T> {
    settings: LookupSettings,
    health: Arc<LookupHealth>,
    /// An expired hit stays until it is pushed out, and marks its question as known.
    hits: Cache<Key, Hit<T>, BySize>,
    /// Until when each is believed.
    misses: Cache<Key, Duration>,
    flights: Mutex<HashMap<Key, watch::Receiver<Option<Outcome<T>>>>>,
    turns: Semaphore,
    /// The share of `turns` that unknown questions may take.
    unknown_turns: Semaphore,
}

#[derive(Clone, Copy, Debug)]
pub struct LookupSettings {
    /// What is asked, for the log and the metrics: "database" gives "database is down".
    pub service: &'static str,
    /// For the wait for a turn, and again for the answer.
    pub timeout: Duration,
    pub keep_hits: Duration,
    pub keep_misses: Duration,
    /// Questions that the service has before it at one time.
    pub at_once: usize,
}

/// How a lookup's service is doing.
pub struct LookupHealth {
    pub service: &'static str,
    pub status: Status,
    errors: IntCounter,
}

/// Why there is no answer. The request then gets 503.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LookupError {
    #[error("too many lookups are waiting")]
    Busy,
    #[error("no answer in time")]
    Timeout,
    #[error("the lookup was abandoned")]
    Abandoned,
    #[error("{0}")]
    Failed(Arc<dyn Error + Send + Sync>),
}

impl<T: HeapSize + Send + Sync + 'static> Lookup<T> {
    /// The lookup of the authenticator `auth`. It outlives a reload, with its cache, unless
    /// `settings` or `source` changes. `source` is all else that could change an answer.
    pub fn keep(
        loader: &mut Loader,
        auth: &str,
        settings: LookupSettings,
        source: impl fmt::Debug,
    ) -> Arc<Self> {
        loader.keep((auth, settings, source), || Self::new(auth, settings))
    }

    fn new(auth: &str, settings: LookupSettings) -> Self {
        let errors = &METRICS.lookup_errors;
        Self {
            settings,
            health: Arc::new(LookupHealth {
                service: settings.service,
                status: Status::new(settings.service, auth),
                errors: errors.with_label_values(&[auth, settings.service]),
            }),
            hits: Cache::with_weighter(100_000, MAX_HIT_BYTES, BySize),
            misses: Cache::new(MAX_MISSES),
            flights: Mutex::default(),
            turns: Semaphore::new(settings.at_once),
            unknown_turns: Semaphore::new(settings.at_once - settings.at_once / 4),
        }
    }

    pub fn health(&self) -> Arc<LookupHealth> {
        self.health.clone()
    }

    /// The answer to `question`: from the cache, from a flight under way, or else from `ask`.
    ///
    /// `now` is monotonic. The future of `ask` runs on if the request goes away, and is dropped at
    /// the timeout. Its error reaches the log, so it must hold no secret.
    pub async fn get<F, E>(
        self: &Arc<Self>,
        question: &[u8],
        now: Duration,
        ask: impl FnOnce() -> F,
    ) -> Outcome<T>
    where
        F: Future<Output = Result<Option<T>, E>> + Send + 'static,
        E: Error + Send + Sync + 'static,
    {
        let key = sha256(question);
        let hit = self.hits.get(&key);
        if let Some(hit) = &hit
            && now < hit.until
        {
            return Ok(Some(hit.answer.clone()));
        }
        if self.misses.get(&key).is_some_and(|until| now < until) {
            return Ok(None);
        }

        let outcome = match self.join_flight(key, hit.is_some(), now, ask) {
            Ok(mut flight) => {
                let landed = flight.wait_for(Option::is_some).await;
                let outcome = landed.ok().and_then(|outcome| outcome.clone());
                outcome.unwrap_or(Err(LookupError::Abandoned))
            }
            Err(error) => Err(error),
        };
        outcome.inspect_err(|_| self.health.errors.inc())
    }

    /// The flight for `key`, which is started unless it is under way.
    fn join_flight<F, E>(
        self: &Arc<Self>,
        key: Key,
        is_known: bool,
        now: Duration,
        ask: impl FnOnce() -> F,
    ) -> Result<watch::Receiver<Option<Outcome<T>>>, LookupError>
    where
        F: Future<Output = Result<Option<T>, E>> + Send + 'static,
        E: Error + Send + Sync + 'static,
    {
        let mut flights = self.flights.lock();
        if let Some(flight) = flights.get(&key) {
            return Ok(flight.clone());
        }
        if !is_known && flights.len() >= MAX_FLIGHTS {
            return Err(LookupError::Busy);
        }
        let (sender, receiver) = watch::channel(None);
        flights.insert(key, receiver.clone());
        drop(flights);

        let flight = Flight {
            lookup: self.clone(),
            key,
        };
        let asking = ask();
        tokio::spawn(async move {
            let outcome = flight.lookup.ask_in_turn(is_known, asking).await;
            if let Ok(answer) = &outcome {
                flight.lookup.remember(key, answer.clone(), now);
            }
            drop(flight);
            sender.send_replace(Some(outcome));
        });
        Ok(receiver)
    }

    async fn ask_in_turn<E: Error + Send + Sync + 'static>(
        &self,
        is_known: bool,
        asking: impl Future<Output = Result<Option<T>, E>>,
    ) -> Outcome<T> {
        let take_turn = async {
            let mut share = None;
            if !is_known {
                share = Some(self.unknown_turns.acquire().await);
            }
            (share, self.turns.acquire().await)
        };
        let Ok(_turn) = timeout(self.settings.timeout, take_turn).await else {
            return Err(LookupError::Busy);
        };

        let outcome = match timeout(self.settings.timeout, asking).await {
            Ok(Ok(answer)) => Ok(answer.map(Arc::new)),
            Ok(Err(error)) => Err(LookupError::Failed(Arc::new(error))),
            Err(_) => Err(LookupError::Timeout),
        };
        match &outcome {
            Ok(_) => self.health.status.report(Ok(())),
            Err(error) => self.health.status.report(Err(&error.to_string())),
        }
        outcome
    }

    /// An answer's age counts from when it was asked for.
    fn remember(&self, key: Key, answer: Option<Arc<T>>, asked: Duration) {
        match answer {
            Some(answer) => {
                let hit = Hit {
                    until: asked.saturating_add(self.settings.keep_hits),
                    bytes: (ENTRY_BYTES + size_of::<T>() + answer.heap_size()) as u64,
                    answer,
                };
                self.hits.insert(key, hit);
            }
            None => {
                self.hits.remove(&key);
                let until = asked.saturating_add(self.settings.keep_misses);
                self.misses.insert(key, until);
            }
        }
    }
}

/// A question's place among the flights, which it leaves however its task ends.
struct Flight<T> {
    lookup: Arc<Lookup<T>>,
    key: Key,
}

impl<T> Drop for Flight<T> {
    fn drop(&mut self) {
        self.lookup.flights.lock().remove(&self.key);
    }
}

struct Hit<T> {
    answer: Arc<T>,
    until: Duration,
    bytes: u64,
}

impl<T> Clone for Hit<T> {
    fn clone(&self) -> Self {
        Self {
            answer: self.answer.clone(),
            ..*self
        }
    }
}

#[derive(Clone)]
struct BySize;

impl<T> Weighter<Key, Hit<T>> for BySize {
    fn weight(&self, _: &Key, hit: &Hit<T>) -> u64 {
        hit.bytes
    }
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_util::future::join_all;
    use serde_json::Value;

    use super::*;

    const START: Duration = Duration::ZERO;
    const LATER: Duration = Duration::from_secs(31);

    fn lookup() -> Arc<Lookup<Value>> {
        let settings = LookupSettings {
            service: "test",
            timeout: Duration::from_secs(60),
            keep_hits: Duration::from_secs(30),
            keep_misses: Duration::from_secs(2),
            at_once: 4,
        };
        Arc::new(Lookup::new("users", settings))
    }

    async fn answer(value: Option<Value>) -> io::Result<Option<Value>> {
        Ok(value)
    }

    #[tokio::test]
    async fn a_question_is_asked_once_until_its_answer_expires() {
        for value in [Some(Value::Null), None] {
            let (lookup, asked) = (lookup(), AtomicUsize::new(0));
            let ask = || {
                asked.fetch_add(1, Relaxed);
                answer(value.clone())
            };

            for (now, total) in [(START, 1), (START, 1), (LATER, 2)] {
                let outcomes = join_all((0..9).map(|_| lookup.get(b"ann", now, ask))).await;
                assert!(outcomes.iter().all(Result::is_ok));
                assert_eq!(asked.load(Relaxed), total);
            }
        }
    }

    #[tokio::test]
    async fn a_failure_is_not_cached() {
        let lookup = lookup();
        let fail = || async { Err(io::Error::other("refused")) };

        assert!(lookup.get(b"ann", START, fail).await.is_err());
        assert!(lookup.health.status.is_down());
        assert!(lookup.get(b"ann", START, || answer(None)).await.is_ok());
        assert!(lookup.health.status.is_up());
    }

    #[tokio::test]
    async fn a_flood_is_bounded_and_leaves_a_turn_for_a_known_key() {
        let lookup = lookup();
        let ann = |now| lookup.get(b"ann", now, || answer(Some(Value::Null)));
        ann(START).await.unwrap();

        let hang = std::future::pending::<io::Result<Option<Value>>>;
        let flood = (0..MAX_FLIGHTS + 10).filter(|number| {
            let key = sha256(&number.to_be_bytes());
            lookup.join_flight(key, false, START, hang).is_ok()
        });
        assert_eq!(flood.count(), MAX_FLIGHTS);

        assert!(ann(LATER).await.unwrap().is_some());
        assert_eq!(lookup.turns.available_permits(), 1);
    }

    #[tokio::test]
    async fn the_cache_is_bounded_by_memory_and_not_by_text() {
        let lookup = lookup();
        let items = 4000;
        for number in 0..1000_u32 {
            let zeros = || answer(Some(vec![0; items].into()));
            let question = number.to_be_bytes();
            lookup.get(&question, START, zeros).await.unwrap();
        }

        let held = lookup.hits.len() * items * size_of::<Value>();
        assert!((1..=MAX_HIT_BYTES).contains(&(held as u64)), "{held}");
    }
}
