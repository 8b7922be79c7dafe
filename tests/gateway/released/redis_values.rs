//! Shared limits and single-use records, which gateways of two releases share during an upgrade.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::facts::Facts;
use super::{V0_1_0, requests};
use crate::harness::{Backend, Gateway, Redis};

/// In microseconds, as are all times here and in a limit's value.
const MINUTE: i64 = 60_000_000;

/// A key as it stood in Redis just after a request.
#[derive(Debug, Deserialize, Serialize)]
struct Stored {
    key: String,
    value: String,
    read_at: i64,
    expires_at: i64,
}

/// The one key that each request wrote, by the request's name.
type Snapshot = BTreeMap<String, Stored>;

#[test]
fn this_build_writes_the_released_keys_and_values() {
    let written = write_snapshot();

    for (name, released) in &released_snapshot() {
        let ours = &written[name];
        let context = format!("{name}: wrote {ours:?}, the release {released:?}");
        assert_eq!(ours.key, released.key, "{context}");

        let Some((released_at, released_counts)) = released.usage() else {
            // A single-use record ends with its token, whenever it was written.
            assert_eq!(ours.value, released.value, "{context}");
            let drift = ours.expires_at - released.expires_at;
            assert!(drift.abs() < MINUTE / 4, "{context}");
            continue;
        };

        let (at, counts) = ours.usage().expect(&context);
        let later = ours.read_at - released.read_at;
        assert_eq!(counts, released_counts, "{context}");
        assert!((at - released_at - later).abs() < MINUTE, "{context}");
        let drift = ours.expires_at - released.expires_at - later;
        assert!(drift.abs() < MINUTE, "{context}");
    }
}

#[test]
fn this_build_heeds_the_released_values() {
    let (snapshot, redis, backend) = (released_snapshot(), Redis::start(), Backend::start());
    let requests = requests::read(V0_1_0, "redis/requests.toml");
    let mut facts = Facts::default();

    for minutes in [0, 15, 80] {
        redis.command::<()>(&["FLUSHALL"]);
        for stored in snapshot.values() {
            stored.restore(&redis, minutes * MINUTE);
        }

        // A gateway remembers exhausted keys, so each age gets a new one.
        let gateway = serve(&redis, &backend);
        for (name, request) in &requests {
            let outcome = request.outcome_at(&gateway);
            facts.add(name, format!("{minutes} min later: {outcome}"));
        }
    }

    facts.assert_include_recording(V0_1_0, "redis-verdicts.txt");
}

fn released_snapshot() -> Snapshot {
    let text = V0_1_0.recording("redis-values.toml", || {
        toml::to_string(&write_snapshot()).unwrap()
    });
    toml::from_str(&text).unwrap()
}

/// Sends each request to a gateway whose Redis is empty.
fn write_snapshot() -> Snapshot {
    let (redis, backend) = (Redis::start(), Backend::start());
    let gateway = serve(&redis, &backend);

    let mut snapshot = Snapshot::new();
    for (name, request) in requests::read(V0_1_0, "redis/requests.toml") {
        redis.command::<()>(&["FLUSHALL"]);
        assert_eq!(request.send_to(&gateway).status, 200, "{name}");

        // Only a request in a later window fills in `previous`.
        if name.ends_with("second-window") {
            Stored::read(&redis).restore(&redis, 80 * MINUTE);
            assert_eq!(request.send_to(&gateway).status, 200, "{name}");
        }

        snapshot.insert(name, Stored::read(&redis));
    }
    snapshot
}

fn serve(redis: &Redis, backend: &Backend) -> Gateway {
    let site = V0_1_0.site_from("redis");
    let gateway = site.launch(
        V0_1_0
            .portcullis(&site, &["run"])
            .env("BACKEND_URL", &backend.url)
            .env("REDIS_URL", redis.url()),
    );

    for store in ["shared", "prefixed"] {
        gateway.logged(|line| line["message"] == "store is up" && line["name"] == store);
    }
    gateway
}

fn clock(redis: &Redis) -> i64 {
    let (seconds, microseconds): (i64, i64) = redis.command(&["TIME"]);
    seconds * 1_000_000 + microseconds
}

impl Stored {
    /// The only key in `redis`.
    fn read(redis: &Redis) -> Self {
        let keys: Vec<String> = redis.command(&["KEYS", "*"]);
        let [key] = &keys[..] else {
            panic!("expected one key, found {keys:?}");
        };

        let read_at = clock(redis);
        Self {
            key: key.clone(),
            value: redis.command(&["GET", key]),
            read_at,
            expires_at: read_at + 1000 * redis.command::<i64>(&["PTTL", key]),
        }
    }

    /// A limit's `at`, and its `used previous`.
    fn usage(&self) -> Option<(i64, &str)> {
        let (at, counts) = self.value.split_once(' ')?;
        Some((at.parse().unwrap(), counts))
    }

    /// Puts the key into `redis` as it would stand `age` after it was read.
    fn restore(&self, redis: &Redis, age: i64) {
        let shift = clock(redis) - age - self.read_at;
        let value = match self.usage() {
            Some((at, counts)) => format!("{} {counts}", at + shift),
            None => self.value.clone(),
        };

        let expiry_ms = ((self.expires_at + shift) / 1000).to_string();
        redis.command::<()>(&["SET", &self.key, &value]);
        redis.command::<()>(&["PEXPIREAT", &self.key, &expiry_ms]);
    }
}
