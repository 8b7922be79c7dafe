//! What is spent and then settled, in memory and in Redis alike.

mod model;
mod server;
mod table;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, future};
use proptest::prelude::*;

use self::server::Redis;
use super::budget::Budget;
use super::calendar::Calendar;
use super::counter::{Adjustment, Mark};
use super::keyed::Keyed;
use super::memory::Table;
use super::meter::{Meter, Verdict};
use super::quota::Plan;
use super::rule::{Action, QUOTA_SCRIPT, RATE_SCRIPT, Reply, Rule};
use super::{Attempt, Finality};
use crate::base::BackgroundTask;
use crate::base::clock::Now;
use crate::config::Rate;
use crate::config::limit::{Algorithm, Fallback};
use crate::config::quota::Period;

const SECOND: u64 = 1_000_000;

impl Table {
    pub fn spend(&self, key: u64, now: f64, cost: u32) -> Verdict {
        self.reserve(key, now, cost, 0).0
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
