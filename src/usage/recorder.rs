//! Takes counts from requests, and saves them where the serving config says.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::time::{Instant, sleep};

use super::backlog::{Backlog, Batch};
use super::store::{self, Sender};
use super::tally::{Subject, Tally};
use super::{Counts, file};
use crate::base::BackgroundTask;
use crate::outbound::{Store, StoreError};
use crate::state::{Clock, Part, Patience};

const FLUSH_EVERY: Duration = Duration::from_secs(1);

/// How long a process that is ending goes on trying its store, and how often.
const LAST_FLUSH: Duration = Duration::from_secs(3);
const RETRY_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Settings {
    pub keep: Duration,
    pub max_rows: u32,
    /// `None` for the state file.
    pub store: Option<Arc<Store>>,
}

/// The process's counts, from a request's end until they are saved.
#[derive(Default)]
pub struct Recorder {
    /// The last that served.
    pub(super) settings: ArcSwapOption<Settings>,
    tally: Tally,
    backlog: Mutex<Backlog>,
    /// What is in a transaction on the state file that has not been committed.
    saving: Mutex<Vec<Batch>>,
    sender: tokio::sync::Mutex<Sender>,
}

impl Recorder {
    /// Counts a request that began at the Unix `time`.
    pub fn count(&self, time: Duration, subject: &Subject, counts: Counts) {
        self.tally.add(time, subject, counts);
    }

    /// For a process that is ending. The state file has a last round of its own.
    pub async fn finish(&self) -> Result<(), StoreError> {
        let deadline = Instant::now() + LAST_FLUSH;
        loop {
            match self.flush().await {
                Err(_) if Instant::now() < deadline => sleep(RETRY_EVERY).await,
                outcome => return outcome,
            }
        }
    }

    /// Empties the tally, even while nothing can be saved, and sends the backlog if there is a store.
    async fn flush(&self) -> Result<(), StoreError> {
        let mut sender = self.sender.lock().await;
        self.tally.drain_into(&mut self.backlog.lock());

        let Some(settings) = self.settings.load_full() else {
            return Ok(());
        };
        let Some(store) = &settings.store else {
            if let Some(batch) = sender.withdraw() {
                self.backlog.lock().put_back(batch);
            }
            return Ok(());
        };

        sender.confirm(store, &settings).await?;
        loop {
            let Some(batch) = self.backlog.lock().take(store::BATCH) else {
                return Ok(());
            };
            sender.unconfirmed = Some(batch);
            sender.confirm(store, &settings).await?;
        }
    }
}

impl BackgroundTask for Recorder {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        let recorder = Arc::downgrade(&self);
        Box::pin(async move {
            while let Some(recorder) = recorder.upgrade() {
                // The store reports its own failures.
                let _ = recorder.flush().await;
                drop(recorder);
                sleep(FLUSH_EVERY).await;
            }
        })
    }

    fn is_settled(&self) -> bool {
        true
    }
}

impl Part for Recorder {
    fn tables(&self) -> &'static str {
        file::TABLES
    }

    fn save(&self, connection: &Connection, clock: Clock) -> rusqlite::Result<()> {
        let mut saving = self.saving.lock();
        let mut backlog = self.backlog.lock();
        for undone in saving.drain(..) {
            backlog.put_back(undone);
        }

        let settings = self.settings.load_full();
        let Some(settings) = settings.filter(|settings| settings.store.is_none()) else {
            return Ok(());
        };
        self.tally.drain_into(&mut backlog);
        saving.extend(std::iter::from_fn(|| backlog.take(usize::MAX)));
        drop(backlog);

        for batch in &*saving {
            file::add(connection, batch, settings.max_rows)?;
        }
        file::prune(connection, clock.believed(Patience::Week), settings.keep)
    }

    fn saved(&self) {
        self.saving.lock().clear();
    }
}
