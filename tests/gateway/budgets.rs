//! Windows, tiers, costs and concurrency; and limits shared through each arrangement of Redis.

use std::io::Write;

use serde_json::json;

use crate::harness::*;

#[test]
fn tiers_costs_exemptions_and_shadow_limits_mean_what_they_say() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        {JWT_AUTH}

        [limit.user]
        by = "principal"
        rate = "2/h"
        algorithm = "sliding_window"
        tier = "claim:plan"
        tiers = {{ pro = {{ rate = "6/h" }} }}
        exempt_principals = "users:root"

        [limit.trial]
        by = "ip"
        rate = "1/h"
        shadow = true

        [[route]]
        match = "/"
        auth = "users"
        limits = ["user", "trial"]
        cost = 1
        limit_headers = {{ style = "both", reset = "unix" }}

        [[route]]
        match = "/dear"
        auth = "users"
        limits = "user"
        cost = 2
        "#
    ));

    let get = |path: &str, sub: &str, plan: &str| {
        gateway.get(path, &[&bearer(json!({ "sub": sub, "plan": plan }))])
    };
    let admitted = |path, sub, plan| {
        (0..8)
            .filter(|_| get(path, sub, plan).status == 200)
            .count()
    };
    assert_eq!(
        [
            admitted("/", "a", "free"),
            admitted("/", "b", "pro"),
            admitted("/dear", "c", "pro"),
            admitted("/", "c", "pro"),
            admitted("/", "root", "")
        ],
        [2, 6, 3, 0, 8]
    );

    let refused = get("/", "a", "free");
    assert_eq!(
        [
            "ratelimit-policy",
            "x-ratelimit-limit",
            "x-ratelimit-remaining"
        ]
        .map(|name| refused.header(name).unwrap()),
        [r#""user";q=2;w=3600"#, "2", "0"]
    );
    assert!(
        refused
            .header("x-ratelimit-reset")
            .unwrap()
            .parse::<u64>()
            .unwrap()
            > now() + 3600
    );
    assert_eq!(
        gateway.metric("rate_limited_total", &["trial", "shadow"]),
        32.0
    );
}

#[test]
fn retry_after_outlasts_every_limit_on_the_route() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [limit.a]
        by = "ip"
        rate = "1/min"

        [limit.b]
        by = "header:k"
        rate = "1/h"

        {OPEN}
        limits = ["a", "b"]
        "#
    ));

    assert_eq!(
        gateway.get("/", &[]).header("ratelimit").unwrap(),
        r#""a";r=0;t=60, "b";r=0;t=3600"#
    );
    assert!(
        gateway
            .get("/", &[])
            .header("retry-after")
            .unwrap()
            .parse::<u32>()
            .unwrap()
            > 3500
    );
}

#[test]
fn a_concurrency_slot_is_freed_when_its_client_leaves() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [limit.one]
        by = "ip"
        concurrent = 1

        {OPEN}
        limits = "one"
        "#
    ));

    let mut slow = connect(&gateway.addresses[0]);
    slow.get_mut()
        .write_all(
            b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n",
        )
        .unwrap();
    assert_eq!(
        [
            read_reply(&mut slow, false).status,
            gateway.get("/", &[]).status
        ],
        [100, 429]
    );

    drop(slow);
    eventually("the slot", || {
        (gateway.get("/", &[]).status == 200).then_some(())
    });
}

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
fn buckets_count_the_true_client_and_say_how_long_to_wait() {
    let limit = format!(
        r#"
        [limit.ip]
        by = "ip"
        rate = "1/h"
        burst = 2

        [defaults]
        limits = "ip"

        {OPEN}
        "#
    );
    let (direct, backend) = Gateway::start(&limit);

    let from = |gateway: &Gateway, addresses: &str| {
        gateway.get("/", &[&format!("X-Forwarded-For: {addresses}")])
    };
    let replies = ["192.0.2.1", "192.0.2.2", "192.0.2.3"].map(|address| from(&direct, address));
    assert_eq!(backend.header("x-forwarded-for").unwrap(), "127.0.0.1");
    assert_eq!(
        replies[0].header("ratelimit-policy").unwrap(),
        r#""ip";q=1;w=3600"#
    );
    assert_eq!(
        replies[0].header("ratelimit").unwrap(),
        r#""ip";r=1;t=3600"#
    );

    let wait: u64 = replies[2].header("retry-after").unwrap().parse().unwrap();
    let id = replies[2].header("x-request-id");
    let error = json!({
        "code": "rate_limited",
        "message": "Too many requests",
        "details": { "retry_after_seconds": wait },
        "request_id": id,
    });
    assert!((3500..=3600).contains(&wait));
    assert_eq!(
        (replies[2].status, replies[2].json()),
        (429, json!({ "error": error }))
    );

    let (behind, backend) = Gateway::start(&format!(
        r#"
        [server]
        trusted_proxies = "127.0.0.1"

        {limit}
        "#
    ));

    for addresses in [
        "192.0.2.1, 198.51.100.7",
        "192.0.2.1\r\nX-Forwarded-For: 198.51.100.7, 127.0.0.1",
    ] {
        assert_eq!(from(&behind, addresses).status, 200);
        assert_eq!(backend.header("x-forwarded-for").unwrap(), "198.51.100.7");
    }

    assert_eq!(
        ["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:1::1"]
            .map(|address| from(&behind, address).status),
        [200, 200, 429, 200]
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
fn retry_after_is_rounded_up_and_waiting_that_long_succeeds() {
    for (period, seconds) in [("200ms", 1), ("1200ms", 2)] {
        let (gateway, _backend) = Gateway::start(&format!(
            r#"
            [limit.ip]
            by = "ip"
            rate = "1/{period}"

            {OPEN}
            limits = "ip"
            "#
        ));

        // On its simulated clock, the second request comes at the very same time as the first.
        gateway.site.write(
            "t.toml",
            format!(
                r#"
                [[test]]
                name = ""
                request = "GET /"
                repeat = 2
                expect = {{ headers = {{ Retry-After = "{seconds}" }} }}
                "#
            ),
        );
        succeed(&mut gateway.site.command(&["test", "t.toml"]));
        let wait = eventually("a 429", || gateway.get("/", &[]).header("retry-after"));
        std::thread::sleep(std::time::Duration::from_secs(wait.parse().unwrap()));

        assert_eq!(gateway.get("/", &[]).status, 200);
    }
}

#[test]
fn a_named_limit_is_one_bucket_on_two_routes_unless_it_counts_by_route() {
    let redis = Redis::start();
    for (settings, statuses) in [
        ("by = 'ip'", [200, 429]),
        (
            r#"
            by = "ip"
            store = "s"
            "#,
            [200, 429],
        ),
        ("by = ['ip', 'route']", [200, 200]),
    ] {
        let (gateway, _backend) = Gateway::start(&format!(
            r#"
            [[route]]
            match = "/a"

            [[route]]
            match = "/b"

            [defaults]
            auth = "none"
            limits = "l"

            [store.s]
            url = "{}"
            timeout = "5s"

            [limit.l]
            rate = "1/h"
            on_store_error = "deny"
            {settings}
            "#,
            redis.url()
        ));

        assert_eq!(
            ["/a", "/b"].map(|path| gateway.get(path, &[]).status),
            statuses,
            "{settings}"
        );
    }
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

#[test]
fn addresses_can_be_exempt_or_grouped_by_a_wider_prefix() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [server]
        trusted_proxies = "127.0.0.1"

        [limit.l]
        by = "ip"
        rate = "1/h"
        ipv6_prefix = 48
        exempt_ips = "192.0.2.0/24"

        {OPEN}
        limits = "l"
        "#
    ));

    let from = |address| {
        gateway
            .get("/", &[&format!("X-Forwarded-For: {address}")])
            .status
    };
    let addresses = [
        "192.0.2.1",
        "::ffff:192.0.2.1",
        "192.0.2.1:80",
        "2001:db8:0:1::1",
        "[2001:db8:0:2::1]:80",
        "2001:db8:1::1",
    ];

    assert_eq!(addresses.map(from), [200, 200, 200, 200, 429, 200]);
}
