//! The order in which servers get requests.

use super::*;

#[test]
fn heavy_servers_take_turns() {
    let site = Site::new();
    let [a, b] = ["a", "b"].map(|name| Nginx::start(&site, "", &format!("return 200 {name};")));

    for (weights, expected) in [([100, 100], "abababab"), ([300, 100], "aabaaaba")] {
        let upstream = format!(
            r#"
            [upstream.api]
            servers = [
                {{ url = "http://{}", weight = {} }},
                {{ url = "http://{}", weight = {} }},
            ]

            {OPEN}
            "#,
            a.address, weights[0], b.address, weights[1]
        );
        assert_eq!(answerers(&site.start("", &upstream), 8), expected);
    }
}

#[test]
fn least_requests_avoids_a_busy_server_until_its_request_ends_in_any_way() {
    for version in ["1", "2"] {
        let (gateway, _nodes) = pair(version, "balance = 'least_requests'");
        let shares_evenly = || {
            await_in_flight(&gateway, 0.0);
            assert_eq!(answerers(&gateway, 4).matches('a').count(), 2);
        };

        let held = open(&gateway, "/hold/ab");
        assert_eq!(answerers(&gateway, 4), "bbbb");
        drop(held);
        shares_evenly();

        assert_eq!(gateway.send("POST /close", &[], "").status, 502);
        shares_evenly();
        assert_eq!(gateway.send("PUT /close", &[], "").status, 200);
        shares_evenly();
        Wire::open(&gateway, GET.replacen('/', "/cut", 1)).rest();
        shares_evenly();
    }
}

#[test]
fn check_and_explain_tell_of_the_choices_and_refuse_those_that_cannot_work() {
    let site = Site::new();
    let run = |keys: &str, command: &[&str]| {
        site.configure("", &config(&format!("servers = '{NOWHERE}'\n{keys}")));
        site.cli(command)
    };

    for command in [&["check"][..], &["explain", "GET", "/"]] {
        let (status, output) = run(
            "balance = 'least_requests'\nretry_timeouts = 'safe'",
            command,
        );
        assert_eq!(status, 0, "{output}");
        assert!(output.contains("fewest requests in flight"), "{output}");
        assert!(output.contains("a safe request that times out"), "{output}");
    }

    for (keys, expected) in [
        (
            "balance = 'least_requests'\nhash = 'ip'",
            "keep one of them",
        ),
        ("retry_timeouts = 'safe'\nretries = 0", "`retries` is 0"),
        ("balance = 'least_conn'", "least_requests"),
        ("retry_timeouts = true", "retry_timeouts"),
    ] {
        let (status, output) = run(keys, &["check"]);
        assert!(status != 0 && output.contains(expected), "{output}");
    }
}
