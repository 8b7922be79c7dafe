//! Keeps a used token out after its authenticator's `leeway`, `window` or `max_age` has grown.
//!
//! That setting is a token's grace: how long it is good past a time that it states. A record ends
//! by the grace that it was written under, so a longer one would make its token good again. Times
//! are Unix seconds.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, Result, params};

use crate::state::{Clock, Occasion, Part};

/// A stored format.
const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS single_use_graces (
        auth TEXT, grace INTEGER, until INTEGER, issued INTEGER,
        PRIMARY KEY (auth, grace)) WITHOUT ROWID";

/// Added to each time, for the records of the last moments before a crash, which are not saved.
const UNSAVED: i64 = 30;

/// Each grace under which one authenticator has recorded tokens.
pub struct Graces {
    auth: Arc<str>,
    latest: Mutex<BTreeMap<i64, Latest>>,
}

/// The times that no token of one grace is later than.
#[derive(Clone, Copy, Default)]
struct Latest {
    /// The end of its record.
    until: i64,
    /// When it was issued, if it says. One token of a long life would otherwise hold all later ones
    /// to its grace.
    issued: i64,
}

impl Graces {
    pub fn new(auth: Arc<str>) -> Self {
        Self {
            auth,
            latest: Mutex::default(),
        }
    }

    /// Notes a record that lasts through `until`.
    pub fn note(&self, grace: i64, until: i64, issued: Option<i64>) {
        let issued = issued.map_or(0, |time| time.saturating_add(UNSAVED));
        self.raise(grace, until.saturating_add(UNSAVED), issued);
    }

    /// Whether a token may have had a record under a shorter grace, which has ended by `now`.
    pub fn may_have_ended(&self, grace: i64, until: i64, issued: Option<i64>, now: i64) -> bool {
        let all = self.latest.lock();
        all.range(..grace).any(|(shorter, latest)| {
            let earlier_until = until.saturating_sub(grace).saturating_add(*shorter);
            let is_newer = issued.is_some_and(|time| time > latest.issued);
            !is_newer && earlier_until <= now.min(latest.until)
        })
    }

    fn raise(&self, grace: i64, until: i64, issued: i64) {
        let mut all = self.latest.lock();
        let latest = all.entry(grace).or_default();
        latest.until = until.max(latest.until);
        latest.issued = issued.max(latest.issued);
    }
}

/// Only the greatest of each time matters, so a round may write the same again, which costs nothing.
impl Part for Graces {
    fn tables(&self) -> &'static str {
        TABLES
    }

    fn read_back(&self, file: &Connection, _: Occasion) -> Result<()> {
        let mut select = file
            .prepare_cached("SELECT grace, until, issued FROM single_use_graces WHERE auth = ?1")?;
        let mut rows = select.query([&*self.auth])?;
        while let Some(row) = rows.next()? {
            self.raise(row.get(0)?, row.get(1)?, row.get(2)?);
        }
        Ok(())
    }

    fn save(&self, file: &Connection, _: Clock) -> Result<()> {
        let mut upsert = file.prepare_cached(
            "INSERT INTO single_use_graces VALUES (?1, ?2, ?3, ?4)
             ON CONFLICT DO UPDATE SET until = max(until, ?3), issued = max(issued, ?4)
             WHERE until < ?3 OR issued < ?4",
        )?;
        let all = self.latest.lock().clone();
        for (grace, latest) in all {
            upsert.execute(params![&*self.auth, grace, latest.until, latest.issued])?;
        }
        Ok(())
    }

    fn saved(&self) {}
}
