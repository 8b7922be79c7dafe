//! Quotas, and what a request owes its limits in the end: in memory, in a store, and after a restart.

mod calendar;
mod charges;
mod costs;
mod faults;
mod refunds;
mod restarts;
mod review;

use crate::harness::*;

const STATE: &str = r#"
    [server]
    state_dir = "state"
    watch = false
"#;

/// The keys that keep a limit in memory, and in the store.
const PLACES: [&str; 2] = ["", "store = 's'"];

/// What the `RateLimit` header says is left of the limit `name`.
#[track_caller]
fn left(reply: &Reply, name: &str) -> u64 {
    let header = reply.header("ratelimit").unwrap();
    let (_, rest) = header.split_once(&format!("\"{name}\";r=")).expect(&header);
    rest.split(';').next().unwrap().parse().unwrap()
}

/// How many of `count` requests in a row get 200.
fn served(gateway: &Gateway, count: usize, path: &str, header: &str) -> usize {
    let statuses = (0..count).map(|_| gateway.get(path, &[header]).status);
    statuses.filter(|status| *status == 200).count()
}

/// A `[store.s]` that a loaded machine does not time out.
fn store_at(redis: &Redis) -> String {
    format!(
        r#"
        [store.s]
        url = "{}"
        timeout = "10s"
        "#,
        redis.url()
    )
}

/// Answers with the status that ends the path, or else with 200.
fn obedient_backend() -> Backend {
    Backend::answering(|request| {
        let last = request.uri().path().rsplit('/').next().unwrap();
        respond(last.parse().unwrap_or(200), &[], "")
    })
}
