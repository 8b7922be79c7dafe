//! Reads any numbers as a store's reply to each kind of limit.

use std::sync::Arc;

use redis::{FromRedisValue, Value};

use super::calendar::Calendar;
use super::meter::Meter;
use super::quota::Plan;
use super::rule::{Reply, Rule};
use crate::config::limit::Algorithm;
use crate::config::quota::Period;

/// In microseconds, on either clock.
const NOW: f64 = 1.8e15;

/// Only the store's plain yes admits a request.
pub fn reply(value: &Value) -> Option<()> {
    for rule in rules() {
        let reply = Reply::from_redis_value_ref(value).ok()?;
        let answer = rule.read(reply, NOW, 1);
        // What was said is kept, to refuse later requests by.
        rule.peek(answer.counts, NOW + 1e6, 1);

        let says_yes =
            matches!(value, Value::BulkString(bytes) if bytes.starts_with(&1f64.to_le_bytes()));
        assert_eq!(answer.verdict.allowed, says_yes);
    }
    Some(())
}

fn rules() -> [Rule; 3] {
    let [bucket, window] = [Algorithm::TokenBucket, Algorithm::SlidingWindow].map(|algorithm| {
        Rule::Rate(Meter {
            algorithm,
            rate: "7/min".parse().unwrap(),
            capacity: 7,
        })
    });
    let quota = Rule::Quota(Plan {
        quota: "7/month".parse().unwrap(),
        calendar: Arc::new(Calendar::new("America/Santiago".parse().unwrap())),
        periods: [Period::Month].into(),
    });
    [bucket, window, quota]
}
