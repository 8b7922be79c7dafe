//! Usage in the state file.

use std::time::Duration;

use jiff::civil::Date;
use rusqlite::{Connection, Result, params};

use super::backlog::Batch;
use super::period::{Period, oldest_kept};
use super::report::Totals;
use super::{By, Counts, OVERFLOW};

/// A stored format. A period's rows lie together, so that a report reads and a day's writes touch
/// few pages.
pub const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS usage (
        period INTEGER, kind TEXT, name TEXT, served INTEGER, refused INTEGER, charged INTEGER,
        PRIMARY KEY (period, kind, name)) WITHOUT ROWID";

/// `charged` stops at the largest integer, past which SQLite would make it a float.
const UPDATE: &str = "
    UPDATE usage SET served = served + ?4, refused = refused + ?5,
    charged = CAST(charged + ?6 AS INTEGER)
    WHERE period = ?1 AND kind = ?2 AND name = ?3";

const UPSERT: &str = "
    INSERT INTO usage VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT
    DO UPDATE SET served = served + ?4, refused = refused + ?5,
    charged = CAST(charged + ?6 AS INTEGER)";

/// Two statements, since SQLite reads the whole table for `(period, kind, name) IN (SELECT ...)`.
const BETWEEN: &str =
    "SELECT period, kind, name FROM usage WHERE period > ?1 AND period < ?2 LIMIT ?3";
const DELETE: &str = "DELETE FROM usage WHERE period = ?1 AND kind = ?2 AND name = ?3";

/// How many expired rows of days, and of months, one round deletes.
const PRUNED_AT_ONCE: i32 = 5_000;

/// Adds `batch` to its day and to its month.
pub fn add(file: &Connection, batch: &Batch, max_rows: u32) -> Result<()> {
    let (day, month) = (Period::Day(batch.day), Period::Month(batch.day));
    let kind = batch.by.name();
    let (mut update, mut upsert) = (file.prepare_cached(UPDATE)?, file.prepare_cached(UPSERT)?);
    // Counted when the first new name comes.
    let mut rows_in_day = None;

    for (name, counts) in &batch.rows {
        let row = |period: Period, name| {
            let Counts {
                served,
                refused,
                charged,
            } = *counts;
            (period.number(), kind, name, served, refused, charged)
        };

        let mut name = &**name;
        if update.execute(row(day, name))? == 0 {
            let rows = rows_in_day.map_or_else(|| count_rows(file, day, kind), Ok)?;
            if rows >= max_rows {
                name = OVERFLOW;
            }
            rows_in_day = Some(rows.saturating_add(1));
            upsert.execute(row(day, name))?;
        }
        upsert.execute(row(month, name))?;
    }
    Ok(())
}

fn count_rows(file: &Connection, period: Period, kind: &str) -> Result<u32> {
    file.prepare_cached("SELECT count(*) FROM usage WHERE period = ?1 AND kind = ?2")?
        .query_row(params![period.number(), kind], |row| row.get(0))
}

/// Deletes some rows that have expired by `now`. A month's stay until its last day has.
pub fn prune(file: &Connection, now: Duration, keep: Duration) -> Result<()> {
    let oldest = oldest_kept(now, keep);
    let (month, day) = (Period::Month(oldest).number(), Period::Day(oldest).number());

    let (mut select, mut delete) = (file.prepare_cached(BETWEEN)?, file.prepare_cached(DELETE)?);
    for (after, before) in [(0, month), (month, day)] {
        let keys = select.query_map([after, before, PRUNED_AT_ONCE], |row| row.try_into())?;
        for key in keys.collect::<Result<Vec<(i32, String, String)>>>()? {
            delete.execute(key)?;
        }
    }
    Ok(())
}

/// Sums the rows from `from` through `to`, as they stood at one moment.
pub fn read(file: &Connection, by: By, from: Date, to: Date, totals: &mut Totals) -> Result<()> {
    let _snapshot = file.unchecked_transaction()?;
    if !file.table_exists(None, "usage")? {
        return Ok(());
    }

    let last: Option<i32> =
        file.query_row("SELECT max(period) FROM usage", [], |row| row.get(0))?;
    let mut select = file.prepare(
        "SELECT name, served, refused, charged FROM usage WHERE period = ?1 AND kind = ?2",
    )?;

    let periods = Period::covering(from, to).into_iter().map(Period::number);
    for period in periods.take_while(|period| Some(*period) <= last) {
        let mut rows = select.query(params![period, by.name()])?;
        while let Some(row) = rows.next()? {
            let counts = Counts {
                served: row.get(1)?,
                refused: row.get(2)?,
                charged: row.get(3)?,
            };
            totals.add(row.get_ref(0)?.as_str()?, counts);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rusqlite::StatementStatus;

    use super::*;

    #[test]
    fn pruning_does_not_read_the_rows_that_stay() {
        let file = Connection::open_in_memory().unwrap();
        file.execute_batch(TABLES).unwrap();
        for (day, names) in [("1970-01-01", 1), ("1970-01-02", 1000)] {
            let row = |name: u32| (name.to_string().into(), Counts::REFUSED);
            let batch = Batch {
                by: By::Tenant,
                day: day.parse().unwrap(),
                rows: (0..names).map(row).collect(),
            };
            add(&file, &batch, names).unwrap();
        }

        let before = file.total_changes();
        prune(&file, Duration::from_secs(86_400), Duration::ZERO).unwrap();
        assert_eq!(file.total_changes() - before, 1);

        for statement in [BETWEEN, DELETE] {
            let statement = file.prepare_cached(statement).unwrap();
            let steps = statement.get_status(StatementStatus::VmStep);
            assert!((1..1000).contains(&steps), "{steps}");
        }
    }
}
