//! Holds the memory table and the Redis script to one reference model.

use std::process::{Child, Command, Stdio};
use std::sync::Barrier;
use std::time::Duration;

use proptest::prelude::*;

use super::key_hash::hash;
use super::memory::Table;
use super::meter::Meter;
use super::shared;
use crate::config::Rate;
use crate::config::limit::Algorithm;

const SECOND: u64 = 1_000_000;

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

struct Redis {
    process: Child,
    folder: tempfile::TempDir,
}

impl Redis {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let arguments = ["--port", "0", "--unixsocket", "redis.sock", "--save", ""];
        let process = Command::new("redis-server")
            .args(arguments)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn();
        Self {
            process: process.expect("redis-server, which `make test` installs"),
            folder,
        }
    }

    fn connect(&self) -> redis::Connection {
        let client = redis::Client::open(format!(
            "redis+unix://{}/redis.sock",
            self.folder.path().display()
        ))
        .unwrap();
        let attempt = |_| {
            client
                .get_connection()
                .inspect_err(|_| std::thread::sleep(Duration::from_millis(20)))
                .ok()
        };
        (0..500).find_map(attempt).expect("redis-server starts")
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn meter(algorithm: Algorithm, count: u32, seconds: u64, capacity: u32) -> Meter {
    Meter {
        algorithm,
        rate: Rate {
            count,
            period: Duration::from_secs(seconds),
        },
        capacity,
    }
}

#[test]
fn memory_and_redis_agree_with_the_model() {
    let server = Redis::start();
    let connection = std::cell::RefCell::new(server.connect());
    // The shipped script, but for its clock.
    let script = redis::Script::new(
        &shared::SCRIPT.replace("redis.call('TIME')", "{ 0, tonumber(ARGV[6]) }"),
    );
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
        let (table, mut model) = (Table::new(meter, 10), Model { meter, admitted: Vec::new() });
        let mut now = 1_800_000_000 * SECOND;
        for (pause, cost) in steps {
            now += pause;
            let verdict = table.spend(7, now as f64, cost);
            let reply = script.key("k").arg(shared::arguments(&meter, cost)).arg(now).invoke(connection).unwrap();
            prop_assert_eq!(shared::read(&meter, reply, now as f64, cost).1, verdict);
            prop_assert_eq!(verdict.allowed, model.would_admit(now, cost));
            if verdict.allowed {
                model.admitted.push((now, cost));
            }
            let wait = verdict.wait.as_micros() as u64;
            prop_assert!(model.would_admit(now + wait, cost), "the wait is long enough");
            prop_assert!(wait == 0 || !model.would_admit(now + wait - 1, cost), "and no longer");
            prop_assert!(verdict.remaining == 0 || model.would_admit(now, verdict.remaining));
            prop_assert!(!model.would_admit(now, verdict.remaining + 1));
        }
    });
}

#[test]
fn a_flood_of_keys_stays_capped_and_frees_nobody() {
    let table = Table::new(meter(Algorithm::TokenBucket, 2, 3600, 2), 2000);
    let spend = |key: u32, second: u64| {
        table
            .spend(hash(&key.to_le_bytes()), (second * SECOND) as f64, 1)
            .allowed
    };
    assert_eq!([spend(0, 0), spend(0, 0), spend(0, 0)], [true, true, false]);
    let admitted = (1..100_000)
        .filter(|key| spend(*key, u64::from(*key) / 1000))
        .count();
    assert_eq!(table.len(), 2000);
    assert_eq!(
        admitted,
        1999 + 2 * 64 * 2,
        "past the cap, keys share the overflow meters"
    );
    assert!(!spend(0, 100));
    table.sweep((7200 * SECOND) as f64);
    assert_eq!(table.len(), 0);
}

#[test]
fn a_key_throttled_in_the_overflow_stays_throttled_when_room_appears() {
    let table = Table::new(meter(Algorithm::TokenBucket, 1, 100, 1), 1);
    let spend = |key, second: u64| table.spend(key, (second * SECOND) as f64, 1).allowed;
    assert_eq!(
        [spend(1, 0), spend(2, 90), spend(2, 101), spend(2, 190)],
        [true, true, false, true]
    );
}

#[test]
fn an_idle_bucket_holds_its_burst_and_no_more() {
    let table = Table::new(meter(Algorithm::TokenBucket, 1, 1, 5), 10);
    for now in [0.0, 3600e6] {
        let verdicts = [(); 6]
            .map(|()| table.spend(1, now, 1))
            .map(|verdict| (verdict.allowed, verdict.remaining));
        assert_eq!(
            verdicts,
            [
                (true, 4),
                (true, 3),
                (true, 2),
                (true, 1),
                (true, 0),
                (false, 0)
            ]
        );
    }
}

/// Runs `work` on four threads at once, and adds up what they return.
fn race(work: impl Fn() -> usize + Sync) -> usize {
    let start = Barrier::new(4);
    let run = || {
        start.wait();
        work()
    };

    std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(run));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    })
}

#[test]
fn racing_threads_are_admitted_exactly_the_burst() {
    for algorithm in [Algorithm::TokenBucket, Algorithm::SlidingWindow] {
        let table = Table::new(meter(algorithm, 3, 3600, 3), 5000);
        let spend = |key: &u32| {
            if key.is_multiple_of(1000) {
                table.sweep(0.0);
            }
            table.spend(hash(&key.to_le_bytes()), 0.0, 1).allowed
        };

        assert_eq!(race(|| (0..5000).filter(spend).count()), 3 * 5000);
    }
}

#[test]
fn racing_threads_fill_the_table_exactly_to_its_cap() {
    let table = Table::new(meter(Algorithm::TokenBucket, 1, 3600, 1), 1500);
    let spend = |key: &u32| table.spend(hash(&key.to_le_bytes()), 0.0, 1).allowed;

    assert_eq!(race(|| (0..10_000).filter(spend).count()), 1500 + 64);
    assert_eq!(table.len(), 1500);
}
