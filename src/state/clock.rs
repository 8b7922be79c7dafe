//! The time by which rows are deleted. Times are in seconds.
//!
//! A wall clock that is wrong for a moment must not delete what has not expired. So a jump ahead is
//! believed only once it has lasted. The last reading is kept in the file, since a clock is most
//! often wrong at boot. A long stop looks the same, and only delays the deleting.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Result};

use crate::base::clock::Now;

/// A stored format.
const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS clock (
        one INTEGER PRIMARY KEY, unix INTEGER, lead INTEGER, lasted INTEGER)";

/// A smaller step is no jump, so that a restart is none.
const JUMP: i64 = 3600;

/// So seldom that an idle gateway hardly writes. A jump is saved at once.
const SAVE_EVERY: i64 = 600;

/// How long a jump must last before rows are deleted by it.
#[derive(Clone, Copy)]
pub enum Patience {
    /// For rows that clients add at will, and that pile up meanwhile.
    Hour = 3600,
    Week = 7 * 86_400,
}

/// One reading of the clocks, with the jumps that came before it.
#[derive(Clone, Copy)]
pub struct Clock {
    unix: i64,
    monotonic: i64,
    /// How far the jumps that are in doubt have put `unix` ahead.
    lead: i64,
    /// How long gateways have run since the last jump ahead.
    lasted: i64,
}

impl Clock {
    pub fn new(now: Now) -> Self {
        Self {
            unix: now.unix.as_secs() as i64,
            monotonic: now.monotonic.as_secs() as i64,
            lead: 0,
            lasted: 0,
        }
    }

    /// The Unix time, less any jump that has not outlasted `patience`.
    pub fn believed(self, patience: Patience) -> Duration {
        let is_in_doubt = self.lasted < patience as i64;
        let lead = if is_in_doubt { self.lead } else { 0 };
        Duration::from_secs(self.unix.saturating_sub(lead).max(0) as u64)
    }

    /// Takes the reading that follows `last`, or else the file's, and saves it if that is due.
    pub(super) fn advance(last: Option<Self>, file: &Connection) -> Result<Self> {
        file.prepare_cached(TABLE)?.execute([])?;
        let now = Self::new(Now::read());
        let last = last.map_or_else(|| now.stored(file), Ok)?;
        let next = last.followed_by(now);

        file.prepare_cached(
            "INSERT INTO clock VALUES (1, ?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET unix = ?1, lead = ?2, lasted = ?3
             WHERE unix NOT BETWEEN ?1 - ?4 AND ?1 + ?4",
        )?
        .execute([next.unix, next.lead, next.lasted, SAVE_EVERY])?;
        Ok(next)
    }

    /// The file's reading, as if it had been taken just before this one. This one if it has none.
    fn stored(self, file: &Connection) -> Result<Self> {
        let stored = file.query_row("SELECT unix, lead, lasted FROM clock", [], |row| {
            Ok(Self {
                unix: row.get(0)?,
                lead: row.get(1)?,
                lasted: row.get(2)?,
                ..self
            })
        });
        Ok(stored.optional()?.unwrap_or(self))
    }

    fn followed_by(self, now: Self) -> Self {
        let elapsed = now.monotonic - self.monotonic;
        let step = (now.unix - elapsed).saturating_sub(self.unix);
        let is_settled = self.lasted >= Patience::Week as i64;

        let mut lead = if is_settled { 0 } else { self.lead };
        if step.saturating_abs() > JUMP {
            lead = lead.saturating_add(step);
        }
        let lasted = if step > JUMP {
            0
        } else {
            self.lasted.saturating_add(elapsed)
        };

        Self {
            lead: lead.max(0),
            lasted,
            ..now
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_ahead_is_believed_once_it_has_lasted() {
        const WEEK: u64 = Patience::Week as u64;
        const FAR: u64 = 100_000_000;
        let reading = |running: u64, offset: u64| {
            Clock::new(Now {
                unix: Duration::from_secs(running + offset),
                monotonic: Duration::from_secs(running),
            })
        };

        // The time running, the wall clock's offset from it, and the offsets that are believed.
        let mut clock = reading(0, FAR);
        for (running, offset, expected) in [
            (1, FAR + 60, [FAR + 60; 2]),
            (2, 2 * FAR, [FAR + 60; 2]),
            (3, FAR, [FAR; 2]),
            (4, 2 * FAR, [FAR; 2]),
            (4 + 3600, 2 * FAR, [2 * FAR, FAR]),
            (4 + WEEK, 2 * FAR, [2 * FAR; 2]),
            (5 + WEEK, 3 * FAR, [2 * FAR; 2]),
            (6 + WEEK, 0, [0; 2]),
        ] {
            clock = clock.followed_by(reading(running, offset));
            let believed = [Patience::Hour, Patience::Week]
                .map(|patience| clock.believed(patience).as_secs() - running);
            assert_eq!(believed, expected, "after {running} s");
        }
    }
}
