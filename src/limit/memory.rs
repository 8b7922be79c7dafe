//! Usage by key in this process's memory.
//!
//! A key is held as a 64-bit keyed hash, so a long value costs no more than a short one. Only keys
//! that read as fresh are ever dropped. When the table is full, new keys share overflow meters, so
//! no flood of keys can free a throttled caller or go uncounted.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::meter::{Meter, Usage, Verdict};

/// With a million keys, this many shards leave each hash table just short of doubling, and a sweep
/// of one holds its lock for some tens of microseconds.
const SHARDS: usize = 80;
const OVERFLOW_PER_SHARD: u64 = 64;
const SWEEP_WHEN_FULL_EVERY: f64 = 250_000.0;

pub struct Table {
    meter: Meter,
    shards: Box<[Mutex<Shard>]>,
    shard_capacity: usize,
}

#[derive(Default)]
struct Shard {
    keys: HashMap<u64, Usage, foldhash::fast::RandomState>,
    overflow: HashMap<u64, Usage, foldhash::fast::RandomState>,
    next_sweep: f64,
}

impl Table {
    pub fn new(meter: Meter, max_keys: usize) -> Self {
        let shards = (max_keys / 1000).clamp(1, SHARDS);
        Self {
            meter,
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            shard_capacity: max_keys.div_ceil(shards),
        }
    }

    pub fn spend(&self, key: u64, now: f64, cost: u32) -> Verdict {
        let spend = |usage: &mut Usage| {
            *usage = self.meter.advance(*usage, now);
            let allowed = self.meter.spend(usage, now, cost);
            self.meter.verdict(*usage, now, cost, allowed)
        };
        let shard = &mut *self.shard(key).lock();
        if let Some(usage) = shard.keys.get_mut(&key) {
            return spend(usage);
        }
        if shard.keys.len() >= self.shard_capacity && now >= shard.next_sweep {
            shard.sweep(&self.meter, now);
        }
        if shard.keys.len() >= self.shard_capacity {
            return spend(shard.overflow.entry(overflow_slot(key)).or_default());
        }
        // The key may have been counted in the overflow, so it starts from there.
        let inherited = shard.usage(key);
        spend(shard.keys.entry(key).or_insert(inherited))
    }

    pub fn peek(&self, key: u64, now: f64, cost: u32) -> Verdict {
        self.meter
            .peek(self.shard(key).lock().usage(key), now, cost)
    }

    /// Gives back the memory of keys that read as fresh, one shard at a time.
    pub fn sweep(&self, now: f64) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            shard.sweep(&self.meter, now);
            if shard.keys.len() < shard.keys.capacity() / 4 {
                shard.keys.shrink_to_fit();
            }
        }
    }

    pub fn len(&self) -> usize {
        self.shards
            .iter()
            .map(|shard| shard.lock().keys.len())
            .sum()
    }

    fn shard(&self, key: u64) -> &Mutex<Shard> {
        &self.shards[key as u32 as usize % self.shards.len()]
    }
}

impl Shard {
    fn usage(&self, key: u64) -> Usage {
        self.keys
            .get(&key)
            .or_else(|| self.overflow.get(&overflow_slot(key)))
            .copied()
            .unwrap_or_default()
    }

    fn sweep(&mut self, meter: &Meter, now: f64) {
        for table in [&mut self.keys, &mut self.overflow] {
            table.retain(|_, usage| !meter.advance(*usage, now).is_idle());
        }
        self.next_sweep = now + SWEEP_WHEN_FULL_EVERY;
    }
}

fn overflow_slot(key: u64) -> u64 {
    (key >> 32) % OVERFLOW_PER_SHARD
}
