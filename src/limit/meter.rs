//! The arithmetic of token buckets and sliding windows.
//!
//! `spend.lua` does [`Meter::advance`] and [`Meter::spend`] in Redis. Lua has only doubles, so both
//! use them: every quantity is a whole number, exact up to 2^53 and rounded alike beyond.

use std::time::Duration;

use super::bucket;
use crate::config::Rate;
use crate::config::limit::Algorithm;

/// The rule by which a rate is counted. It holds no counts: those are each key's [`Usage`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Meter {
    pub algorithm: Algorithm,
    pub rate: Rate,
    /// The most that can be spent at once: the burst, or the window's count.
    pub capacity: u32,
}

/// One key's use of a meter. Times are microseconds.
///
/// `used` may exceed the capacity. The key is then refused until that debt has been worked off.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Usage {
    /// When the bucket was last topped up, or when the current window began.
    pub at: f64,
    /// The bucket's missing tokens times the period, or the current window's count.
    pub used: f64,
    /// The previous window's count.
    pub previous: f64,
}

/// What a limit says of one request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    pub allowed: bool,
    /// How much more could be spent at once.
    pub remaining: u32,
    /// Until the bucket is full, or the window ends.
    pub reset: Duration,
    /// Until another request of the same cost would pass.
    pub wait: Duration,
}

/// Whole microseconds, the unit of all times here.
pub fn micros(time: Duration) -> f64 {
    time.as_secs() as f64 * 1e6 + f64::from(time.subsec_micros())
}

impl Meter {
    /// The rate's period, in microseconds.
    pub fn period(&self) -> f64 {
        micros(self.rate.period)
    }

    /// Brings `usage` up to `now`. A key with nothing left to remember starts afresh.
    pub fn advance(&self, usage: Usage, now: f64) -> Usage {
        let elapsed = usage.elapsed(now);
        let period = self.period();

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

    /// Takes `cost` from `usage` if there is room.
    pub fn spend(&self, usage: &mut Usage, now: f64, cost: u32) -> Verdict {
        *usage = self.advance(*usage, now);

        let allowed = self.has_room(*usage, now, cost);
        if allowed {
            usage.used += match self.algorithm {
                Algorithm::TokenBucket => f64::from(cost) * self.period(),
                Algorithm::SlidingWindow => f64::from(cost),
            };
        }

        self.verdict(*usage, now, cost, allowed)
    }

    /// The verdict that a request would get, spending nothing.
    pub fn peek(&self, usage: Usage, now: f64, cost: u32) -> Verdict {
        let usage = self.advance(usage, now);
        self.verdict(usage, now, cost, self.has_room(usage, now, cost))
    }

    /// Reads an advanced `usage`, after any spending.
    pub fn verdict(&self, usage: Usage, now: f64, cost: u32, allowed: bool) -> Verdict {
        let load = self.load(usage, now);
        let excess = self.excess(load, cost);

        let (reset, wait) = match self.algorithm {
            Algorithm::TokenBucket => {
                let count = f64::from(self.rate.count);
                (load / count, excess / count)
            }
            Algorithm::SlidingWindow => {
                let wait = self.window_wait(usage, now, cost, excess);
                (self.window_left(usage, now).max(wait), wait)
            }
        };

        let room = f64::from(self.capacity) * self.period() - load;
        Verdict {
            allowed,
            remaining: (room / self.period()) as u32,
            reset: Duration::from_micros(reset.ceil() as u64),
            wait: Duration::from_micros(wait.ceil() as u64),
        }
    }

    fn has_room(&self, usage: Usage, now: f64, cost: u32) -> bool {
        match self.algorithm {
            Algorithm::TokenBucket => {
                bucket::has_room(self.capacity, self.missing_tokens(usage), cost)
            }
            Algorithm::SlidingWindow => self.excess(self.load(usage, now), cost) == 0.0,
        }
    }

    /// A bucket's missing tokens, with one that is partly refilled.
    fn missing_tokens(&self, usage: Usage) -> u32 {
        // Beyond 2^53 the quotient can land just past a whole number, where `ceil` would add one.
        let whole = (usage.used / self.period()) as u32;
        let has_fraction = f64::from(whole) * self.period() < usage.used;
        whole.saturating_add(has_fraction.into())
    }

    /// What counts against the key now, in requests times the period.
    fn load(&self, usage: Usage, now: f64) -> f64 {
        match self.algorithm {
            Algorithm::TokenBucket => usage.used,
            Algorithm::SlidingWindow => {
                usage.previous * self.window_left(usage, now) + usage.used * self.period()
            }
        }
    }

    /// How far `cost` would take `load` past the capacity, in requests times the period.
    fn excess(&self, load: f64, cost: u32) -> f64 {
        let wanted = load + f64::from(cost) * self.period();
        (wanted - f64::from(self.capacity) * self.period()).max(0.0)
    }

    fn window_left(&self, usage: Usage, now: f64) -> f64 {
        self.period() - usage.elapsed(now)
    }

    /// Until enough of a window's load has faded to admit `cost`.
    fn window_wait(&self, usage: Usage, now: f64, cost: u32, excess: f64) -> f64 {
        if excess == 0.0 {
            return 0.0;
        }

        let overrun = usage.used + f64::from(cost) - f64::from(self.capacity);
        if overrun <= 0.0 {
            // It is enough that the previous window's count fades.
            return excess / usage.previous;
        }

        // Not in this window: this one's count has to fade in the next.
        self.window_left(usage, now) + self.period() * overrun / usage.used
    }
}

impl Usage {
    /// Whether it has nothing to remember, and so reads as a fresh key.
    pub fn is_idle(&self) -> bool {
        self.used == 0.0 && self.previous == 0.0
    }

    /// A request can reach its key after one that read the clock later. It is judged as of then.
    fn elapsed(&self, now: f64) -> f64 {
        (now - self.at).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meter(algorithm: Algorithm, rate: &str, capacity: u32) -> Meter {
        Meter {
            algorithm,
            rate: rate.parse().unwrap(),
            capacity,
        }
    }

    #[test]
    fn an_empty_bucket_admits_again_at_the_exact_microsecond() {
        for (rate, burst, cost, wait) in [
            ("7/s", 7, 1, 142_858),
            ("11/599s", 3, 2, 108_909_091),
            ("4000000000/s", 4_000_000_000, 4001, 2),
            ("4294967295/1ms", u32::MAX, u32::MAX, 1000),
            ("1/3650d", 1, 1, 315_360_000_000_000),
        ] {
            let meter = meter(Algorithm::TokenBucket, rate, burst);
            let mut usage = Usage::default();

            let emptied = meter.spend(&mut usage, 0.0, burst);
            assert_eq!((emptied.allowed, emptied.remaining), (true, 0), "{rate}");

            let refused = meter.peek(usage, 0.0, cost);
            assert_eq!(refused.wait, Duration::from_micros(wait), "{rate}");
            assert!(
                !meter.peek(usage, (wait - 1) as f64, cost).allowed,
                "{rate}"
            );
            assert!(meter.peek(usage, wait as f64, cost).allowed, "{rate}");
        }
    }

    #[test]
    fn the_largest_buckets_hold_exactly_their_burst() {
        for rate in ["1/3650d", "7/315359999999ms", "4294967295/1ms"] {
            for burst in [59, 58_495, 1_000_003, u32::MAX] {
                let meter = meter(Algorithm::TokenBucket, rate, burst);
                let mut usage = Usage::default();

                let allowed =
                    [burst - 1, 2, 1, 1].map(|cost| meter.spend(&mut usage, 0.0, cost).allowed);
                assert_eq!(allowed, [true, false, true, false], "{rate} burst {burst}");
            }
        }
    }

    #[test]
    fn a_bucket_in_debt_refuses_until_it_is_worked_off() {
        let meter = meter(Algorithm::TokenBucket, "1/s", 5);
        let usage = Usage {
            used: 20.0 * meter.period(),
            ..Usage::default()
        };

        let verdict = meter.peek(usage, 0.0, 1);
        assert_eq!((verdict.remaining, verdict.wait.as_secs()), (0, 16));
        assert!(!meter.peek(usage, 16e6 - 1.0, 1).allowed);
        assert!(meter.peek(usage, 16e6, 1).allowed);
    }

    #[test]
    fn a_request_that_was_overtaken_still_gets_the_last_token() {
        let meter = meter(Algorithm::TokenBucket, "1/s", 2);
        let mut usage = Usage::default();

        let allowed = [10e6, 9e6, 9e6].map(|now| meter.spend(&mut usage, now, 1).allowed);
        assert_eq!(allowed, [true, true, false]);
    }

    #[test]
    fn a_full_window_fades_through_the_next() {
        let meter = meter(Algorithm::SlidingWindow, "4/min", 4);
        let mut usage = Usage::default();
        meter.spend(&mut usage, 0.0, 4);

        // The second; then whether it is allowed, what remains, and the wait.
        for (second, expected) in [
            (0.0, (false, 0, 75)),
            (60.0, (false, 0, 15)),
            (75.0, (true, 1, 0)),
            (90.0, (true, 2, 0)),
            (120.0, (true, 4, 0)),
        ] {
            let Verdict {
                allowed,
                remaining,
                wait,
                ..
            } = meter.peek(usage, second * 1e6, 1);
            assert_eq!((allowed, remaining, wait.as_secs()), expected, "{second}");
        }
    }
}
