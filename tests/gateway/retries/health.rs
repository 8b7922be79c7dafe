//! What counts against a server, and how it comes back.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::*;

#[test]
fn a_hung_server_gets_one_trial_at_a_time_and_comes_back_by_answering_it() {
    for version in ["1", "2"] {
        let (gateway, [a, _b]) = pair(version, "eject_after = 1\neject_for = '50ms'");
        let hasty = r#"
            [[route]]
            match = "/hasty"
            auth = "none"
            timeout = "1s"
        "#;
        let config = gateway.site.read("gateway.toml") + &unindent(hasty);
        gateway.site.write("gateway.toml", config);
        assert!(gateway.reload());

        a.process.signal("STOP");
        assert_eq!(gateway.get("/hasty", &[]).status, 504);
        a.process.signal("CONT");
        eventually("the rest to end", || {
            (ejected(&gateway) == 0.0).then_some(())
        });

        // Each round's trial is given up by its client, so the next round has another.
        for round in 1..=2 {
            let clients = [(); 8].map(|()| open(&gateway, "/hold/a"));
            assert_eq!(arrivals(&gateway, "a GET /hold").len(), round);
            assert_eq!(
                (answerers(&gateway, 4), ejected(&gateway)),
                ("bbbb".into(), 1.0)
            );

            drop(clients);
            await_in_flight(&gateway, 0.0);
        }

        assert_eq!(answerers(&gateway, 2).matches('a').count(), 1);
        let _clients = [(); 8].map(|()| open(&gateway, "/hold/a?back"));
        assert_eq!(arrivals(&gateway, "a GET /hold/a?back").len(), 4);
    }
}

#[test]
fn a_cancel_is_no_failure_and_a_cut_response_is_counted() {
    for version in ["1", "2"] {
        let (gateway, _nodes) = pair(version, "eject_after = 1\neject_for = '1h'");

        drop([(); 4].map(|()| open(&gateway, "/hold/ab")));
        await_in_flight(&gateway, 0.0);
        assert_eq!(gateway.metric("upstream_errors_total", &[]), 0.0);

        Wire::open(&gateway, GET.replacen('/', "/cut", 1)).rest();
        assert_eq!(
            (errors(&gateway, "cut_short"), ejected(&gateway)),
            (1.0, 0.0)
        );
        assert_eq!(gateway.metric("upstream_failures_total", &[]), 0.0);
    }
}

#[test]
fn a_gateway_that_is_out_of_descriptors_blames_no_server() {
    let site = Site::new();
    let nginx = Nginx::start(&site, "", "keepalive_timeout 0; return 200;");
    let upstreams = format!(
        r#"
        servers = "http://{0}"
        eject_after = 1
        eject_for = "1h"

        [upstream.watched]
        servers = "http://{0}"
        health = {{ path = "/", interval = "5ms", timeout = "30s", fall = 1 }}

        [[route]]
        match = "/watched"
        auth = "none"
        upstream = "watched"
        "#,
        nginx.address
    );
    let gateway = site.start("", &config(&upstreams));
    let limit_descriptors = |current| {
        let maximum = getrlimit(Resource::Nofile).maximum;
        let process = Pid::from_child(&gateway.process.0);
        prlimit(Some(process), Resource::Nofile, Rlimit { current, maximum }).unwrap()
    };

    let mut client = Wire::open(&gateway, GET);
    assert_eq!(client.reply().status, 200);
    eventually("a health check to find no descriptor", || {
        let usual = limit_descriptors(Some(0));
        for _ in 0..20 {
            assert_eq!(client.send(GET).reply().status, 502);
        }

        limit_descriptors(usual.current);
        (gateway.metric("upstream_errors_total", &["watched", "local"]) > 0.0).then_some(())
    });

    assert!(gateway.metric("upstream_errors_total", &["api", "local"]) > 0.0);
    assert_eq!(gateway.metric("upstream_servers", &["healthy"]), 2.0);
    let log = gateway.output();
    assert!(!log.contains("server is down") && !log.contains("server ejected"));
}
