//! The thread that owns the state file.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use rusqlite::{Connection, Transaction, TransactionBehavior};
use tokio::sync::oneshot;

use super::database::{self, Database, VERSION};
use super::used::Ledger;
use super::{Clock, Occasion, Part, StateDir, StateError, UsedToken, Verdict};
use crate::observe::{self, METRICS};

const ROUND_EVERY: Duration = Duration::from_secs(1);

/// How many tokens share one commit.
const MOST_IN_GROUP: usize = 4096;

type Reply<T> = oneshot::Sender<Result<T, StateError>>;

pub enum Job {
    Spend(UsedToken, Reply<Verdict>),
    /// Makes a round now.
    Round(Reply<()>),
    /// Makes the last round.
    Close(Reply<()>),
}

pub struct Writer {
    state: Arc<StateDir>,
    database: Option<Database>,
    ledger: Ledger,
    parts: Vec<Registered>,
    /// The file's, when the parts last looked.
    data_version: Option<i64>,
    /// As of the last round.
    clock: Option<Clock>,
}

struct Registered {
    part: Arc<dyn Part>,
    /// Why it has to read the file, if it does.
    due: Option<Occasion>,
}

impl Writer {
    pub fn new(state: Arc<StateDir>) -> Self {
        Self {
            state,
            database: None,
            ledger: Ledger::default(),
            parts: Vec::new(),
            data_version: None,
            clock: None,
        }
    }

    pub fn run(mut self, queue: &Receiver<Job>) {
        let mut next_round = Instant::now() + ROUND_EVERY;
        loop {
            let first = queue.recv_timeout(next_round.saturating_duration_since(Instant::now()));
            let mut group = Vec::new();

            // Whatever arrived during the last commit shares the next.
            let jobs = first.into_iter().chain(queue.try_iter());
            for job in jobs.take(MOST_IN_GROUP) {
                match job {
                    // Its client has left, or was told to try again.
                    Job::Spend(_, reply) if reply.is_closed() => {}
                    Job::Spend(token, reply) => group.push((token, reply)),
                    Job::Round(reply) => drop(reply.send(self.round())),
                    Job::Close(reply) => return drop(reply.send(self.close())),
                }
            }
            self.spend(group);

            if Instant::now() >= next_round {
                let _ = self.round();
                next_round = Instant::now() + ROUND_EVERY;
            }
        }
    }

    fn spend(&mut self, group: Vec<(UsedToken, Reply<Verdict>)>) {
        if group.is_empty() {
            return;
        }

        let (tokens, replies): (Vec<_>, Vec<_>) = group.into_iter().unzip();
        let verdicts = self.with_file(|writer, database| {
            let folder = writer.state.path();
            writer.ledger.spend(folder, &database.connection, &tokens)
        });
        for (index, reply) in replies.into_iter().enumerate() {
            let verdict = verdicts.as_ref().map(|verdicts| verdicts[index]);
            let _ = reply.send(verdict.map_err(Clone::clone));
        }
    }

    fn round(&mut self) -> Result<(), StateError> {
        for part in std::mem::take(&mut *self.state.new_parts.lock()) {
            let is_known = |known: &Registered| Arc::ptr_eq(&known.part, &part);
            if !self.parts.iter().any(is_known) {
                let due = Some(Occasion::First);
                self.parts.push(Registered { part, due });
            }
        }

        // Found before the save, so that nothing can be added to them after it.
        let is_abandoned = |known: &Registered| Arc::strong_count(&known.part) == 1;
        let abandoned: Vec<_> = self.parts.iter().map(is_abandoned).collect();

        self.with_file(|writer, database| {
            writer.read_back(database)?;
            let clock = writer.save(&database.connection)?;
            let folder = writer.state.path();
            writer.ledger.prune(folder, &database.connection, clock)
        })?;
        self.state.status.report(Ok(()));

        let mut abandoned = abandoned.into_iter();
        self.parts.retain(|_| abandoned.next() != Some(true));
        Ok(())
    }

    fn close(&mut self) -> Result<(), StateError> {
        self.round()?;
        if let Some(database) = self.database.take() {
            database.close();
        }
        Ok(())
    }

    fn read_back(&mut self, database: &Database) -> Result<(), StateError> {
        let data_version = Some(database.data_version()?);
        if std::mem::replace(&mut self.data_version, data_version) != data_version {
            for known in &mut self.parts {
                known.due.get_or_insert(Occasion::OthersWrote);
            }
        }

        for known in &mut self.parts {
            if let Some(occasion) = known.due {
                database.connection.execute_batch(known.part.tables())?;
                known.part.read_back(&database.connection, occasion)?;
                known.due = None;
            }
        }
        Ok(())
    }

    fn save(&mut self, file: &Connection) -> Result<Clock, StateError> {
        let transaction = Transaction::new_unchecked(file, TransactionBehavior::Immediate)?;
        let clock = Clock::advance(self.clock, file)?;
        self.clock = Some(clock);

        for known in &self.parts {
            known.part.save(file, clock)?;
        }
        if self.state.status.is_down() {
            // A transaction that writes nothing succeeds on a full disk too.
            file.pragma_update(None, "user_version", VERSION)?;
        }
        transaction.commit()?;

        for known in &self.parts {
            known.part.saved();
        }
        Ok(clock)
    }

    /// Does `work` under the folder's lock, and once more on a new file if this one is damaged.
    fn with_file<T>(
        &mut self,
        work: impl Fn(&mut Self, &Database) -> Result<T, StateError>,
    ) -> Result<T, StateError> {
        let lock = database::lock(self.state.path()).map_err(StateError::from);
        let outcome = lock.and_then(|_lock| match self.attempt(&work) {
            Err(damage @ StateError::Damaged(_)) => {
                self.set_aside(&damage)?;
                self.attempt(&work)
            }
            outcome => outcome,
        });

        if let Err(error) = &outcome {
            self.state.status.report(Err(&error.to_string()));
        }
        outcome
    }

    fn attempt<T>(
        &mut self,
        work: impl Fn(&mut Self, &Database) -> Result<T, StateError>,
    ) -> Result<T, StateError> {
        let database = self.take_database()?;
        let outcome = work(self, &database);
        if let Err(StateError::Unusable(_)) = outcome {
            // Once the log has been moved into the file, its room can be used again.
            let _ = database.connection.execute_batch("PRAGMA wal_checkpoint");
        }
        self.database = Some(database);
        outcome
    }

    /// The open file, or else the one that is now in the folder.
    fn take_database(&mut self) -> Result<Database, StateError> {
        let state = self.state.clone();
        let folder = state.path();
        let is_in_place = match &mut self.database {
            Some(database) => database.is_in_place(folder)?,
            None => false,
        };

        match self.database.take() {
            Some(database) if is_in_place => return Ok(database),
            // It has shrunk, or its log or index is gone. The open log can still be moved into it.
            Some(database) if database.is_named_in(folder) => database.close(),
            Some(_) => self.note_replacement("it was deleted or replaced"),
            None => {}
        }

        self.ledger.prepare(folder)?;
        let database = Database::open(folder)?;
        Ledger::verify(&database.connection)?;
        self.data_version = None;
        Ok(database)
    }

    fn set_aside(&mut self, damage: &StateError) -> Result<(), StateError> {
        let folder = self.state.path();
        // Another process may have been first, and the file there now is its new one.
        let database = self.database.take();
        let detail = if database.is_none_or(|database| database.is_named_in(folder)) {
            format!("{damage}; it is kept as {}", database::set_aside(folder)?)
        } else {
            damage.to_string()
        };

        self.note_replacement(&detail);
        Ok(())
    }

    fn note_replacement(&mut self, detail: &str) {
        METRICS.state_losses.with_label_values(&["file"]).inc();
        observe::error("state file lost")
            .text("name", &self.state.path().to_string_lossy())
            .text("detail", detail)
            .send();

        for known in &mut self.parts {
            if known.due != Some(Occasion::First) {
                known.due = Some(Occasion::Replaced);
            }
        }
    }
}
