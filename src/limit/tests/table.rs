//! The memory table at its cap, and under racing threads.

use std::sync::Barrier;

use super::*;
use crate::limit::key_hash::{hash, stable_hash};

#[test]
fn a_saved_key_keeps_its_hash() {
    assert_eq!(stable_hash(b"abc"), 0xba78_16bf_8f01_cfea);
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
