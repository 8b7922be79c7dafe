//! Usage by key in this process's memory.
//!
//! Only keys that read as fresh are ever dropped. When the table is full, new keys share overflow
//! meters, so no flood of keys can free a throttled caller or go uncounted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use dashmap::{DashMap, Entry};

use super::bucket::TokenBucket;
use super::key_hash::{KeyMap, key_map};
use super::meter::{Counter, Meter, Verdict};
use super::window::SlidingWindow;
use crate::base::Sweeper;
use crate::config::limit::Algorithm;

const OVERFLOW_METERS_PER_THOUSAND_KEYS: u64 = 64;
const MOST_OVERFLOW_METERS: u64 = 5120;
const MICROS_BETWEEN_SWEEPS_WHEN_FULL: u64 = 250_000;

/// The usage of at most `max_keys` keys under one meter. Times are microseconds.
pub enum Table {
    Buckets(Arc<Keyed<TokenBucket>>),
    Windows(Arc<Keyed<SlidingWindow>>),
}

impl Table {
    pub fn new(meter: Meter, max_keys: usize) -> Self {
        match meter.algorithm {
            Algorithm::TokenBucket => Self::Buckets(Keyed::new(TokenBucket::new(meter), max_keys)),
            Algorithm::SlidingWindow => Self::Windows(Keyed::new(SlidingWindow(meter), max_keys)),
        }
    }

    /// Takes `cost` from the key's usage if there is room.
    pub fn spend(&self, key: u64, now: f64, cost: u32) -> Verdict {
        match self {
            Self::Buckets(keyed) => keyed.spend(key, now, cost),
            Self::Windows(keyed) => keyed.spend(key, now, cost),
        }
    }

    /// The verdict that a request would get, spending nothing.
    pub fn peek(&self, key: u64, now: f64, cost: u32) -> Verdict {
        match self {
            Self::Buckets(keyed) => keyed.peek(key, now, cost),
            Self::Windows(keyed) => keyed.peek(key, now, cost),
        }
    }

    /// Gives back the memory of keys that read as fresh, one shard at a time.
    pub fn sweep(&self, now: f64) {
        match self {
            Self::Buckets(keyed) => keyed.sweep(now),
            Self::Windows(keyed) => keyed.sweep(now),
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Buckets(keyed) => keyed.len(),
            Self::Windows(keyed) => keyed.len(),
        }
    }
}

/// One counter's state for each key, with the cap and the overflow that every algorithm shares.
pub struct Keyed<C: Counter> {
    counter: C,
    keys: KeyMap<C::State>,
    /// The size of `keys`. Asking the map would lock every shard.
    len: AtomicUsize,
    max_keys: usize,
    /// May be locked while an entry of `keys` is held, and never the other way round.
    overflow: DashMap<u64, C::State, foldhash::fast::RandomState>,
    overflow_meters: u64,
    /// When a request that finds the table full may next sweep it.
    next_sweep: AtomicU64,
    sweeper: Sweeper,
}

impl<C: Counter> Keyed<C> {
    fn new(counter: C, max_keys: usize) -> Arc<Self> {
        let thousands = (max_keys as u64 / 1000).max(1);
        Arc::new(Self {
            counter,
            keys: key_map(),
            len: AtomicUsize::new(0),
            max_keys,
            overflow: DashMap::default(),
            overflow_meters: (thousands * OVERFLOW_METERS_PER_THOUSAND_KEYS)
                .min(MOST_OVERFLOW_METERS),
            next_sweep: AtomicU64::new(0),
            sweeper: Sweeper::default(),
        })
    }

    fn spend(self: &Arc<Self>, key: u64, now: f64, cost: u32) -> Verdict {
        if let Some(mut usage) = self.keys.get_mut(&key) {
            return self.counter.spend(&mut usage, now, cost);
        }

        if self.len() >= self.max_keys && self.claim_sweep(now) {
            let table = self.clone();
            self.sweeper.start(self.len(), move || table.drop_idle(now));
        }

        // The entry stays locked to the end, so that a key is never counted in two places at once.
        match self.keys.entry(key) {
            Entry::Occupied(mut known) => self.counter.spend(known.get_mut(), now, cost),
            Entry::Vacant(vacant) if self.claim_room() => {
                // The key may have been counted in the overflow, so it starts from there.
                let mut usage = vacant.insert(self.overflow_usage(key));
                self.counter.spend(&mut usage, now, cost)
            }
            Entry::Vacant(_locked) => {
                let mut usage = self.overflow.entry(self.overflow_meter(key)).or_default();
                self.counter.spend(&mut usage, now, cost)
            }
        }
    }

    fn peek(&self, key: u64, now: f64, cost: u32) -> Verdict {
        let usage = match self.keys.get(&key) {
            Some(usage) => *usage,
            None => self.overflow_usage(key),
        };
        self.counter.peek(usage, now, cost)
    }

    fn sweep(&self, now: f64) {
        self.drop_idle(now);

        if self.len() < self.keys.capacity() / 4 {
            self.keys.shrink_to_fit();
        }
    }

    fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    fn claim_room(&self) -> bool {
        let one_more = |len| (len < self.max_keys).then(|| len + 1);
        self.len.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }

    /// True for one caller only, each time that a sweep is due.
    fn claim_sweep(&self, now: f64) -> bool {
        let now = now as u64;
        let next = now.saturating_add(MICROS_BETWEEN_SWEEPS_WHEN_FULL);
        let postpone = |due| (due <= now).then_some(next);
        self.next_sweep
            .fetch_update(Relaxed, Relaxed, postpone)
            .is_ok()
    }

    fn drop_idle(&self, now: f64) {
        let is_idle = self.counter.idle_at(now);

        self.overflow.retain(|_, usage| !is_idle(usage));
        self.keys.retain(|_, usage| {
            let idle = is_idle(usage);
            if idle {
                self.len.fetch_sub(1, Relaxed);
            }
            !idle
        });
    }

    fn overflow_usage(&self, key: u64) -> C::State {
        let usage = self.overflow.get(&self.overflow_meter(key));
        usage.as_deref().copied().unwrap_or_default()
    }

    fn overflow_meter(&self, key: u64) -> u64 {
        key % self.overflow_meters
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_gives_memory_back() {
        let meter = Meter {
            algorithm: Algorithm::TokenBucket,
            rate: "1/s".parse().unwrap(),
            capacity: 1,
        };
        let table = Keyed::new(TokenBucket::new(meter), 1000);
        for key in 0..1000 {
            table.spend(fastrand::Rng::with_seed(key).u64(..), 0.0, 1);
        }

        table.sweep(1e6 - 1.0);
        assert_eq!(table.keys.len(), 1000);

        table.sweep(1e6);
        assert_eq!((table.len(), table.keys.capacity()), (0, 0));
    }

    #[test]
    fn a_new_key_has_a_large_full_table_swept() {
        let meter = Meter {
            algorithm: Algorithm::TokenBucket,
            rate: "1/s".parse().unwrap(),
            capacity: 1,
        };
        let table = Keyed::new(TokenBucket::new(meter), 20_000);
        for key in 0..20_000 {
            table.spend(fastrand::Rng::with_seed(key).u64(..), 0.0, 1);
        }

        assert!(table.spend(7, 2e6, 1).allowed);
        while Arc::strong_count(&table) > 1 {
            std::thread::yield_now();
        }
        assert!(table.len() <= 1);
        assert!(!table.spend(7, 2e6, 1).allowed);
    }
}
