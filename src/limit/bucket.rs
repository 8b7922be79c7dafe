//! Whether a token bucket has room, as `governor` decides it.
//!
//! `governor` holds a key's state and a token's interval as whole nanoseconds in a `u64`. On a real
//! clock that is inexact for `7/s`, and overflows for `1/3650d` with a burst of 59. No one scale
//! mends both: to the microsecond, that bucket with a burst of 58,495 has over 2^64 states.
//!
//! So it is given a clock that starts at the request and ticks once for each token. A key's state
//! is then its missing tokens, which cannot overflow. A token that is partly refilled counts as
//! missing. That loses nothing, since costs and bursts are whole tokens. The fraction stays with
//! the caller, who also does the refilling.

use std::cell::Cell;
use std::num::NonZeroU32;

use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::nanos::Nanos;
use governor::state::{NotKeyed, StateStore};
use governor::{Quota, RateLimiter};

/// What `governor` takes for a nanosecond is a tick.
const ONE_TOKEN_A_TICK: Quota = Quota::per_second(NonZeroU32::new(1_000_000_000).unwrap());

/// Whether `cost` tokens can be taken from a bucket of `capacity` that lacks `missing` of them.
/// A bucket in debt lacks more than its capacity.
pub fn has_room(capacity: u32, missing: u32, cost: u32) -> bool {
    let Some(cost) = NonZeroU32::new(cost) else {
        return missing <= capacity;
    };
    let Some(capacity) = NonZeroU32::new(capacity) else {
        return false;
    };

    let limiter: RateLimiter<_, _, _, NoOpMiddleware<Nanos>> = RateLimiter::new(
        ONE_TOKEN_A_TICK.allow_burst(capacity),
        MissingTokens(Cell::new(Nanos::new(missing.into()))),
        RequestClock,
    );
    matches!(limiter.check_n(cost), Ok(Ok(())))
}

/// One key's state, as the ticks until its bucket is full.
struct MissingTokens(Cell<Nanos>);

impl StateStore for MissingTokens {
    type Key = NotKeyed;

    fn measure_and_replace<T, F, E>(&self, _: &NotKeyed, decide: F) -> Result<T, E>
    where
        F: Fn(Option<Nanos>) -> Result<(T, Nanos), E>,
    {
        let (outcome, missing) = decide(Some(self.0.get()))?;
        self.0.set(missing);
        Ok(outcome)
    }
}

/// Counts from the request that is being decided.
struct RequestClock;

impl Clock for RequestClock {
    type Instant = Nanos;

    fn now(&self) -> Nanos {
        Nanos::new(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_room_when_the_cost_fits_at_any_size() {
        let sizes = [0, 1, 2, 3, u32::MAX - 1, u32::MAX];
        for capacity in sizes {
            for missing in sizes {
                for cost in sizes {
                    let fits = u64::from(missing) + u64::from(cost) <= u64::from(capacity);
                    assert_eq!(
                        has_room(capacity, missing, cost),
                        fits,
                        "{capacity} {missing} {cost}"
                    );
                }
            }
        }
    }
}
