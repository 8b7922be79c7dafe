//! Limits that are shared through each arrangement of Redis, and what they do without it.

use crate::harness::*;

fn shared(store: &str, more: &str) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        [store.s]
        {store}

        [limit.l]
        by = "header:user"
        rate = "10/h"
        store = "s"
        {more}

        {OPEN}
        limits = "l"
        "#
    ))
}

/// Two gateways, at once, admit exactly each user's budget.
fn assert_one_budget(store: &str, users: std::ops::Range<u8>) -> [(Gateway, Backend); 2] {
    let pair = [(); 2].map(|()| {
        shared(
            &format!(
                r#"
                {store}
                timeout = "5s"
                "#
            ),
            r#"on_store_error = "deny""#,
        )
    });

    for (gateway, _) in &pair {
        eventually("the store", || {
            (gateway
                .get("/", &[&format!("user: {}", fastrand::u64(..))])
                .status
                == 200)
                .then_some(())
        });
    }

    for user in users {
        let spend = |gateway: &Gateway| {
            (0..8)
                .filter(|_| gateway.get("/", &[&format!("user: u{user}")]).status == 200)
                .count()
        };
        let admitted: usize = std::thread::scope(|scope| {
            [0, 1, 0, 1]
                .map(|index| {
                    let gateway = &pair[index].0;
                    scope.spawn(move || spend(gateway))
                })
                .map(|load| load.join().unwrap())
                .iter()
                .sum()
        });

        assert_eq!(admitted, 10);
    }

    pair
}

#[test]
fn a_cluster_shards_the_budgets() {
    let nodes = Redis::cluster();
    let store = format!(
        r#"
        url = "{}"
        cluster = true
        "#,
        nodes[0].url()
    );
    assert_one_budget(&store, 0..12);
    assert!(
        nodes
            .iter()
            .all(|node| node.command::<u32>(&["DBSIZE"]) > 0)
    );
}

#[test]
fn a_budget_outlives_a_sentinel_failover() {
    let master = Redis::start_on(free_port(), "repl-diskless-sync-delay 0");
    let replica = Redis::start_on(free_port(), &format!("replicaof 127.0.0.1 {}", master.port));
    eventually("replication", || {
        master
            .command::<String>(&["INFO", "replication"])
            .contains("state=online")
            .then_some(())
    });
    let sentinel = Redis::start_on(
        free_port(),
        &format!(
            r#"
            sentinel monitor main 127.0.0.1 {} 1
            sentinel down-after-milliseconds main 2000
            "#,
            master.port
        ),
    );
    let store = format!(
        r#"
        url = "{}"
        sentinel = "main"
        "#,
        sentinel.url()
    );
    let pair = assert_one_budget(&store, 0..1);
    eventually("the copy", || {
        (replica.command::<u32>(&["DBSIZE"]) == master.command::<u32>(&["DBSIZE"])).then_some(())
    });

    drop(master);
    eventually("the failover", || {
        (pair[0].0.get("/", &["user: new"]).status == 200).then_some(())
    });

    let store = format!(
        r#"
        url = "{}"
        sentinel = "main"
        timeout = "5s"
        "#,
        sentinel.url()
    );
    let (newcomer, _backend) = shared(&store, "");
    assert_eq!(newcomer.get("/", &["user: u0"]).status, 429);
}

#[test]
fn a_store_may_need_tls_and_a_password() {
    let (site, port) = (Site::new(), free_port());
    Ca::new(&site, "ca").issue(&site, "redis", |_| {});
    let [ca, cert, key] = ["ca.pem", "redis.pem", "redis.key"].map(|name| site.path(name));
    // The Valkey that `scripts/setup` installs is built without TLS.
    let _redis = Flavour::Redis.start(&format!(
        r#"
            requirepass hunter2
            tls-port {port}
            tls-cert-file {cert:?}
            tls-key-file {key:?}
            tls-auth-clients no
            "#
    ));
    let store = format!(
        r#"
        url = "rediss://127.0.0.1:{port}"
        password = "hunter2"
        ca = {ca:?}
        "#
    );
    let pair = assert_one_budget(&store, 0..1);

    assert!(!pair[0].0.output().contains("hunter2"));
}

#[test]
fn a_store_that_is_down_at_start_then_frozen_costs_no_5xx_and_a_flood_does_not_reach_it() {
    let port = free_port();
    let (gateway, _backend) = shared(
        &format!(
            r#"
            url = "redis://127.0.0.1:{port}"
            timeout = "500ms"
            "#
        ),
        "",
    );

    let await_state = |up: f64| {
        eventually("the store's state", || {
            assert_eq!(
                gateway
                    .get("/", &[&format!("user: {}", fastrand::u64(..))])
                    .status,
                200
            );
            (gateway.metric("store_up", &[]) == up).then_some(())
        })
    };

    await_state(0.0);
    let redis = Redis::start_on(port, "");
    await_state(1.0);
    redis.process.signal("STOP");
    await_state(0.0);
    redis.process.signal("CONT");
    await_state(1.0);

    let flood = || {
        (0..15)
            .filter(|_| gateway.get("/", &["user: flood"]).status == 200)
            .count()
    };
    assert_eq!(flood(), 10);

    redis.command::<()>(&["CONFIG", "RESETSTAT"]);
    assert_eq!(flood(), 0);
    assert!(
        !redis
            .command::<String>(&["INFO", "commandstats"])
            .contains("evalsha")
    );
}

#[test]
fn two_gateways_share_one_budget_and_outlast_their_store() {
    let redis = Redis::start();
    let config = format!(
        r#"
        [store.s]
        url = "{}"
        timeout = "2s"

        [limit.l]
        by = "header:user"
        rate = "25/h"
        store = "s"

        {OPEN}
        limits = "l"
        "#,
        redis.url()
    );
    let gateways = [Gateway::start(&config), Gateway::start(&config)];

    std::thread::scope(|scope| {
        for (gateway, _) in gateways.iter().cycle().take(6) {
            scope.spawn(|| {
                assert!((0..15).all(|_| matches!(gateway.get("/", &["user: a"]).status, 200 | 429)))
            });
        }
    });
    assert_eq!(
        gateways
            .iter()
            .map(|(_, backend)| backend.seen().len())
            .sum::<usize>(),
        25
    );

    let keys: Vec<String> = redis.command(&["KEYS", "portcullis:v1:limit:l:*"]);
    assert!(keys.len() == 1 && redis.command::<i64>(&["TTL", &keys[0]]) > 0);

    let (port, gateway) = (redis.port, &gateways[0].0);
    drop(redis);
    assert_eq!(gateway.get("/", &["user: b"]).status, 200);

    gateway.logged(|line| line["message"] == "store is down");
    let _redis = Redis::start_on(port, "");
    gateway.await_metric("store_up", &[], 1.0);
}

#[test]
fn without_its_store_a_limit_counts_locally_allows_or_denies() {
    let (_held, url) = refusing();
    for (choice, statuses) in [
        ("local", [200, 429]),
        ("allow", [200, 200]),
        ("deny", [503, 503]),
    ] {
        let (gateway, _backend) = shared(
            &format!("url = '{}'", url.replace("http", "redis")),
            &format!("on_store_error = '{choice}'"),
        );
        let all: Vec<_> = (0..11)
            .map(|_| gateway.get("/", &["user: a"]).status)
            .collect();
        assert_eq!(all[9..], statuses, "{choice}");
    }
}
