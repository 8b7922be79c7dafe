//! Decisions that reach a store together are made as they would have been one by one.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use serde_json::json;

use super::error_replies;
use super::redis::endpoint;
use crate::harness::*;

/// Each allows 40, and gives nothing back while a test runs.
const RULES: [(&str, &str); 3] = [
    ("bucket", "rate = '1/d'\nburst = 40"),
    ("window", "rate = '40/d'\nalgorithm = 'sliding_window'"),
    ("quota", "quota = '40/month'"),
];

/// A gateway with a route for each rule, such as `/bucket`, that counts by the header `user`.
fn gateway_with(threads: usize, store: &str) -> (Gateway, Backend) {
    let mut config = format!("[server]\nthreads = {threads}\n[store.s]\n{store}\n");
    for (name, rule) in RULES {
        config += &format!(
            r#"
            [limit.{name}]
            by = "header:user"
            store = "s"
            on_store_error = "deny"
            {rule}

            [[route]]
            match = "/{name}"
            auth = "none"
            limits = "{name}"
            "#
        );
    }

    let (gateway, backend) = Gateway::start(&config);
    gateway.logged(|line| line["message"] == "store is up");
    (gateway, backend)
}

fn store_at(server: &Redis) -> String {
    format!("url = '{}'\ntimeout = '20s'", server.url())
}

/// Stops the gateway, and gives it a request from each user. They are all ready once it goes on.
fn line_up(gateway: &Gateway, rule: &str, users: &[&str]) -> Vec<Wire> {
    let accepted = |_| {
        let mut wire = Wire::open(gateway, "GET /none HTTP/1.1\r\nHost: a\r\n\r\n");
        assert_eq!(wire.reply().status, 404);
        wire
    };
    let mut wires: Vec<_> = users.iter().map(accepted).collect();

    gateway.process.signal("STOP");
    for (wire, user) in wires.iter_mut().zip(users) {
        wire.send(format!(
            "GET /{rule} HTTP/1.1\r\nHost: a\r\nUser: {user}\r\n\r\n"
        ));
    }
    wires
}

fn statuses_at_once(gateway: &Gateway, rule: &str, users: &[&str]) -> Vec<u16> {
    let mut wires = line_up(gateway, rule, users);
    gateway.process.signal("CONT");
    wires.iter_mut().map(|wire| wire.reply().status).collect()
}

fn left(reply: &Reply) -> usize {
    let header = reply.header("ratelimit").unwrap();
    let left = header.split(';').find_map(|part| part.strip_prefix("r="));
    left.unwrap().parse().unwrap()
}

/// Two gateways at once count each admitted request once, and tell each caller their own count.
#[track_caller]
fn assert_exact(pair: &[(Gateway, Backend); 2], rule: &str) {
    let demand = [("a", 45), ("b", 20), ("c", 7), ("d", 1)];
    let mut users: Vec<_> = demand
        .iter()
        .flat_map(|(user, count)| vec![*user; *count])
        .collect();
    fastrand::Rng::with_seed(1).shuffle(&mut users);

    let wires = pair
        .each_ref()
        .map(|(gateway, _)| line_up(gateway, rule, &users));
    for (gateway, _) in pair {
        gateway.process.signal("CONT");
    }

    let mut told: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (mut wire, user) in wires.into_iter().flatten().zip(users.iter().cycle()) {
        let reply = wire.reply();
        match reply.status {
            200 => told.entry(*user).or_default().push(left(&reply)),
            status => assert_eq!((status, *user), (429, "a"), "{rule}"),
        }
    }
    for (user, count) in demand {
        let mut told = told.remove(user).unwrap();
        told.sort_unstable();
        let expected = 40_usize.saturating_sub(2 * count)..40;
        assert_eq!(told, Vec::from_iter(expected), "{rule} {user}");
    }
}

/// The most keys that one script was given, on a server whose slow log has every command.
fn most_keys(server: &Redis) -> usize {
    type Entry = Vec<redis::Value>;
    let entries: Vec<Entry> = server.command(&["SLOWLOG", "GET", "-1"]);
    let counts = entries.iter().filter_map(|entry| {
        let words: Vec<Vec<u8>> = redis::from_redis_value_ref(&entry[3]).unwrap();
        (words[0] == b"EVALSHA").then(|| str::from_utf8(&words[2]).unwrap().parse().unwrap())
    });
    counts.max().unwrap_or(0)
}

const LOGS_ALL: &str = "slowlog-log-slower-than 0\nslowlog-max-len 10000";

/// The key that a user's first request writes.
fn key_of(server: &Redis, gateway: &Gateway, rule: &str, user: &str) -> String {
    let keys = || server.command::<Vec<String>>(&["KEYS", "*"]);
    let known = keys();
    gateway.get(&format!("/{rule}"), &[&format!("user: {user}")]);
    keys().into_iter().find(|key| !known.contains(key)).unwrap()
}

#[test]
fn batches_are_exact_and_bounded_under_the_acl_of_the_first_release() {
    for (flavour, protocol) in Flavour::BOTH.into_iter().zip([2, 3]) {
        let server = flavour.start(LOGS_ALL);
        server.run("ACL SETUSER u on >p ~portcullis:* +ping +get +set +evalsha +script|load +time");
        let url = server.url().replace("//", "//u:p@");
        let store = format!("url = '{url}?protocol={protocol}'\ntimeout = '20s'");
        let pair = [1, 2].map(|threads| gateway_with(threads, &store));

        for (rule, _) in RULES {
            assert_exact(&pair, rule);
        }
        assert!((2..=64).contains(&most_keys(&server)), "{flavour:?}");
    }
}

#[test]
fn keys_go_one_by_one_where_they_may_be_on_different_nodes() {
    let server = Redis::start_on(
        free_port(),
        &format!(
            "cluster-enabled yes\ncluster-port {}\ncluster-announce-ip 127.0.0.1\n{LOGS_ALL}",
            free_port()
        ),
    );
    server.run("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually("the cluster", || {
        let info: String = server.command(&["CLUSTER", "INFO"]);
        info.contains("state:ok").then_some(())
    });
    let start = |more| gateway_with(1, &format!("{}\n{more}", store_at(&server)));

    assert_exact(&["cluster = true", "batch = false"].map(start), "bucket");
    assert_eq!(most_keys(&server), 1);
    let errors = || server.command::<String>(&["INFO", "errorstats"]);
    assert!(!errors().contains("CROSSSLOT"));

    // Named as a single server, it refuses a batch, and is then sent no more of them.
    let pair = ["", ""].map(start);
    assert_exact(&pair, "window");
    assert!(errors().contains("CROSSSLOT"));
    server.run("CONFIG RESETSTAT");
    assert_exact(&pair, "quota");
    assert!(!errors().contains("CROSSSLOT"));
    assert_eq!(pair[0].0.metric("store_errors_total", &[]), 0.0);
}

/// Envoy's Redis proxy, which shares keys out among `servers`, and its port.
fn envoy_before(servers: &[Redis]) -> (Process, u16) {
    let address =
        |port| json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } });
    let endpoint = |server: &Redis| json!({ "endpoint": { "address": address(server.port) } });
    let proxy = json!({
        "@type": "type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
        "stat_prefix": "s",
        "settings": { "op_timeout": "20s" },
        "prefix_routes": { "catch_all_route": { "cluster": "s" } },
    });

    let port = free_port();
    let config = json!({ "static_resources": {
        "listeners": [{
            "address": address(port),
            "filter_chains": [{ "filters": [{ "name": "redis", "typed_config": proxy }] }],
        }],
        "clusters": [{
            "name": "s",
            "lb_policy": "MAGLEV",
            "load_assignment": {
                "cluster_name": "s",
                "endpoints": [{ "lb_endpoints": Vec::from_iter(servers.iter().map(endpoint)) }],
            },
        }],
    }});

    let mut command = Command::new(repo(".tools/venv/bin/envoy"));
    command
        .args(["--concurrency", "1", "--disable-hot-restart"])
        .args(["--config-yaml", &config.to_string()]);
    let process = Process::start(command.stderr(Stdio::null()));
    await_port("envoy", port);
    (process, port)
}

#[test]
fn a_proxy_that_routes_a_script_by_its_first_key_is_sent_no_batch() {
    let servers = Flavour::BOTH.map(|flavour| flavour.start(LOGS_ALL));
    // Envoy's `SCRIPT LOAD` may miss a server, so each is given the scripts first.
    for server in &servers {
        let (gateway, _backend) = gateway_with(1, &store_at(server));
        for (rule, _) in RULES {
            assert_eq!(statuses_at_once(&gateway, rule, &["first"]), [200]);
        }
    }

    let (_envoy, port) = envoy_before(&servers);
    let store = format!("url = 'redis://127.0.0.1:{port}'\ntimeout = '20s'");
    let pair = [1, 2].map(|threads| gateway_with(threads, &store));

    for (rule, _) in RULES {
        assert_exact(&pair, rule);
    }
    assert_eq!(servers.iter().map(most_keys).max(), Some(1));
}

#[test]
fn a_server_that_does_not_say_what_it_is_is_sent_no_batch() {
    let server = Redis::start_on(free_port(), &format!("rename-command HELLO ''\n{LOGS_ALL}"));
    let (gateway, _backend) = gateway_with(1, &store_at(&server));

    assert_eq!(statuses_at_once(&gateway, "bucket", &["a", "b"]), [200; 2]);
    assert_eq!(most_keys(&server), 1);
    assert_eq!(error_replies(&gateway, "UNKNOWN_COMMAND"), 0.0);
}

#[test]
fn a_batch_that_meets_a_replica_is_counted_once_on_the_new_master() {
    let (_held, nowhere) = refusing();
    let demote = format!(
        "REPLICAOF 127.0.0.1 {}",
        nowhere.rsplit(':').next().unwrap()
    );

    for (flavour, protocol) in Flavour::BOTH.into_iter().zip([2, 3]) {
        let [old, new] = [flavour.start(LOGS_ALL), flavour.start("")];
        let target = Arc::new(AtomicU16::new(old.port));
        let url = format!("redis://127.0.0.1:{}", endpoint(target.clone()));
        let store = format!("url = '{url}?protocol={protocol}'\ntimeout = '20s'");
        let (gateway, _backend) = gateway_with(1, &store);
        let at_once = || statuses_at_once(&gateway, "bucket", &["a", "b", "a"]);

        target.store(new.port, SeqCst);
        old.run(&demote);
        assert_eq!(at_once(), [200; 3]);
        assert_eq!(most_keys(&old), 3, "{flavour:?}");
        assert_eq!(left(&gateway.get("/bucket", &["user: a"])), 37);
        assert_eq!(gateway.metric("store_errors_total", &[]), 0.0);

        // Where the name leads to no master, each request fails by itself.
        new.run(&demote);
        assert_eq!(at_once(), [503; 3]);
        assert_eq!(error_replies(&gateway, "READONLY"), 3.0);
    }
}

#[test]
fn a_bad_key_or_a_refused_write_fails_only_its_own_request() {
    for flavour in Flavour::BOTH {
        let server = flavour.start("");
        let (gateway, _backend) = gateway_with(1, &store_at(&server));

        for (rule, _) in RULES {
            let key = |user| key_of(&server, &gateway, rule, user);
            let [list, junk, vast, spent] = ["list", "junk", "vast", "spent"].map(key);
            server.run(&format!("DEL {list}; RPUSH {list} 1; SET {junk} x"));
            for (key, digits) in [(vast, 400), (spent, 20)] {
                let words = if rule == "quota" { 4 } else { 3 };
                let value = vec!["9".repeat(digits); words].join(" ");
                server.command::<()>(&["SET", &key, &value]);
            }

            let statuses = statuses_at_once(&gateway, rule, &["a", "list", "junk", "vast", "a"]);
            assert_eq!(statuses, [200, 503, 200, 429, 200], "{rule}");

            server.run("CONFIG SET maxmemory 1");
            let statuses = statuses_at_once(&gateway, rule, &["a", "spent", "b"]);
            assert_eq!(statuses, [503, 429, 503], "{rule}");

            server.run("CONFIG SET maxmemory 0; SCRIPT FLUSH; CLIENT KILL TYPE normal");
            assert_eq!(statuses_at_once(&gateway, rule, &["a", "b"]), [200, 200]);
            assert_eq!(left(&gateway.get(&format!("/{rule}"), &["user: a"])), 36);
        }

        let counted = ["WRONGTYPE", "OOM"].map(|class| error_replies(&gateway, class));
        assert_eq!(counted, [3.0, 6.0]);
        assert_eq!(gateway.metric("store_errors_total", &[]), 9.0);
    }
}

#[test]
fn an_unanswered_batch_fails_and_counts_for_each_of_its_requests() {
    let server = Redis::start();
    let (gateway, _backend) = gateway_with(1, &format!("url = '{}'", server.url()));

    server.process.signal("STOP");
    assert_eq!(statuses_at_once(&gateway, "bucket", &["a"; 5]), [503; 5]);
    assert_eq!(gateway.metric("store_errors_total", &[]), 5.0);
    assert_eq!(gateway.metric("store_up", &[]), 0.0);
}
