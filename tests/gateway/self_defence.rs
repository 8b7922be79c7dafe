//! The gateway's deadlines, and its caps on requests, connections and file descriptors.

use std::time::Duration;

use crate::harness::*;

#[test]
fn a_dead_backend_is_502_and_a_slow_one_504() {
    let ((_held, dead), slow) = (refusing(), Puppet::new());
    let garbled = Puppet::new().play(|mut wire| {
        wire.head();
        wire.send("not http\r\n\r\n");
    });

    for (url, timeout, status, code, reason) in [
        (dead, "30s", 502, "bad_gateway", "upstream_unreachable"),
        (garbled, "30s", 502, "bad_gateway", "upstream_failed"),
        (
            slow.url(),
            "200ms",
            504,
            "gateway_timeout",
            "upstream_timeout",
        ),
    ] {
        let config = format!(
            r#"
            {OPEN}
            timeout = "{timeout}"
            "#
        );
        let gateway = Site::new().start(&url, &config);

        let reply = gateway.get("/", &[]);
        assert_eq!(
            (reply.status, reply.json()["error"]["code"].as_str()),
            (status, Some(code))
        );
        assert_eq!(gateway.reason(&reply), reason);
        assert!(!reply.text().contains("127.0.0.1"));
    }
}

#[test]
fn a_trickled_head_meets_its_deadline_and_idle_connections_close() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [server]
        head_timeout = "300ms"
        idle_timeout = "1s"

        {OPEN}
        "#
    ));

    let mut idle = Wire::open(&gateway, GET);
    assert_eq!(idle.reply().status, 200);

    let mut slow = Wire::open(&gateway, "GET / HTTP/1.1\r\nHost: a\r\nSlow: ");
    for _ in 0..15 {
        std::thread::sleep(Duration::from_millis(100));
        slow.send("x");
    }
    assert_eq!(slow.send("\r\n\r\n").reply().status, 408);
    assert_eq!(idle.rest(), "");

    Wire::open(
        &gateway,
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
    )
    .rest();
}

#[test]
fn requests_and_connections_over_their_caps_get_503_until_there_is_room() {
    for cap in ["max_requests", "max_connections"] {
        let (gateway, puppet) = Puppet::behind(&format!(
            r#"
            [server]
            {cap} = 1
            "#
        ));

        let (mut client, mut backend, _) = puppet.relay(&gateway, GET);
        let refused = gateway.get("/", &[]);
        assert_eq!(
            (refused.status, gateway.reason(&refused).as_str()),
            (503, "overloaded"),
            "{cap}"
        );

        backend.send(OK);
        assert_eq!(client.reply().status, 200);

        drop((client, backend));
        puppet.play(|mut wire| {
            wire.head();
            wire.send(OK);
        });
        eventually("room", || {
            (gateway.get("/", &[]).status == 200).then_some(())
        });
    }
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let (site, backend) = (Site::new(), Backend::start());
    let config = format!(
        r#"
        [server]
        threads = 1

        {OPEN}
        "#
    );
    site.configure(&backend.url, &config);
    let gateway = site.launch(&mut site.capped(&["-n 64"], "run"));

    let crowd: Vec<_> = (0..90).map(|_| Wire::open(&gateway, "")).collect();
    let descriptors = format!("/proc/{}/fd", gateway.process.0.id());
    eventually("exhaustion", || {
        (std::fs::read_dir(&descriptors).unwrap().count() >= 64).then_some(())
    });
    drop(crowd);
    eventually("recovery", || {
        (gateway.get("/", &[]).status == 200).then_some(())
    });
}
