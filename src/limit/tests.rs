//! Holds the memory table and the Redis script to one reference model.

use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use futures_util::{FutureExt, future};
use proptest::prelude::*;

use super::budget::Budget;
use super::calendar::Calendar;
use super::counter::{Adjustment, Mark};
use super::key_hash::{hash, stable_hash};
use super::keyed::Keyed;
use super::memory::Table;
use super::meter::{Meter, Verdict};
use super::quota::Plan;
use super::rule::{Action, QUOTA_SCRIPT, RATE_SCRIPT, Reply, Rule};
use super::{Attempt, Finality};
use crate::base::BackgroundTask;
use crate::base::clock::Now;
use crate::config::limit::{Algorithm, Fallback};
use crate::config::quota::Period;
use crate::config::{Document, Files, KeyPath, LoadMode, Loader, Rate, ReloadCache};
use crate::outbound::Store;

const SECOND: u64 = 1_000_000;

impl Table {
    pub fn spend(&self, key: u64, now: f64, cost: u32) -> Verdict {
        self.reserve(key, now, cost, 0).0
    }
}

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

    fn as_store(&self) -> Arc<Store> {
        let folder = self.folder.path();
        let text = format!(
            "url = 'unix://{}/redis.sock'\ntimeout = '20s'",
            folder.display()
        );
        let document = Document::new(&folder.join("gateway.toml"), text);
        let (mut files, previous) = (Files::default(), ReloadCache::default());
        let mut loader = Loader::new(&document, LoadMode::Serve, &mut files, &previous);

        let config = document.parse().unwrap();
        Store::compile(&mut loader, &KeyPath::default(), "batched", &config).unwrap()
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

/// Runs the shipped script, but for its clock. `id` names a settlement.
fn run<T: redis::FromRedisValue>(
    connection: &mut redis::Connection,
    rule: &Rule,
    action: Action,
    now: f64,
    id: &str,
) -> T {
    let source = match rule {
        Rule::Rate(_) => RATE_SCRIPT,
        Rule::Quota(_) => QUOTA_SCRIPT,
    };
    let script =
        redis::Script::new(&source.replace("redis.call('TIME')", "{ 0, table.remove(ARGV) }"));
    let mut call = script.key(&["k", id]);
    call.arg(rule.argument(action, now)).arg(now);
    call.invoke(connection).unwrap()
}

/// A rule and its table: a bucket or a window of 10 a day, or a quota of 10 a week.
fn ten_of(kind: usize) -> (Rule, Table) {
    let Some(algorithm) = [Algorithm::TokenBucket, Algorithm::SlidingWindow]
        .get(kind)
        .copied()
    else {
        let plan = Plan {
            quota: "10/week".parse().unwrap(),
            calendar: Arc::new(Calendar::new("Europe/Paris".parse().unwrap())),
            periods: [Period::Week].into(),
        };
        let keys = Keyed::with_fixed_overflow(10, false);
        return (
            Rule::Quota(plan.clone()),
            Table::Quotas(super::memory::Counted::new(plan, keys.into())),
        );
    };

    let meter = meter(algorithm, 10, 86_400, 10);
    (Rule::Rate(meter), Table::new(meter, 10, false))
}

#[test]
fn memory_and_redis_settle_alike_and_a_settlement_that_is_sent_again_runs_once() {
    let server = Redis::start();
    let connection = std::cell::RefCell::new(server.connect());
    // A pause in hours, a cost, and perhaps what the oldest open request turns out to owe.
    let pause = prop_oneof![4 => Just(0), 3 => 0..9u32, 1 => 0..200u32];
    let step = (
        pause,
        1..4u32,
        prop::option::of(prop_oneof![3 => Just(0), 1 => 0..30u32]),
    );

    proptest!(crate::seeded(90), |(kind in 0..3usize, steps in prop::collection::vec(step, 1..30))| {
        let connection = &mut *connection.borrow_mut();
        redis::cmd("FLUSHALL").exec(connection).unwrap();
        let (rule, table) = ten_of(kind);
        let (mut now, mut open) = (1.8e15, std::collections::VecDeque::new());

        for (id, (pause, cost, due)) in steps.into_iter().enumerate() {
            now += f64::from(pause) * 3600e6;
            if let Some(due) = due && let Some((cost, receipt, mark)) = open.pop_front() {
                let more = f64::from(due) - f64::from(cost);
                match more < 0.0 {
                    true => table.refund(receipt, now, -more),
                    false => table.charge(7, now, more),
                }
                let settle = Action::Settle(Adjustment::of(more, mark), now + 10e6);
                for _ in 0..2 {
                    run::<()>(connection, &rule, settle, now, &id.to_string());
                }
            }

            let (verdict, receipt) = table.reserve(7, now, cost, 0);
            let answer = rule.read(run(connection, &rule, Action::Spend(cost, 0), now, ""), now, cost);
            let [ours, theirs] = [verdict, answer.verdict].map(|verdict| {
                // The mark of a bucket in memory is rounded up, by less than a microsecond's worth.
                (verdict.allowed, verdict.remaining, (verdict.wait.as_secs_f64() * 100.0).round())
            });
            prop_assert_eq!(ours, theirs);
            if verdict.allowed {
                open.push_back((cost, receipt, answer.mark));
            }
        }
    });
}

#[test]
fn a_refund_that_reaches_redis_after_its_deadline_is_dropped() {
    let server = Redis::start();
    let (connection, (rule, _), now) = (&mut server.connect(), ten_of(2), 1.8e15);

    run::<()>(connection, &rule, Action::Spend(4, 0), now, "");
    let refund = Action::Settle(Adjustment::Refund(4.0, Mark(now)), now - 1.0);
    run::<()>(connection, &rule, refund, now, "late");

    let answer = rule.read(run(connection, &rule, Action::Look(1), now, ""), now, 1);
    assert_eq!(answer.verdict.remaining, 6);
}

#[test]
fn a_decision_that_is_cancelled_before_its_batch_is_sent_spends_nothing() {
    let server = Redis::start();
    let (mut connection, store, (rule, _)) = (server.connect(), server.as_store(), ten_of(0));
    let spend = |key, cost| {
        let (store, rule) = (&store, &rule);
        Box::pin(async move {
            let argument = rule.argument(Action::Spend(cost, 0), 0.0);
            let reply: Reply = (store.run_batched(rule.script(), key, &argument).await).unwrap();
            rule.read(reply, 0.0, cost).counts.used[0]
        })
    };

    let decisions = Box::pin(async {
        while !store.is_settled() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }

        let mut runs = [spend("a", 1), spend("cancelled", 2), spend("b", 4)];
        assert!(runs.iter_mut().all(|run| run.now_or_never().is_none()));
        let [a, cancelled, b] = runs;
        drop(cancelled);

        // Each is given its own reply.
        let (a, b) = future::join(a, b).await;
        assert_eq!(b / a, 4.0);
    });
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime
        .unwrap()
        .block_on(future::select(decisions, store.clone().run()));

    let mut keys: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
    keys.sort();
    assert_eq!(keys, ["a", "b"]);
}

#[test]
fn a_late_refund_does_not_cancel_what_others_have_spent_since() {
    for kind in 0..3 {
        let ((_, table), later) = (ten_of(kind), 1.8e15 + 8.0 * 86_400e6);
        let (_, receipt) = table.reserve(7, 1.8e15, 3, 0);

        table.spend(7, later, 10);
        table.refund(receipt, later, 3.0);
        assert!(!table.peek(7, later, 1).allowed, "{kind}");
    }
}

#[tokio::test]
async fn settling_for_more_than_was_reserved_leaves_a_debt() {
    let time = Duration::from_secs(1_800_000_000);
    let now = Now {
        unix: time,
        monotonic: time,
    };
    let attempt = Attempt {
        key: b"ann",
        now,
        cost: 1,
        overdraft: 0,
        finality: Finality::Refundable,
    };

    // The hours until there is room again.
    for (kind, due, hours) in [(0, 24, 36), (1, 36, 42), (2, 25, 63)] {
        let (rule, table) = ten_of(kind);
        let budget = Budget {
            rule,
            table: table.into(),
            shared: None,
            on_store_error: Fallback::Local,
            journal: None,
        };

        let (_, reservation) = budget.reserve(attempt).await.unwrap();
        let next = budget
            .settle(reservation.unwrap(), due, || now)
            .next
            .unwrap();
        assert_eq!(
            (next.allowed, next.wait),
            (false, Duration::from_hours(hours))
        );

        let (_, reservation) = budget
            .reserve(Attempt {
                key: b"bob",
                ..attempt
            })
            .await
            .unwrap();
        assert!(
            !budget
                .settle(reservation.unwrap(), u64::MAX, || now)
                .next
                .unwrap()
                .allowed
        );
    }
}

#[test]
fn a_saved_key_keeps_its_hash() {
    assert_eq!(stable_hash(b"abc"), 0xba78_16bf_8f01_cfea);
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

#[test]
fn a_flood_of_keys_stays_capped_and_frees_nobody() {
    let table = Table::new(meter(Algorithm::TokenBucket, 2, 3600, 2), 2000, false);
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
    let table = Table::new(meter(Algorithm::TokenBucket, 1, 100, 1), 1, false);
    let spend = |key, second: u64| table.spend(key, (second * SECOND) as f64, 1).allowed;
    assert_eq!(
        [spend(1, 0), spend(2, 90), spend(2, 101), spend(2, 190)],
        [true, true, false, true]
    );
}

#[test]
fn an_idle_bucket_holds_its_burst_and_no_more() {
    let table = Table::new(meter(Algorithm::TokenBucket, 1, 1, 5), 10, false);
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
        let table = Table::new(meter(algorithm, 3, 3600, 3), 5000, false);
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
fn racing_threads_that_are_refunded_leave_exactly_the_quota() {
    let (_, table) = ten_of(2);
    let keeps = |round: &u32| {
        let (verdict, receipt) = table.reserve(7, 1.8e15, 1, 0);
        let is_kept = round.is_multiple_of(50);
        if verdict.allowed && !is_kept {
            table.refund(receipt, 1.8e15, 1.0);
        }
        verdict.allowed && is_kept
    };

    let kept = race(|| (0..5000).filter(keeps).count());
    assert_eq!(kept, 10);
}

#[test]
fn racing_threads_fill_the_table_exactly_to_its_cap() {
    let table = Table::new(meter(Algorithm::TokenBucket, 1, 3600, 1), 1500, false);
    let spend = |key: &u32| table.spend(hash(&key.to_le_bytes()), 0.0, 1).allowed;

    assert_eq!(race(|| (0..10_000).filter(spend).count()), 1500 + 64);
    assert_eq!(table.len(), 1500);
}
