//! Saves a table's counts in the state file, and takes up what another process has saved there.
//!
//! Each save is one revision of the table's scope. It first merges the rows of any revisions that
//! are not its own, and then writes the keys that have changed. So a row only ever gains this
//! process's increments, and two processes that overlap in an upgrade learn of each other's.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Result, params};

use super::counter::{Counter, Counts};
use super::keyed::Place;
use super::memory::Counted;
use super::meter::micros;
use crate::base::clock::Now;
use crate::state::{Clock, Occasion, Part, Patience};

/// Times are Unix microseconds. `at` and the three counts are those of [`Counts`].
const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS limit_scopes (
        id INTEGER PRIMARY KEY, name TEXT UNIQUE, revision INTEGER, expires REAL);
    CREATE TABLE IF NOT EXISTS limit_counts (
        scope INTEGER, overflow INTEGER, key INTEGER, revision INTEGER, expires REAL,
        at REAL, first REAL, second REAL, third REAL,
        PRIMARY KEY (scope, overflow, key)) WITHOUT ROWID;";

const PRUNE_EVERY: Duration = Duration::from_secs(60);

/// How long a row lasts at the least, so that another process sees one that a refund has emptied.
const SHORTEST_LIFE: f64 = 5e6;

pub struct Journal<C: Counter> {
    table: ArcSwap<Counted<C>>,
    /// Says whose counts these are, so it is a stored format.
    scope: String,
    progress: Mutex<Progress<C::State>>,
}

#[derive(Default)]
struct Progress<S> {
    /// The latest revision that the table has taken up.
    seen: i64,
    /// What the last save wrote, as the next revision, until that is known to be on the disk.
    written: Vec<(Place, S)>,
    next_prune: Duration,
}

/// The present on the table's clock, and on the file's.
#[derive(Clone, Copy)]
struct Clocks {
    table: f64,
    unix: f64,
}

impl<C: Counter> Journal<C> {
    pub fn new(table: Arc<Counted<C>>, scope: String) -> Self {
        Self {
            table: table.into(),
            scope,
            progress: Mutex::default(),
        }
    }

    /// For the same keys under another counter.
    pub fn count_by(&self, table: Arc<Counted<C>>) {
        self.table.store(table);
    }

    fn clocks(now: Now) -> Clocks {
        Clocks {
            table: C::time(now),
            unix: micros(now.unix),
        }
    }

    /// Merges the revisions after `seen`, which it moves on.
    fn catch_up(
        &self,
        file: &Connection,
        seen: &mut i64,
        clocks: Clocks,
        occasion: Occasion,
    ) -> Result<()> {
        let scope = file
            .prepare_cached("SELECT id, revision FROM limit_scopes WHERE name = ?1")?
            .query_row([&self.scope], |row| Ok((row.get(0)?, row.get(1)?)));
        let (id, revision): (i64, i64) = scope.optional()?.unwrap_or_default();
        if revision == *seen {
            return Ok(());
        }

        // A row that is merged twice adds nothing, so a failure half way does no harm.
        let mut select = file.prepare_cached(
            "SELECT overflow, key, at, first, second, third FROM limit_counts
             WHERE scope = ?1 AND revision > ?2",
        )?;
        let mut rows = select.query([id, *seen])?;
        let table = self.table.load_full();
        let counter = &table.counter;
        let is_idle = counter.idle_at(clocks.table - C::GRACE);

        while let Some(row) = rows.next()? {
            let key = row.get::<_, i64>(1)?.cast_unsigned();
            let place = match row.get(0)? {
                true => Place::Overflow(key),
                false => Place::Own(key),
            };
            let counts = Counts {
                at: row.get::<_, f64>(2)? - (clocks.unix - clocks.table),
                used: [row.get(3)?, row.get(4)?, row.get(5)?],
            };

            let theirs = counter.state(counts, clocks.table);
            let merge = |ours, base| merge(counter, [ours, base, theirs], clocks.table, occasion);
            table.keys.take_up(place, theirs, &is_idle, merge);
        }

        *seen = revision;
        Ok(())
    }

    fn write(&self, file: &Connection, states: &[(Place, C::State)], clocks: Clocks) -> Result<()> {
        let (id, revision): (i64, i64) = file
            .prepare_cached(
                "INSERT INTO limit_scopes (name, revision, expires) VALUES (?1, 1, 0)
                 ON CONFLICT DO UPDATE SET revision = revision + 1 RETURNING id, revision",
            )?
            .query_row([&self.scope], |row| Ok((row.get(0)?, row.get(1)?)))?;

        let mut replace =
            file.prepare_cached("REPLACE INTO limit_counts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
        let table = self.table.load_full();
        let (counter, lead) = (&table.counter, clocks.unix - clocks.table);
        let mut latest = clocks.unix + SHORTEST_LIFE;

        for (place, state) in states {
            let (overflow, key) = match *place {
                Place::Own(key) => (false, key.cast_signed()),
                Place::Overflow(meter) => (true, meter.cast_signed()),
            };
            let counts = counter.counts(*state, clocks.table);
            let (at, [first, second, third]) = (counts.at + lead, counts.used);
            let expires = (counter.expiry(counts) + lead).max(clocks.unix + SHORTEST_LIFE);

            replace.execute(params![
                id, overflow, key, revision, expires, at, first, second, third
            ])?;
            latest = latest.max(expires);
        }

        file.prepare_cached("UPDATE limit_scopes SET expires = max(expires, ?2) WHERE id = ?1")?
            .execute(params![id, latest])?;
        Ok(())
    }

    /// Deletes this scope's rows that have expired, and those of limits that are long gone.
    fn prune(&self, file: &Connection, unix: f64) -> Result<()> {
        let mut delete = file.prepare_cached(
            "DELETE FROM limit_counts WHERE expires < ?2
             AND scope IN (SELECT id FROM limit_scopes WHERE name = ?1 OR expires < ?2)",
        )?;
        delete.execute(params![self.scope, unix])?;
        Ok(())
    }
}

impl<C: Counter> Part for Journal<C> {
    fn tables(&self) -> &'static str {
        TABLES
    }

    fn read_back(&self, file: &Connection, occasion: Occasion) -> Result<()> {
        let seen = &mut self.progress.lock().seen;
        if occasion == Occasion::Replaced {
            *seen = 0;
            self.table.load().keys.mark_all_unsaved();
        }

        // Here too, since nothing can be saved while the disk is full.
        self.catch_up(file, seen, Self::clocks(Now::read()), occasion)
    }

    fn save(&self, file: &Connection, clock: Clock) -> Result<()> {
        let (progress, now) = (&mut *self.progress.lock(), Now::read());
        let clocks = Self::clocks(now);
        progress.written.clear();
        self.catch_up(file, &mut progress.seen, clocks, Occasion::OthersWrote)?;

        let table = self.table.load_full();
        let is_idle = table.counter.idle_at(clocks.table - C::GRACE);
        progress.written = table.keys.unsaved(is_idle);
        if !progress.written.is_empty() {
            self.write(file, &progress.written, clocks)?;
        }

        if now.monotonic >= progress.next_prune {
            progress.next_prune = now.monotonic + PRUNE_EVERY;
            self.prune(file, micros(clock.believed(Patience::Hour)))?;
        }
        Ok(())
    }

    fn saved(&self) {
        let progress = &mut *self.progress.lock();
        let written = std::mem::take(&mut progress.written);
        if !written.is_empty() {
            progress.seen += 1;
            self.table.load().keys.mark_saved(&written);
        }
    }
}

/// Another process's state, with what this one has added since the two were last the same.
fn merge<C: Counter>(counter: &C, states: [C::State; 3], now: f64, occasion: Occasion) -> C::State {
    let [ours, base, theirs] = states.map(|state| counter.counts(state, now));

    let sum = |index: usize| match occasion {
        // Both go back to the old file, so a sum would count all of that twice.
        Occasion::Replaced => theirs.used[index].max(ours.used[index]),
        _ => theirs.used[index] + ours.used[index] - base.used[index],
    };
    let merged = Counts {
        at: if ours.used == [0.0; 3] {
            theirs.at
        } else {
            ours.at
        },
        used: [0, 1, 2].map(|index| sum(index).max(0.0)),
    };
    counter.state(merged, now)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::limit::Algorithm;
    use crate::limit::memory::Table;
    use crate::limit::meter::Meter;

    /// A table of 100 a day with room for one key, and its journal.
    struct Process(Table, Arc<dyn Part>);

    impl Process {
        fn start(file: &Connection, algorithm: Algorithm) -> Self {
            let meter = Meter {
                algorithm,
                rate: "100/d".parse().unwrap(),
                capacity: 100,
            };
            let table = Table::new(meter, 1, true);
            let part = table.journal("scope".into());

            file.execute_batch(part.tables()).unwrap();
            part.read_back(file, Occasion::First).unwrap();
            Self(table, part)
        }

        /// Returns what is left.
        fn spend(&self, key: u64, cost: u32) -> u64 {
            let now = micros(Now::read().monotonic);
            self.0.spend(key, now, cost).remaining
        }

        fn save(&self, file: &Connection) {
            self.1.save(file, Clock::new(Now::read())).unwrap();
            self.1.saved();
        }
    }

    #[test]
    fn two_processes_add_up_through_a_failed_save_and_a_lost_file() {
        for algorithm in [Algorithm::TokenBucket, Algorithm::SlidingWindow] {
            let file = Connection::open_in_memory().unwrap();
            let old = Process::start(&file, algorithm);
            // The second key overflows.
            assert_eq!([old.spend(1, 10), old.spend(2, 7)], [90, 93]);
            old.save(&file);

            let new = Process::start(&file, algorithm);
            assert_eq!([old.spend(1, 20), new.spend(1, 30)], [70, 60]);
            file.execute_batch("BEGIN").unwrap();
            old.1.save(&file, Clock::new(Now::read())).unwrap();
            file.execute_batch("ROLLBACK").unwrap();

            for process in [&new, &old, &new, &old] {
                process.save(&file);
            }
            assert_eq!(
                [old.spend(1, 0), new.spend(1, 0), new.spend(2, 0)],
                [40, 40, 93]
            );

            let file = Connection::open_in_memory().unwrap();
            file.execute_batch(TABLES).unwrap();
            new.1.read_back(&file, Occasion::Replaced).unwrap();
            new.save(&file);
            assert_eq!(Process::start(&file, algorithm).spend(1, 0), 40);
        }
    }

    #[test]
    fn only_changed_keys_are_written_and_expired_rows_are_pruned() {
        let file = Connection::open_in_memory().unwrap();
        let process = Process::start(&file, Algorithm::TokenBucket);
        process.spend(1, 100);
        process.save(&file);

        let changes = file.total_changes();
        process.spend(1, 1);
        process.save(&file);
        assert_eq!(file.total_changes(), changes);

        file.execute_batch("UPDATE limit_counts SET expires = 1")
            .unwrap();
        Process::start(&file, Algorithm::TokenBucket).save(&file);
        let rows = file.query_row("SELECT count(*) FROM limit_counts", [], |row| row.get(0));
        assert_eq!(rows.ok(), Some(0));
    }
}
