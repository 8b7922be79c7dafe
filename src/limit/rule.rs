//! A rate or a quota, as its script in a store knows it.

use std::sync::LazyLock;

use redis::{FromRedisValue, ParsingError, Script, Value};

use super::counter::{Adjustment, Counter, Counts, Mark};
use super::meter::{Meter, Verdict, micros};
use super::quota::Plan;
use crate::base::clock::Now;
use crate::config::limit::Algorithm;

pub(super) const RATE_SCRIPT: &str = concat!(include_str!("prelude.lua"), include_str!("rate.lua"));
pub(super) const QUOTA_SCRIPT: &str =
    concat!(include_str!("prelude.lua"), include_str!("quota.lua"));

/// The actions, as `prelude.lua` numbers them.
const SPEND: f64 = 1.0;
const LOOK: f64 = 2.0;
const SETTLE: f64 = 3.0;

/// How requests are counted over time.
#[derive(Clone)]
pub enum Rule {
    Rate(Meter),
    Quota(Plan),
}

/// What a script is asked to do.
#[derive(Clone, Copy)]
pub enum Action {
    /// A cost that must fit, and an overdraft that need not.
    Spend(u32, u32),
    /// As `Spend`, but nothing is written.
    Look(u32),
    /// With the server's time until which it is remembered.
    Settle(Adjustment, f64),
}

/// Whether the cost fits, the server's time, and the key's `at` and `used`.
pub struct Reply([f64; 6]);

impl FromRedisValue for Reply {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        if let Value::BulkString(bytes) = value
            && let (numbers, []) = bytes.as_chunks::<8>()
            && let Ok(numbers) = <[[u8; 8]; 6]>::try_from(numbers)
        {
            return Ok(Self(numbers.map(f64::from_le_bytes)));
        }
        Err(String::from("expected six packed doubles").into())
    }
}

/// A script's reply.
pub struct Answer {
    pub verdict: Verdict,
    /// On this process's clock.
    pub counts: Counts,
    pub mark: Mark,
    pub server_time: f64,
}

impl Rule {
    /// A rate goes by the steady clock, and a quota by the wall clock.
    pub fn time(&self, now: Now) -> f64 {
        match self {
            Self::Rate(_) => micros(now.monotonic),
            Self::Quota(_) => Plan::time(now),
        }
    }

    /// Starts the store's keys for the tier or quota `name`, so it is a stored format.
    pub fn scope(&self, name: &str) -> String {
        match self {
            // A stored usage means something only under the algorithm and period that wrote it.
            Self::Rate(meter) => {
                let (count, period) = (meter.rate.count, meter.rate.period.as_millis());
                format!("limit:{name}:{}{count}-{period}", letter(meter))
            }
            Self::Quota(_) => format!("quota:{name}"),
        }
    }

    pub fn script(&self) -> &'static Script {
        static RATE: LazyLock<Script> = LazyLock::new(|| Script::new(RATE_SCRIPT));
        static QUOTA: LazyLock<Script> = LazyLock::new(|| Script::new(QUOTA_SCRIPT));

        match self {
            Self::Rate(_) => &RATE,
            Self::Quota(_) => &QUOTA,
        }
    }

    /// What the script is told of one key. `prelude.lua` has the layout.
    pub fn argument(&self, action: Action, now: f64) -> Vec<u8> {
        let common = match action {
            Action::Spend(cost, overdraft) => [SPEND, cost.into(), overdraft.into(), 0.0],
            Action::Look(cost) => [LOOK, cost.into(), 0.0, 0.0],
            Action::Settle(Adjustment::Charge(amount), until) => [SETTLE, amount, 0.0, until],
            Action::Settle(Adjustment::Refund(amount, Mark(mark)), until) => {
                [SETTLE, -amount, mark, until]
            }
        };

        match self {
            Self::Rate(meter) => {
                let is_window = meter.algorithm == Algorithm::SlidingWindow;
                let (count, capacity) = (meter.rate.count.into(), meter.capacity.into());
                pack(&[
                    &common,
                    &[is_window.into(), count, meter.period(), capacity],
                ])
            }
            Self::Quota(plan) => {
                let bounds = match action {
                    Action::Settle(Adjustment::Refund(_, Mark(spent_at)), _) => {
                        plan.calendar.spans(spent_at).map(|span| span.end)
                    }
                    _ => plan.calendar.spans(now).map(|span| span.start),
                };
                let (count, period) = (plan.quota.count as f64, plan.quota.period as u8 + 1);
                let life = plan.expiry(plan.counts(Counts::default(), now)) - now;
                pack(&[&common, &[count, period.into(), now, life], &bounds])
            }
        }
    }

    pub fn read(&self, reply: Reply, now: f64, cost: u32) -> Answer {
        let Reply([fits, server_time, at, first, second, third]) = reply;
        let allowed = fits == 1.0;
        let mut counts = Counts {
            at,
            used: [first, second, third],
        };

        let mut mark = Mark(at);
        let verdict = match self {
            Self::Rate(meter) => {
                if meter.algorithm == Algorithm::TokenBucket {
                    mark.0 += (first / f64::from(meter.rate.count)).ceil();
                }
                counts.at = now - (server_time - at);
                meter.verdict(counts.into(), now, cost, allowed)
            }
            Self::Quota(plan) => plan.verdict(counts, now, cost, allowed),
        };
        Answer {
            verdict,
            counts,
            mark,
            server_time,
        }
    }

    /// The verdict that a request would get, spending nothing.
    pub fn peek(&self, counts: Counts, now: f64, cost: u32) -> Verdict {
        match self {
            Self::Rate(meter) => meter.peek(counts.into(), now, cost),
            Self::Quota(plan) => plan.peek(counts, now, cost),
        }
    }

    /// What `counts` would be if they had just been made with `more` added, or taken away.
    pub fn with_more(&self, mut counts: Counts, more: f64) -> Counts {
        match self {
            Self::Rate(meter) if meter.algorithm == Algorithm::TokenBucket => {
                counts.used[0] += more * meter.period();
            }
            Self::Rate(_) => counts.used[0] += more,
            Self::Quota(_) => counts.used = counts.used.map(|used| used + more),
        }
        counts
    }
}

/// Doubles as they are, which neither side has to print or parse.
fn pack(parts: &[&[f64]]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(parts.iter().map(|part| size_of_val(*part)).sum());
    for number in parts.iter().copied().flatten() {
        bytes.extend_from_slice(&number.to_le_bytes());
    }
    bytes
}

fn letter(meter: &Meter) -> &'static str {
    match meter.algorithm {
        Algorithm::SlidingWindow => "w",
        Algorithm::TokenBucket => "b",
    }
}
