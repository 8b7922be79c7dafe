//! Keeps a used token out after its authenticator's `leeway`, `window` or `max_age` has grown.
//!
//! That setting is a token's grace: how long it is good past a time that it states. A record ends
//! by the grace that it was written under, so a longer one would make its token good again. Times
//! are Unix seconds.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, Result, params};

use crate::state::{Occasion, Part};

/// A stored format.
const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS single_use_graces (
        auth TEXT, grace INTEGER, until INTEGER, PRIMARY KEY (auth, grace)) WITHOUT ROWID";

/// Added to each end, for the records of the last moments before a crash, which are not saved.
const UNSAVED: i64 = 30;

/// Each grace under which one authenticator has recorded tokens.
pub struct Graces {
    auth: Arc<str>,
    /// By grace, a time that none of those records outlasts.
    ends: Mutex<BTreeMap<i64, i64>>,
}

impl Graces {
    pub fn new(auth: Arc<str>) -> Self {
        Self {
            auth,
            ends: Mutex::default(),
        }
    }

    /// Notes a record that lasts through `until`.
    pub fn note(&self, grace: i64, until: i64) {
        self.raise(grace, until.saturating_add(UNSAVED));
    }

    /// Whether a token may have had a record under a shorter grace, which has ended by `now`.
    pub fn may_have_ended(&self, grace: i64, until: i64, now: i64) -> bool {
        let ends = self.ends.lock();
        ends.range(..grace).any(|(shorter, latest)| {
            let earlier_until = until.saturating_sub(grace).saturating_add(*shorter);
            earlier_until <= now.min(*latest)
        })
    }

    fn raise(&self, grace: i64, until: i64) {
        let mut ends = self.ends.lock();
        let latest = ends.entry(grace).or_default();
        *latest = until.max(*latest);
    }
}

/// Only the greatest of each end matters, so a round may write the same again, which costs nothing.
impl Part for Graces {
    fn tables(&self) -> &'static str {
        TABLES
    }

    fn read_back(&self, file: &Connection, _: Occasion) -> Result<()> {
        let mut select =
            file.prepare_cached("SELECT grace, until FROM single_use_graces WHERE auth = ?1")?;
        let mut rows = select.query([&*self.auth])?;
        while let Some(row) = rows.next()? {
            self.raise(row.get(0)?, row.get(1)?);
        }
        Ok(())
    }

    fn save(&self, file: &Connection) -> Result<()> {
        let mut upsert = file.prepare_cached(
            "INSERT INTO single_use_graces VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET until = ?3 WHERE until < ?3",
        )?;
        let ends = self.ends.lock().clone();
        for (grace, until) in ends {
            upsert.execute(params![&*self.auth, grace, until])?;
        }
        Ok(())
    }

    fn saved(&self) {}
}
