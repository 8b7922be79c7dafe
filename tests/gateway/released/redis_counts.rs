//! Quotas, usage and used credentials in a store, which gateways of two releases share.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::V0_2_0;
use super::counts::*;
use super::facts::Facts;
use crate::harness::{Redis, Site};

/// How many seconds of a key's life may have passed, since Redis's own clock does not stand still.
const DRIFT: u64 = 25;

#[derive(Debug, Deserialize, Serialize)]
struct Stored {
    seconds_left: u64,
    value: Contents,
}

#[derive(Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged)]
enum Contents {
    Text(String),
    Hash(BTreeMap<String, String>),
}

type Snapshot = BTreeMap<String, Stored>;

#[test]
fn this_build_writes_the_released_redis_values() {
    let written = write_snapshot();

    for (key, released) in &released_snapshot() {
        let ours = written.get(key);
        let ours = ours.unwrap_or_else(|| panic!("{key} is not among {:#?}", written.keys()));
        let context = format!("{key}: wrote {ours:?}, the release {released:?}");

        assert_eq!(ours.value, released.value, "{context}");

        // A key that lives longer loses nothing.
        let cut_short_by = released.seconds_left.saturating_sub(ours.seconds_left);
        assert!(cut_short_by <= DRIFT, "{context}");
    }
}

#[test]
fn this_build_heeds_the_released_redis_values() {
    let (redis, mut facts) = (Redis::start(), Facts::default());

    let site = released_site(&redis);
    note_verdicts(
        JUST_AFTER,
        &site,
        &["quota", "used", "unused-dpop"],
        &mut facts,
    );
    note_usage(&site, &mut facts);

    for time in [NEXT_DAY, NEXT_WEEK] {
        note_verdicts(time, &released_site(&redis), &["quota"], &mut facts);
    }

    facts.assert_include_recording(V0_2_0, "redis-verdicts.txt");
}

fn released_snapshot() -> Snapshot {
    let text = V0_2_0.recording("redis-values.toml", || {
        toml::to_string(&write_snapshot()).unwrap()
    });
    toml::from_str(&text).unwrap()
}

fn write_snapshot() -> Snapshot {
    let redis = Redis::start();
    send_the_traffic_of_march(&site_with(&redis));

    // Only the process that wrote the number of a batch reads it, under a random name.
    let mut keys: Vec<String> = redis.command(&["KEYS", "*"]);
    keys.retain(|key| !key.contains(":sent:"));

    let read = |key: String| {
        let value = match &*redis.command::<String>(&["TYPE", &key]) {
            "hash" => Contents::Hash(redis.command(&["HGETALL", &key])),
            _ => Contents::Text(redis.command(&["GET", &key])),
        };
        let seconds_left = redis.command(&["TTL", &key]);
        (
            key,
            Stored {
                seconds_left,
                value,
            },
        )
    };
    keys.into_iter().map(read).collect()
}

/// Leaves the released keys in `redis`, and no others. They do not expire during the test.
fn released_site(redis: &Redis) -> Site {
    redis.run("FLUSHALL");
    for (key, stored) in &released_snapshot() {
        match &stored.value {
            Contents::Text(text) => redis.command(&["SET", key, text]),
            Contents::Hash(fields) => {
                for (field, text) in fields {
                    redis.command::<()>(&["HSET", key, field, text]);
                }
            }
        }
    }
    site_with(redis)
}

fn site_with(redis: &Redis) -> Site {
    let site = V0_2_0.site_from("counts");
    edit_config(&site, "# store =", "store =");

    let store = redis.as_store() + "timeout = \"10s\"\n";
    site.write("gateway.toml", site.read("gateway.toml") + &store);
    site
}
