//! Windows, tiers, costs and concurrency.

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
