//! Holds the memory table and the Redis script to one reference model.

use proptest::prelude::*;

use super::*;

/// Remembers every admitted request, and decides from that history alone.
struct Model {
    meter: Meter,
    admitted: Vec<(u64, u32)>,
}

impl Model {
    fn would_admit(&self, now: u64, cost: u32) -> bool {
        let period = self.meter.rate.period.as_micros() as u64;
        let spent = |from: u64, to: u64| {
            self.admitted
                .iter()
                .filter(|(at, _)| (from..to).contains(at))
                .map(|(_, cost)| u64::from(*cost))
                .sum::<u64>()
        };
        let (cost, capacity) = (u64::from(cost), u64::from(self.meter.capacity));
        if self.meter.algorithm == Algorithm::TokenBucket {
            // No stretch of time holds more than the burst and what the rate adds in that time.
            let starts = self.admitted.iter().map(|(at, _)| *at).chain([now]);
            return starts.into_iter().all(|from| {
                (spent(from, u64::MAX) + cost) * period
                    <= capacity * period + (now - from) * u64::from(self.meter.rate.count)
            });
        }
        // Windows run on from a first request until a whole one passes unused.
        let mut start = None;
        for at in self.admitted.iter().map(|(at, _)| *at).chain([now]) {
            start = Some(
                start
                    .filter(|start| at < start + 2 * period)
                    .map_or(at, |start| start + (at - start) / period * period),
            );
        }
        let start = start.unwrap();
        let carried = self
            .admitted
            .iter()
            .any(|(at, _)| *at < start && *at + period >= start);
        let previous = if carried {
            spent(start.saturating_sub(period), start)
        } else {
            0
        };
        previous * (period - (now - start)) + (spent(start, u64::MAX) + cost) * period
            <= capacity * period
    }
}

#[test]
fn memory_and_redis_agree_with_the_model() {
    let server = Redis::start();
    let connection = std::cell::RefCell::new(server.connect());
    let meters = (any::<bool>(), 1..12u32, 60..600u64, 3..15u32).prop_map(
        |(window, count, seconds, burst)| match window {
            true => meter(Algorithm::SlidingWindow, count + 2, seconds, count + 2),
            false => meter(Algorithm::TokenBucket, count, seconds, burst),
        },
    );
    let pause = prop_oneof![4 => Just(0), 4 => 0..60 * SECOND, 1 => 0..900 * SECOND];
    proptest!(crate::seeded(150), |(meter in meters, steps in prop::collection::vec((pause, 1..4u32), 1..50))| {
        let connection = &mut *connection.borrow_mut();
        redis::cmd("FLUSHALL").exec(connection).unwrap();
        let (table, mut model) = (Table::new(meter, 10, false), Model { meter, admitted: Vec::new() });
        let mut now = 1_800_000_000 * SECOND;
        for (pause, cost) in steps {
            now += pause;
            let verdict = table.spend(7, now as f64, cost);
            let (rule, time) = (Rule::Rate(meter), now as f64);
            let reply = run(connection, &rule, Action::Spend(cost, 0), time, "");
            prop_assert_eq!(rule.read(reply, time, cost).verdict, verdict);
            prop_assert_eq!(verdict.allowed, model.would_admit(now, cost));
            if verdict.allowed {
                model.admitted.push((now, cost));
            }
            let wait = verdict.wait.as_micros() as u64;
            prop_assert!(model.would_admit(now + wait, cost), "the wait is long enough");
            prop_assert!(wait == 0 || !model.would_admit(now + wait - 1, cost), "and no longer");
            prop_assert!(verdict.remaining == 0 || model.would_admit(now, verdict.remaining as u32));
            prop_assert!(!model.would_admit(now, verdict.remaining as u32 + 1));
        }
    });
}
