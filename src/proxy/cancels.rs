//! Tells a client that cancels its HTTP/2 streams from one that floods with resets (RFC 9113 §10.5).
//!
//! Only streams that are reset before the gateway has taken them up count. They are free to the
//! client, as no limit on concurrent streams holds them back.

use std::time::Duration;

use crate::transport::limits::MAX_STREAMS;

/// That may lie unread together: all that a client can have open, twice over.
pub const MAX_AT_ONCE: usize = 2 * MAX_STREAMS as usize;
const MAX_IN_PERIOD: usize = 1000;
const PERIOD: Duration = Duration::from_secs(10);

/// One connection's count of such streams.
#[derive(Default)]
pub struct EarlyCancels {
    count: usize,
    /// On the monotonic clock.
    period_ends: Duration,
}

impl EarlyCancels {
    pub fn is_flood_with_one_more(&mut self, now: Duration) -> bool {
        if now >= self.period_ends {
            self.count = 0;
            self.period_ends = now + PERIOD;
        }

        self.count += 1;
        self.count > MAX_IN_PERIOD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cancels_of_one_period_add_up() {
        let mut cancels = EarlyCancels::default();
        for now in [PERIOD, 2 * PERIOD] {
            assert!((0..MAX_IN_PERIOD).all(|_| !cancels.is_flood_with_one_more(now)));
        }
        assert!(cancels.is_flood_with_one_more(2 * PERIOD));
    }
}
