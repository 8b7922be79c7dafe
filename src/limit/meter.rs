//! The arithmetic of token buckets and sliding windows.
//!
//! `spend.lua` does [`Meter::advance`] and [`Meter::spend`] in Redis. Lua has only doubles, so both
//! use them: every quantity is a whole number, exact up to 2^53 and rounded alike beyond.

use std::time::Duration;

use crate::config::Rate;
use crate::config::limit::Algorithm;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Meter {
    pub algorithm: Algorithm,
    pub rate: Rate,
    /// The most that can be spent at once: the burst, or the window's count.
    pub capacity: u32,
}

/// One key's use of a meter. Times are microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// When the bucket was last topped up, or when the current window began.
    pub at: f64,
    /// The bucket's missing tokens times the period, or the current window's count.
    pub used: f64,
    /// The previous window's count.
    pub previous: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    pub allowed: bool,
    pub remaining: u32,
    /// Until the bucket is full, or the window ends.
    pub reset: Duration,
    /// Until another request of the same cost would pass.
    pub wait: Duration,
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs() as f64 * 1e6 + f64::from(time.subsec_micros())
}

impl Meter {
    pub fn period(&self) -> f64 {
        micros(self.rate.period)
    }

    /// Brings `usage` up to `now`. A key with nothing left to remember starts afresh.
    pub fn advance(&self, usage: Usage, now: f64) -> Usage {
        let (elapsed, period) = ((now - usage.at).max(0.0), self.period());
        let moved = match self.algorithm {
            Algorithm::TokenBucket => Usage {
                at: usage.at + elapsed,
                used: (usage.used - elapsed * f64::from(self.rate.count)).max(0.0),
                previous: 0.0,
            },
            Algorithm::SlidingWindow if elapsed < period => usage,
            Algorithm::SlidingWindow if elapsed < 2.0 * period => Usage {
                at: usage.at + period,
                used: 0.0,
                previous: usage.used,
            },
            Algorithm::SlidingWindow => Usage::default(),
        };
        if moved.is_idle() {
            Usage {
                at: now,
                ..Usage::default()
            }
        } else {
            moved
        }
    }

    /// Takes `cost` from an advanced `usage` if there is room.
    pub fn spend(&self, usage: &mut Usage, now: f64, cost: u32) -> bool {
        let allowed = self.has_room(*usage, now, cost);
        if allowed {
            usage.used += f64::from(cost)
                * if self.algorithm == Algorithm::TokenBucket {
                    self.period()
                } else {
                    1.0
                };
        }
        allowed
    }

    pub fn has_room(&self, usage: Usage, now: f64, cost: u32) -> bool {
        self.load(usage, now) + f64::from(cost) * self.period()
            <= f64::from(self.capacity) * self.period()
    }

    /// What counts against the key now, in requests times the period.
    fn load(&self, usage: Usage, now: f64) -> f64 {
        match self.algorithm {
            Algorithm::TokenBucket => usage.used,
            Algorithm::SlidingWindow => {
                usage.previous * (self.period() - (now - usage.at).max(0.0))
                    + usage.used * self.period()
            }
        }
    }

    /// Reads an advanced `usage`, after any spending.
    pub fn verdict(&self, usage: Usage, now: f64, cost: u32, allowed: bool) -> Verdict {
        let (period, count, load) = (
            self.period(),
            f64::from(self.rate.count),
            self.load(usage, now),
        );
        let (cost, capacity) = (f64::from(cost), f64::from(self.capacity));
        let excess = (load + cost * period - capacity * period).max(0.0);
        let (reset, wait) = match self.algorithm {
            Algorithm::TokenBucket => (load / count, excess / count),
            Algorithm::SlidingWindow => {
                let left = period - (now - usage.at).max(0.0);
                let wait = match usage.used + cost <= capacity {
                    _ if excess == 0.0 => 0.0,
                    true => excess / usage.previous,
                    // Not in this window: this one's count has to fade in the next.
                    false => left + period * (usage.used + cost - capacity) / usage.used,
                };
                (left.max(wait), wait)
            }
        };
        let duration = |micros: f64| Duration::from_micros(micros.ceil() as u64);
        Verdict {
            allowed,
            remaining: ((capacity * period - load) / period) as u32,
            reset: duration(reset),
            wait: duration(wait),
        }
    }

    /// The verdict that a request would get, spending nothing.
    pub fn peek(&self, usage: Usage, now: f64, cost: u32) -> Verdict {
        let usage = self.advance(usage, now);
        self.verdict(usage, now, cost, self.has_room(usage, now, cost))
    }
}

impl Usage {
    pub fn is_idle(&self) -> bool {
        self.used == 0.0 && self.previous == 0.0
    }
}
