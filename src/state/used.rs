//! The records of single-use tokens in the state file. Times are Unix seconds.
//!
//! When records are lost, every token that could have been among them counts as used. A token that
//! was issued after all of them cannot have been, and nor can one that ends after all of them.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior, params};

use super::database::FILE;
use super::witness::{Mark, Witness};
use super::{Clock, Patience, StateError};
use crate::base::clock::Now;
use crate::observe::{self, METRICS};

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS single_use (id BLOB PRIMARY KEY, until INTEGER) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS single_use_until ON single_use (until);
    CREATE TABLE IF NOT EXISTS single_use_summary (
        one INTEGER PRIMARY KEY, serial INTEGER, issued INTEGER, until INTEGER,
        checksum INTEGER, forgotten_through INTEGER,
        lost_issued INTEGER, lost_until INTEGER, lost_unwitnessed_at INTEGER);";

/// How many ended records one round deletes.
const PRUNED_AT_ONCE: i64 = 20_000;

/// One use of a token.
#[derive(Clone, Copy)]
pub struct UsedToken {
    /// Stands for the authenticator and the token.
    pub id: [u8; 16],
    /// When its record may be forgotten.
    pub until: i64,
    pub age: Age,
}

/// What a token's signature says of its age.
#[derive(Clone, Copy)]
pub enum Age {
    /// It was made `at` this time, and would have been accepted up to `leeway` before.
    Issued { at: i64, leeway: i64 },
    /// Only when it expires.
    Expiring,
    /// Nothing. Its record lasts for some time from its use.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    First,
    Repeated,
    /// It may be among records that were lost.
    Unknown,
}

/// The one row that describes all records.
#[derive(Clone, Copy, Default, PartialEq)]
struct Summary {
    mark: Mark,
    /// The XOR of each record's [`checksum`]. SQLite does not notice a changed value.
    checksum: i64,
    /// The latest end of a record that was pruned, in case the clock steps back.
    forgotten_through: i64,
    /// The mark of the records that were lost.
    lost_issued: i64,
    lost_until: i64,
    /// When records were last lost together with their witness.
    lost_unwitnessed_at: Option<i64>,
}

/// This process's dealings with the records. The caller of each method holds the folder's lock.
#[derive(Default)]
pub struct Ledger {
    /// The witness as it last was, in case the folder is deleted.
    remembered: Option<Mark>,
}

impl Ledger {
    /// Gives a new folder its witness, before there is a database.
    pub fn prepare(&self, folder: &Path) -> Result<(), StateError> {
        let witness = Witness::read(folder)?;
        if witness == Witness::Absent && !folder.join(FILE).exists() {
            witness.update(folder, self.remembered.unwrap_or_default())?;
        }
        Ok(())
    }

    /// Makes the tables of a file that was just opened, and holds the records to their checksum.
    pub fn verify(file: &Connection) -> Result<(), StateError> {
        file.execute_batch(TABLES)?;

        let mut sum = 0;
        let mut all = file.prepare("SELECT id, until FROM single_use NOT INDEXED")?;
        for record in all.query_map([], |row| Ok(checksum(row.get(0)?, row.get(1)?)))? {
            sum ^= record?;
        }

        if sum != Summary::read(file)?.checksum {
            let finding = "its single-use records do not match their checksum";
            return Err(StateError::Damaged(finding.into()));
        }
        Ok(())
    }

    /// Records `tokens` in one transaction, and gives the verdict on each.
    pub fn spend(
        &mut self,
        folder: &Path,
        file: &Connection,
        tokens: &[UsedToken],
    ) -> Result<Vec<Verdict>, StateError> {
        self.change(folder, file, |summary| {
            let verdicts = tokens.iter().map(|token| summary.spend(file, token));
            verdicts.collect()
        })
    }

    /// Deletes some of the records that have ended.
    pub fn prune(
        &mut self,
        folder: &Path,
        file: &Connection,
        clock: Clock,
    ) -> Result<(), StateError> {
        let time = clock.believed(Patience::Hour).as_secs() as i64;
        self.change(folder, file, |summary| {
            let mut delete = file.prepare_cached(
                "DELETE FROM single_use WHERE id IN
                 (SELECT id FROM single_use WHERE until < ?1 LIMIT ?2) RETURNING id, until",
            )?;
            let mut deleted = delete.query([time, PRUNED_AT_ONCE])?;
            while let Some(row) = deleted.next()? {
                let until = row.get(1)?;
                summary.checksum ^= checksum(row.get(0)?, until);
                summary.forgotten_through = summary.forgotten_through.max(until);
            }
            Ok(())
        })
    }

    /// Runs `work` in a transaction, after taking note of any records that have gone missing.
    fn change<T>(
        &mut self,
        folder: &Path,
        file: &Connection,
        work: impl FnOnce(&mut Summary) -> rusqlite::Result<T>,
    ) -> Result<T, StateError> {
        let transaction = Transaction::new_unchecked(file, TransactionBehavior::Immediate)?;
        let (stored, witness) = (Summary::read(file)?, Witness::read(folder)?);
        let witnessed = match witness {
            Witness::Says(mark) => Some(mark.join(self.remembered.unwrap_or_default())),
            Witness::Absent | Witness::Damaged => self.remembered,
        };

        let mut summary = stored;
        summary.note_losses(witnessed);
        let has_lost = summary != stored;

        let outcome = work(&mut summary)?;
        if summary != stored {
            summary.write(file)?;
        }
        transaction.commit()?;

        if has_lost {
            METRICS.state_losses.with_label_values(&["records"]).inc();
            let detail = "tokens that could have been among them are refused";
            observe::error("single-use records may be lost")
                .text("detail", detail)
                .send();
        }

        // After the commit, so that the witness is never ahead of a database that is whole.
        self.remembered = Some(summary.mark);
        witness.update(folder, summary.mark)?;
        Ok(outcome)
    }
}

impl Summary {
    fn note_losses(&mut self, witnessed: Option<Mark>) {
        match witnessed {
            Some(mark) if self.mark.join(mark) == self.mark => {}
            Some(mark) => {
                self.mark = self.mark.join(mark);
                self.lost_issued = self.lost_issued.max(mark.issued);
                self.lost_until = self.lost_until.max(mark.until);
                // Only a loss with no witness leaves such a mark.
                if mark.until == i64::MAX {
                    self.lost_unwitnessed_at = Some(now());
                }
            }
            None => {
                self.mark.until = i64::MAX;
                self.lost_until = i64::MAX;
                self.lost_unwitnessed_at = Some(now());
            }
        }
    }

    fn may_have_lost(&self, token: &UsedToken) -> bool {
        match token.age {
            Age::Issued { at, leeway } => {
                let was_current = |time| at.saturating_sub(leeway) <= time;
                at <= self.lost_issued || self.lost_unwitnessed_at.is_some_and(was_current)
            }
            Age::Expiring => token.until <= self.lost_until,
            Age::Unknown => {
                // Even with no witness, a lost record would have ended one life after the loss.
                let life = token.until.saturating_sub(now());
                let has_ended = |time: i64| time.saturating_add(life) < now();
                now() <= self.lost_until && !self.lost_unwitnessed_at.is_some_and(has_ended)
            }
        }
    }

    fn spend(&mut self, file: &Connection, token: &UsedToken) -> rusqlite::Result<Verdict> {
        if token.until <= self.forgotten_through {
            return Ok(Verdict::Repeated);
        }
        if self.may_have_lost(token) {
            return Ok(Verdict::Unknown);
        }

        let mut insert = file.prepare_cached("INSERT OR IGNORE INTO single_use VALUES (?1, ?2)")?;
        if insert.execute(params![token.id, token.until])? == 0 {
            return Ok(Verdict::Repeated);
        }

        self.checksum ^= checksum(token.id, token.until);
        self.mark.serial = self.mark.serial.saturating_add(1);
        match token.age {
            Age::Issued { at, .. } => self.mark.issued = self.mark.issued.max(at),
            Age::Expiring | Age::Unknown => self.mark.until = self.mark.until.max(token.until),
        }
        Ok(Verdict::First)
    }

    fn read(file: &Connection) -> rusqlite::Result<Self> {
        let mut select = file.prepare_cached("SELECT * FROM single_use_summary")?;
        let summary = select.query_row([], |row| {
            Ok(Self {
                mark: Mark {
                    serial: row.get(1)?,
                    issued: row.get(2)?,
                    until: row.get(3)?,
                },
                checksum: row.get(4)?,
                forgotten_through: row.get(5)?,
                lost_issued: row.get(6)?,
                lost_until: row.get(7)?,
                lost_unwitnessed_at: row.get(8)?,
            })
        });
        Ok(summary.optional()?.unwrap_or_default())
    }

    fn write(&self, file: &Connection) -> rusqlite::Result<()> {
        let mut replace = file
            .prepare_cached("REPLACE INTO single_use_summary VALUES (1, ?, ?, ?, ?, ?, ?, ?, ?)")?;
        replace.execute(params![
            self.mark.serial,
            self.mark.issued,
            self.mark.until,
            self.checksum,
            self.forgotten_through,
            self.lost_issued,
            self.lost_until,
            self.lost_unwitnessed_at,
        ])?;
        Ok(())
    }
}

fn checksum(id: [u8; 16], until: i64) -> i64 {
    let id = u128::from_be_bytes(id);
    ((id >> 64) as i64 ^ id as i64).wrapping_add(until)
}

fn now() -> i64 {
    Now::read().unix.as_secs() as i64
}
