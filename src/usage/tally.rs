//! Where request threads count. Each has a table of its own, whose lock another thread takes only
//! once a second, to swap the table for a spare.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::period::{SECONDS_IN_DAY, day_of};
use super::{Counts, OVERFLOW, backlog::Backlog};
use crate::base::sha256;

/// Threads beyond so many share tables.
const TABLES: usize = 128;

/// In all tables together. It takes over 100,000 different callers in one second to reach it.
const MOST_ROWS: usize = 250_000;

/// Past [`MOST_ROWS`], so many more still name their tenant, though not their principal.
const ROWS_FOR_TENANTS: usize = 50_000;

/// With more rows than this in all tables, those that were idle for a round are dropped.
const MOST_IDLE: usize = 50_000;

/// A longer name is cut short, and ends in its digest. So does one that is [`OVERFLOW`].
const LONGEST_NAME: usize = 256;

/// Ends each name in a key. UTF-8 has no such byte.
const END: u8 = 0xff;

/// Whose request it was. What it did not have is empty.
pub struct Subject<'a> {
    pub tenant: &'a str,
    pub auth: &'a str,
    pub principal: &'a str,
    pub route: &'a str,
}

/// The finest of a subject's names that a row has room for.
#[derive(Clone, Copy, PartialEq)]
enum Detail {
    Principal,
    Tenant,
    Route,
}

/// By key: the day's number since 1970, then the tenant, `AUTH:PRINCIPAL` and the route.
type Rows = HashMap<Box<[u8]>, Counts>;

pub struct Tally {
    tables: Box<[Padded]>,
    /// One for each table. They keep their keys, so that a known row needs no allocation.
    spares: Mutex<Vec<Rows>>,
    rows: AtomicUsize,
}

/// On cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Table>);

#[derive(Default)]
struct Table {
    rows: Rows,
    /// Where a request's key is put together.
    key: Vec<u8>,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            tables: (0..TABLES).map(|_| Padded::default()).collect(),
            spares: Mutex::new(vec![Rows::default(); TABLES]),
            rows: AtomicUsize::new(0),
        }
    }
}

impl Tally {
    pub fn add(&self, time: Duration, subject: &Subject, counts: Counts) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % TABLES);

        let mut table = self.tables[OWN.with(|own| *own)].0.lock();
        let Table { rows, key } = &mut *table;
        for (detail, most) in [
            (Detail::Principal, MOST_ROWS),
            (Detail::Tenant, MOST_ROWS + ROWS_FOR_TENANTS),
            (Detail::Route, usize::MAX),
        ] {
            write_key(key, time, subject, detail);
            if let Some(row) = rows.get_mut(&key[..]) {
                *row += counts;
                return;
            }
            if self.rows.load(Relaxed) < most {
                break;
            }
        }

        *rows.entry(key[..].into()).or_insert_with(|| {
            self.rows.fetch_add(1, Relaxed);
            Counts::default()
        }) += counts;
    }

    /// Moves all that has been counted into `backlog`.
    pub fn drain_into(&self, backlog: &mut Backlog) {
        let keeps_idle = self.rows.load(Relaxed) <= MOST_IDLE;

        for (table, rows) in self.tables.iter().zip(&mut *self.spares.lock()) {
            std::mem::swap(&mut table.0.lock().rows, rows);

            let before = rows.len();
            rows.retain(|key, counts| {
                let is_idle = *counts == Counts::default();
                if !is_idle {
                    add_row(backlog, key, std::mem::take(counts));
                }
                keeps_idle || !is_idle
            });
            rows.shrink_to(2 * rows.len());
            self.rows.fetch_sub(before - rows.len(), Relaxed);
        }
    }
}

fn write_key(key: &mut Vec<u8>, time: Duration, subject: &Subject, detail: Detail) {
    key.clear();
    key.extend((time.as_secs() / SECONDS_IN_DAY).to_ne_bytes());
    let write_overflow = |key: &mut Vec<u8>| key.extend(OVERFLOW.bytes().chain([END]));

    if detail == Detail::Route {
        write_overflow(key);
    } else {
        write_name(key, subject.tenant);
    }

    if detail == Detail::Principal {
        if !subject.auth.is_empty() {
            key.extend_from_slice(subject.auth.as_bytes());
            key.push(b':');
        }
        write_name(key, subject.principal);
    } else {
        write_overflow(key);
    }

    write_name(key, subject.route);
}

fn write_name(key: &mut Vec<u8>, name: &str) {
    if name.len() <= LONGEST_NAME && name != OVERFLOW {
        key.extend_from_slice(name.as_bytes());
    } else {
        let digest = hex::encode(&sha256(name.as_bytes())[..16]);
        let start = &name[..name.floor_char_boundary(LONGEST_NAME - digest.len() - 3)];
        key.extend_from_slice(format!("{start}...{digest}").as_bytes());
    }
    key.push(END);
}

fn add_row(backlog: &mut Backlog, key: &[u8], counts: Counts) {
    let Some((day, names)) = key.split_first_chunk() else {
        return;
    };
    let day = day_of(Duration::from_secs(
        u64::from_ne_bytes(*day) * SECONDS_IN_DAY,
    ));

    for (by, name) in super::By::ALL
        .into_iter()
        .zip(names.split(|byte| *byte == END))
    {
        backlog.add(by, day, &String::from_utf8_lossy(name), counts);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::usage::By;

    #[test]
    fn a_flood_of_names_is_bounded_and_leaves_the_totals_true() {
        let (tally, mut backlog) = (Tally::default(), Backlog::default());
        let requests = MOST_ROWS + 10;
        for number in 0..requests {
            let subject = Subject {
                tenant: "acme",
                auth: "nostr",
                principal: &number.to_string(),
                route: "r",
            };
            tally.add(Duration::ZERO, &subject, Counts::served(1));
        }
        assert_eq!(tally.rows.load(Relaxed), MOST_ROWS + 1);

        for _ in 0..4 {
            tally.drain_into(&mut backlog);
        }
        assert_eq!(tally.rows.load(Relaxed), 0);

        let mut totals = Vec::new();
        while let Some(batch) = backlog.take(usize::MAX) {
            assert!(batch.rows.len() < MOST_ROWS);
            assert!(batch.by == By::Principal || batch.rows.len() == 1);
            let served = batch.rows.iter().map(|(_, counts)| counts.served as usize);
            totals.push((batch.by, served.sum()));
        }
        assert_eq!(totals, By::ALL.map(|by| (by, requests)));
    }
}
