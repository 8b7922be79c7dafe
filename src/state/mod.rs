//! What must outlive a restart without Redis: the folder of `server.state_dir`.
//!
//! It holds one SQLite file in WAL mode, which one thread of a serving process writes. Counts are
//! kept in memory by a [`Part`], and added to the file about once a second. A used token is written
//! before its request goes on. Compiling a config touches nothing: only [`StateDir::start`] does.

mod clock;
mod database;
mod error;
mod part;
mod used;
mod witness;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

pub use self::clock::{Clock, Patience};
pub use self::database::open_to_read;
pub use self::error::StateError;
pub use self::part::{Occasion, Part};
pub use self::used::{Age, UsedToken, Verdict};
use self::writer::{Job, Writer};
use crate::config::{ConfigError, KeyPath, Loader};
use crate::observe::Status;

/// How many jobs may wait for the writer.
const QUEUE: usize = 32_768;

/// How long anybody waits for the writer, whose disk may hang.
const WRITER_TIMEOUT: Duration = Duration::from_secs(10);

/// The state folder. A process has at most one, which it keeps through every reload.
pub struct StateDir {
    path: PathBuf,
    /// Whether the last write succeeded.
    pub status: Status,
    /// The parts that the writer has yet to take up.
    new_parts: Mutex<Vec<Arc<dyn Part>>>,
    /// Set once the writer runs.
    jobs: OnceLock<SyncSender<Job>>,
}

/// In a load's cache if its config names a folder.
struct Named;

impl StateDir {
    /// The process's folder: the first that any of its configs named, even if this one does not.
    pub fn compile(
        loader: &mut Loader,
        path: Option<&Path>,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        if let Some(path) = path {
            let is_empty = path.as_os_str().is_empty();
            loader.ensure(!is_empty, &Self::key(), "this must name a folder")?;
            loader.keep((), || Named);
        } else if loader.kept::<Self>(()).is_none() {
            return Ok(None);
        }

        let path = loader.path(path.unwrap_or(Path::new("")));
        Ok(Some(loader.keep((), || Self {
            status: Status::new("state folder", &path.to_string_lossy()),
            path,
            new_parts: Mutex::default(),
            jobs: OnceLock::new(),
        })))
    }

    /// The folder, if the config that is being loaded names one. Offline too, where it never opens.
    pub fn of(loader: &Loader) -> Option<Arc<Self>> {
        loader.has_kept::<Named>(()).then(|| loader.kept(()))?
    }

    /// Where the config names the folder.
    fn key() -> KeyPath {
        KeyPath::top("server").key("state_dir")
    }

    /// Once [`Self::start`] has succeeded, the folder is there, and may hold other files too.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Has `part` read back before the config that is being loaded serves, and saved from then on.
    /// Registering it again does nothing. Once nobody else holds it, it is saved and let go.
    pub fn register(&self, part: Arc<dyn Part>) {
        let mut new_parts = self.new_parts.lock();
        // Loads that failed leave their parts behind.
        new_parts.retain(|other| Arc::strong_count(other) > 1);
        new_parts.push(part);
    }

    /// Whether a gateway could use the folder, as far as can be told without writing.
    pub fn inspect(&self) -> Result<(), StateError> {
        database::inspect(&self.path)
    }

    /// Starts the writer unless it runs, and waits for a round: new parts are read back, and all
    /// are saved. The writer reports a failure itself, and goes on trying.
    pub async fn start(self: &Arc<Self>) -> Result<(), StateError> {
        if self.jobs.get().is_none() {
            let (jobs, queue) = sync_channel(QUEUE);
            let writer = Writer::new(self.clone());
            let thread = thread::Builder::new().name("state".into());
            thread.spawn(move || writer.run(&queue))?;
            self.jobs.get_or_init(|| jobs);
        }
        self.ask(Job::Round).await
    }

    /// Saves every part for the last time, and closes the file.
    pub async fn close(&self) -> Result<(), StateError> {
        self.ask(Job::Close).await
    }

    /// Records a use of `token`. On [`Verdict::First`] the record is on the disk.
    pub async fn spend(&self, token: UsedToken) -> Result<Verdict, StateError> {
        self.ask(|reply| Job::Spend(token, reply)).await
    }

    async fn ask<T>(
        &self,
        job: impl FnOnce(oneshot::Sender<Result<T, StateError>>) -> Job,
    ) -> Result<T, StateError> {
        let (reply, answer) = oneshot::channel();
        let jobs = self.jobs.get().ok_or(StateError::NoAnswer)?;
        jobs.try_send(job(reply))
            .map_err(|_| StateError::NoAnswer)?;

        match timeout(WRITER_TIMEOUT, answer).await {
            Ok(Ok(outcome)) => outcome,
            _ => {
                self.status.report(Err(&StateError::NoAnswer.to_string()));
                Err(StateError::NoAnswer)
            }
        }
    }
}
