//! Usage in a store that several gateways add to.

use std::sync::LazyLock;

use foldhash::HashMap;
use jiff::civil::Date;
use redis::Script;

use super::backlog::Batch;
use super::period::{Period, SECONDS_IN_DAY};
use super::recorder::Settings;
use super::report::Totals;
use super::{By, Counts, OVERFLOW};
use crate::outbound::{Store, StoreError};

/// How many rows one script adds. The server does nothing else meanwhile.
pub const BATCH: usize = 100;

/// How long a store remembers a sender's last batch, in seconds.
const REMEMBERED_FOR: u64 = 30 * SECONDS_IN_DAY;

/// Sends numbered batches, one at a time. A batch that got no answer is sent again under the same
/// number, by which the store knows whether it has it.
pub struct Sender {
    /// Tells this process from all others.
    id: String,
    /// Of the next batch to be confirmed.
    number: u64,
    pub unconfirmed: Option<Batch>,
}

impl Default for Sender {
    fn default() -> Self {
        let mut random = [0; 12];
        // Containers that start together can share every other seed.
        let _ = aws_lc_rs::rand::fill(&mut random);
        Self {
            id: hex::encode(random),
            number: 1,
            unconfirmed: None,
        }
    }
}

impl Sender {
    /// Sends the unconfirmed batch, if there is one.
    pub async fn confirm(&mut self, store: &Store, settings: &Settings) -> Result<(), StoreError> {
        static ADD: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("add.lua")));
        let Some(batch) = &self.unconfirmed else {
            return Ok(());
        };

        let periods = [Period::Day(batch.day), Period::Month(batch.day)];
        let [day, month] = periods.map(|period| key(store, batch.by, period));
        let last = format!("{month}:sent:{}", self.id);

        // Not by the clock: one that has jumped ahead would have the store drop the month at once.
        let lives = periods.map(|period| {
            let rest = period.days_left() * SECONDS_IN_DAY;
            rest.saturating_add(settings.keep.as_secs())
                .min(u32::MAX.into())
        });
        let rows = batch
            .rows
            .iter()
            .map(|(name, counts)| (&**name, counts.served, counts.refused, counts.charged));
        let limits = (settings.max_rows, OVERFLOW, &lives, REMEMBERED_FOR);
        let arguments = (self.number, limits, Vec::from_iter(rows));

        store
            .run_script::<bool>(&ADD, &[&day, &month, &last], arguments)
            .await?;
        self.unconfirmed = None;
        self.number += 1;
        Ok(())
    }

    /// Gives up on the unconfirmed batch. The store may have it, so its number is spent.
    pub fn withdraw(&mut self) -> Option<Batch> {
        self.number += 1;
        self.unconfirmed.take()
    }
}

/// A stored format. By the hash tag, a cluster keeps a month and its days on one node.
fn key(store: &Store, by: By, period: Period) -> String {
    let number = period.number();
    let (kind, month, day) = (by.name(), number / 100, number % 100);
    store.plain_key(&format!("usage:{{{kind}:{month}}}:{day:02}"))
}

/// Sums the rows from `from` through `to`.
pub async fn read(
    store: &Store,
    by: By,
    from: Date,
    to: Date,
    totals: &mut Totals,
) -> Result<(), StoreError> {
    for period in Period::covering(from, to) {
        // A scan may return a field twice.
        let (mut rows, mut cursor) = (HashMap::<String, String>::default(), 0);
        loop {
            let mut scan = redis::cmd("HSCAN");
            scan.arg((key(store, by, period), cursor, "COUNT", 1000));
            let (next, found): (u64, Vec<(String, String)>) = store.query(&scan).await?;
            rows.extend(found);
            cursor = next;
            if cursor == 0 {
                break;
            }
        }

        for (name, value) in rows {
            let mut numbers = value.split(' ').map(|number| number.parse::<f64>().ok());
            // The script adds in doubles, which may pass the largest integer.
            let mut next = || numbers.next().flatten().unwrap_or(0.0) as i64;
            let counts = Counts {
                served: next(),
                refused: next(),
                charged: next(),
            };
            totals.add(&name, counts);
        }
    }
    Ok(())
}
