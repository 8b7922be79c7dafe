//! The time by which rows are deleted. Times are in seconds.
//!
//! A wall clock that is wrong for a moment must not delete what has not expired. So a jump ahead is
//! believed only once it has lasted. The last reading is kept in the file, since a clock is most
//! often wrong at boot. A long stop looks the same, and only delays the deleting. No jump restarts
//! the wait of an earlier one, or a gateway that is stopped every night would never catch up.

use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Result};

use crate::base::clock::Now;

/// A stored format. It has a row for each [`Patience`].
const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS clocks (
        patience INTEGER PRIMARY KEY, unix INTEGER, lead INTEGER, later INTEGER, lasted INTEGER)";

/// A smaller step is no jump, so that a restart is none.
const JUMP: i64 = 3600;

/// This many further jumps, which are most likely stops, end a wait however little a gateway runs.
const MOST_STOPS: i64 = 7;

/// So seldom that an idle gateway hardly writes. A jump is saved at once.
const SAVE_EVERY: i64 = 600;

/// How long a jump must last before rows are deleted by it.
#[derive(Clone, Copy)]
pub enum Patience {
    /// For rows that clients add at will, and that pile up meanwhile.
    Hour = 3600,
    Week = 7 * 86_400,
}

/// The present, as each [`Patience`] sees it.
#[derive(Clone, Copy)]
pub struct Clock {
    hour: Reading,
    week: Reading,
}

/// One reading of the clocks, with the jumps that came before it.
#[derive(Clone, Copy)]
struct Reading {
    patience: i64,
    unix: i64,
    monotonic: i64,
    /// How far the jumps that are in doubt have put `unix` ahead.
    lead: i64,
    /// The part of `lead` that came during the present wait, and so has to sit out the next too.
    later: i64,
    /// How long the present wait has lasted.
    lasted: i64,
}

impl Clock {
    pub fn new(now: Now) -> Self {
        let reading = |patience: Patience| Reading {
            patience: patience as i64,
            unix: now.unix.as_secs() as i64,
            monotonic: now.monotonic.as_secs() as i64,
            lead: 0,
            later: 0,
            lasted: 0,
        };
        Self {
            hour: reading(Patience::Hour),
            week: reading(Patience::Week),
        }
    }

    /// The Unix time, less any jump that has not outlasted `patience`.
    pub fn believed(self, patience: Patience) -> Duration {
        let Reading { unix, lead, .. } = match patience {
            Patience::Hour => self.hour,
            Patience::Week => self.week,
        };
        Duration::from_secs(unix.saturating_sub(lead).max(0) as u64)
    }

    /// Takes the reading that follows `last`, or else the file's, and saves it if that is due.
    pub(super) fn advance(last: Option<Self>, file: &Connection) -> Result<Self> {
        file.prepare_cached(TABLE)?.execute([])?;
        let now = Self::new(Now::read());
        let last = match last {
            Some(last) => last,
            None => Self {
                hour: now.hour.stored(file)?,
                week: now.week.stored(file)?,
            },
        };

        let next = last.followed_by(now);
        next.hour.save(file)?;
        next.week.save(file)?;
        Ok(next)
    }

    fn followed_by(self, now: Self) -> Self {
        Self {
            hour: self.hour.followed_by(now.hour),
            week: self.week.followed_by(now.week),
        }
    }
}

impl Reading {
    /// The file's reading, as if it had been taken just before this one. This one if it has none.
    fn stored(self, file: &Connection) -> Result<Self> {
        let select = "SELECT unix, lead, later, lasted FROM clocks WHERE patience = ?1";
        let stored = file.query_row(select, [self.patience], |row| {
            Ok(Self {
                unix: row.get(0)?,
                lead: row.get(1)?,
                later: row.get(2)?,
                lasted: row.get(3)?,
                ..self
            })
        });
        Ok(stored.optional()?.unwrap_or(self))
    }

    fn save(self, file: &Connection) -> Result<()> {
        let mut upsert = file.prepare_cached(
            "INSERT INTO clocks VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT DO UPDATE SET unix = ?2, lead = ?3, later = ?4, lasted = ?5
             WHERE unix NOT BETWEEN ?2 - ?6 AND ?2 + ?6",
        )?;
        upsert.execute([
            self.patience,
            self.unix,
            self.lead,
            self.later,
            self.lasted,
            SAVE_EVERY,
        ])?;
        Ok(())
    }

    fn followed_by(self, now: Self) -> Self {
        let elapsed = now.monotonic - self.monotonic;
        let step = (now.unix - elapsed).saturating_sub(self.unix);
        let jump = if step.saturating_abs() > JUMP {
            step
        } else {
            0
        };

        let lead = self.lead.saturating_add(jump).max(0);
        if self.lead == 0 {
            return Self { lead, ..now };
        }

        let later = self.later.saturating_add(jump).max(0);
        let stopped = jump.clamp(0, self.patience / MOST_STOPS + 1);
        let lasted = self.lasted.saturating_add(elapsed + stopped);
        if lasted >= self.patience {
            return Self { lead: later, ..now };
        }

        Self {
            lead,
            later,
            lasted,
            ..now
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400;
    const FAR: u64 = 100_000_000;

    fn reading(running: u64, offset: u64) -> Clock {
        Clock::new(Now {
            unix: Duration::from_secs(running + offset),
            monotonic: Duration::from_secs(running),
        })
    }

    fn offsets_believed(clock: Clock, running: u64) -> [u64; 2] {
        [Patience::Hour, Patience::Week]
            .map(|patience| clock.believed(patience).as_secs() - running)
    }

    #[test]
    fn a_jump_ahead_is_believed_once_it_has_lasted() {
        const WEEK: u64 = Patience::Week as u64;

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
            // A jump at the end of another's wait is not believed with it.
            (2 * WEEK, 4 * FAR, [3 * FAR; 2]),
            (3 * WEEK - 1, 4 * FAR, [4 * FAR, 3 * FAR]),
            (3 * WEEK, 4 * FAR, [4 * FAR; 2]),
            (3 * WEEK + 1, 0, [0; 2]),
        ] {
            clock = clock.followed_by(reading(running, offset));
            let believed = offsets_believed(clock, running);
            assert_eq!(believed, expected, "after {running} s");
        }
    }

    #[test]
    fn a_gateway_that_is_stopped_every_day_is_never_two_weeks_behind() {
        for run in [60, 8 * 3600, 22 * 3600] {
            let mut clock = reading(0, FAR);
            for day in 1..400 {
                let (running, offset) = (day * run, FAR + day * (DAY - run));
                clock = clock.followed_by(reading(running, offset));
                for believed in offsets_believed(clock, running) {
                    assert!(offset - believed < 14 * DAY, "{run} s a day, on day {day}");
                }
            }
        }
    }
}
