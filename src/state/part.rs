//! What keeps counts in the state file.

use rusqlite::{Connection, Result};

use super::Clock;

/// Counts that are kept in memory and added to the state file, such as usage.
///
/// In an upgrade two processes write the same file. So a part writes **increments**, as in
/// `ON CONFLICT DO UPDATE SET used = used + excluded.used`, and never its own idea of a total.
///
/// Only the writer's thread calls these methods. It makes a round about once a second, before a
/// new config serves, and after the drain: `read_back` if there is an occasion, `save`, and then
/// `saved` if the transaction was committed. Single-use tokens wait meanwhile, so a round is short.
pub trait Part: Send + Sync {
    /// Its `CREATE TABLE IF NOT EXISTS` statements. The tables are a stored format.
    fn tables(&self) -> &'static str;

    /// Reads what is in the file. After a failure it is called again, for the same occasion.
    fn read_back(&self, _file: &Connection, _occasion: Occasion) -> Result<()> {
        Ok(())
    }

    /// Writes the increments since the last `saved`, in a transaction that may yet be undone. So
    /// the part keeps them, within a bound, and writes them again with the next round's. This is
    /// also the place to delete some rows that have expired by `clock`.
    fn save(&self, file: &Connection, clock: Clock) -> Result<()>;

    /// What the last `save` wrote is on the disk, and is not to be written again.
    fn saved(&self);
}

/// Why a [`Part`] is shown the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Occasion {
    /// It has not seen the file. If that could not be opened at first, it may have counts already.
    First,
    /// Another process has written since it last looked.
    OthersWrote,
    /// The file that it knew was damaged, deleted or replaced. What it saved there is gone, but
    /// for what a copy or another process has brought to the new one.
    Replaced,
}
