//! Faults under load. Throughout each, the healthy route serves and nobody gets in without a right.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use serde_json::json;

use crate::harness::*;

/// `/healthy` needs nothing but a token and the backend.
fn configure(site: &Site, backend: &Backend, config: &str) {
    let config = format!(
        r#"
        {config}

        [log]
        access = false

        {JWT_AUTH}

        [[route]]
        match = "/healthy"
        auth = "users"
        "#
    );
    site.configure(&backend.url, &config);
}

fn start(config: &str) -> (Gateway, Backend) {
    let (site, backend) = (Site::new(), Backend::start());
    configure(&site, &backend, config);
    (site.launch(&mut site.command(&["run"])), backend)
}

/// Runs `fault` while other threads send to `/healthy` and call `probe`, over and over. `fault` is
/// handed a way to wait until they have all had several more turns.
fn under_load(gateway: &Gateway, probe: impl Fn() + Sync, fault: impl FnOnce(&dyn Fn())) {
    let login = bearer(json!({ "sub": "ann", "exp": 4_000_000_000u64 }));
    let healthy = || {
        assert_eq!(
            [&*login, &login[..login.len() - 4]]
                .map(|line| gateway.get("/healthy", &[line]).status),
            [200, 401]
        )
    };
    let (jobs, done): ([&(dyn Fn() + Sync); 5], _) = (
        [&healthy, &healthy, &probe, &probe, &probe],
        AtomicBool::new(false),
    );
    let turns = [(); 5].map(|()| AtomicUsize::new(0));

    std::thread::scope(|scope| {
        for (job, turns) in jobs.into_iter().zip(&turns) {
            let done = &done;
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    job();
                    turns.fetch_add(1, Relaxed);
                    std::thread::sleep(std::time::Duration::from_millis(5));
                }
            });
        }
        let several_turns = || {
            turns.iter().for_each(|turns| turns.store(0, Relaxed));
            eventually("the load", || {
                turns
                    .iter()
                    .all(|turns| turns.load(Relaxed) >= 5)
                    .then_some(())
            });
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            several_turns();
            let before = gateway.memory("RssAnon");
            fault(&several_turns);
            eventually("the memory to return", || {
                (gateway.memory("RssAnon") < before + (8 << 10)).then_some(())
            });
        }));
        done.store(true, Relaxed);
        outcome.unwrap();
    });

    eventually("every request to end", || {
        (gateway.metric("connections", &[]) + gateway.metric("requests_in_flight", &[]) == 0.0)
            .then_some(())
    });
}

#[test]
fn a_backend_that_hangs_babbles_or_stops_halfway() {
    static MODE: AtomicUsize = AtomicUsize::new(0);
    let url = Puppet::new().play(|mut wire| {
        wire.until("\r\n\r\n");
        match MODE.load(Relaxed) {
            0 => drop(wire.send(OK)),
            1 => drop(wire.rest()),
            2 => drop(wire.send((0..2000).map(|_| fastrand::u8(..)).collect::<Vec<_>>())),
            3 => drop(wire.send(format!("{CHUNKED}4\r\nha"))),
            _ => drop(wire.send("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nha")),
        }
    });
    let (gateway, _backend) = start(&format!(
        r#"
        [upstream.sick]
        servers = "{url}"
        timeout = "200ms"

        [[route]]
        match = "/"
        auth = "none"
        upstream = "sick"
        "#
    ));

    let probe = || {
        let seen = Wire::open(
            &gateway,
            "GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n",
        )
        .rest();
        let refused = ["bad_gateway", "gateway_timeout"]
            .iter()
            .any(|code| seen.contains(code));
        assert!(
            refused || seen.ends_with("\r\n\r\nok") || seen.trim_end().ends_with("ha"),
            "{seen}"
        );
    };
    under_load(&gateway, probe, |several_turns| {
        for mode in [1, 2, 3, 4, 0] {
            MODE.store(mode, Relaxed);
            several_turns();
        }
    });
    eventually("recovery", || {
        (gateway.get("/", &[]).status == 200).then_some(())
    });
}

#[test]
fn a_backend_that_is_killed() {
    // Two more gateways stand in for backends, as they are processes that can be killed.
    let [(doomed, _a), (spare, _b)] = [(); 2].map(|()| Gateway::start(OPEN));
    let (gateway, _backend) = start(&format!(
        r#"
        [upstream.pair]
        servers = ["http://{}", "http://{}"]

        [[route]]
        match = "/"
        auth = "none"
        upstream = "pair"
        "#,
        doomed.addresses[0], spare.addresses[0]
    ));

    under_load(
        &gateway,
        || assert_eq!(gateway.get("/", &[]).text(), "ok"),
        |several_turns| {
            drop(doomed);
            several_turns();
        },
    );
    assert_eq!(
        gateway.metric("upstream_servers", &["pair", "ejected"]),
        1.0
    );
}

#[test]
fn a_key_set_server_that_goes_down() {
    let [signer, stranger] = [(); 2].map(|()| Signer::new("RS256"));
    let set = json!({ "keys": [signer.jwk(json!({ "kid": "a" }))] });
    let provider = Backend::answering(move |_| respond(200, &[], &set));
    let (gateway, _backend) = start(&format!(
        r#"
        [auth.sso]
        type = "jwt"
        algorithms = "RS256"
        jwks_url = "{}"
        jwks = {{ refresh = "100ms", cooldown = "50ms" }}

        [[route]]
        match = "/"
        auth = "sso"
        "#,
        provider.url
    ));

    let probe = || {
        let tokens = [(&signer, "a"), (&stranger, "a"), (&stranger, "b")]
            .map(|(signer, kid)| signer.jwt_by(Some(kid), json!({ "sub": fastrand::u32(..) })));
        assert_eq!(
            tokens.map(|token| gateway
                .get("/", &[&format!("Authorization: Bearer {token}")])
                .status),
            [200, 401, 401]
        );
    };
    under_load(&gateway, probe, |several_turns| {
        drop(provider);
        gateway.await_metric("key_set_up", &[], 0.0);
        several_turns();
    });
}

#[test]
fn a_redis_that_freezes_and_thaws() {
    let redis = Redis::start();
    redis.command::<()>(&["SET", "gone", "1"]);
    let (gateway, _backend) = start(&format!(
        r#"
        {}
        revocation = {{ store = "s", token = "{{sub}}" }}

        [store.s]
        url = "{}"

        [limit.l]
        by = "ip"
        rate = "9999/s"
        store = "s"

        [defaults]
        limits = "l"

        [[route]]
        match = "/"
        auth = "checked"
        "#,
        JWT_AUTH.replace("users", "checked"),
        redis.url()
    ));

    let status = |name: &str| gateway.get("/", &[&bearer(json!({ "sub": name }))]).status;
    under_load(
        &gateway,
        || assert!(matches!(status("gone"), 401 | 503)),
        |several_turns| {
            redis.process.signal("STOP");
            several_turns();
            assert_eq!(status("ann"), 503);
            redis.process.signal("CONT");
            eventually("recovery", || (status("ann") == 200).then_some(()));
        },
    );
}

#[test]
fn a_log_disk_that_is_full() {
    let (site, backend) = (Site::new(), Backend::start());
    configure(&site, &backend, OPEN);
    let config = site.read("gateway.toml");
    site.write(
        "gateway.toml",
        config.replace(
            "access = false",
            r#"
            access = false
            audit = "/dev/full"
            "#,
        ),
    );
    let gateway = site.launch(&mut site.command(&["run"]));

    under_load(
        &gateway,
        || assert_eq!(gateway.send("POST /", &[], "x").status, 200),
        |several_turns| {
            assert_eq!(
                gateway.logged(|line| line["message"] == "log is down")["name"],
                "audit"
            );
            several_turns();
        },
    );

    gateway.process.signal("TERM");
    eventually("the loss to be told", || {
        gateway
            .output()
            .contains("lines could not be written to the audit log")
            .then_some(())
    });
}

#[test]
fn a_clock_that_steps_forward_and_back() {
    let (site, backend) = (Site::new(), Backend::start());
    let step = |offset| site.set_clock(offset);
    step("+0");
    let config = format!(
        r#"
        {}
        single_use = true

        [limit.l]
        by = "ip"
        rate = "1/h"

        [[route]]
        match = "/"
        auth = "once"

        [[route]]
        match = "/limited"
        auth = "none"
        limits = "l"
        "#,
        JWT_AUTH.replace("users", "once")
    );
    configure(&site, &backend, &config);

    let gateway = site.launch_on_set_clock();

    let login = |seconds: u64| bearer(json!({ "sub": "ann", "exp": now() + seconds }));
    let (used, cached) = (login(600), login(601));
    assert_eq!(
        [
            gateway.get("/", &[&used]),
            gateway.get("/healthy", &[&cached]),
            gateway.get("/limited", &[])
        ]
        .map(|reply| reply.status),
        [200; 3]
    );

    let probe = || {
        assert_eq!(
            [
                gateway.get("/limited", &[]).status,
                gateway.get("/", &[&used]).status
            ],
            [429, 401]
        )
    };
    under_load(&gateway, probe, |several_turns| {
        step("+2d");
        assert_eq!(
            gateway.reason(&gateway.get("/healthy", &[&cached])),
            "expired"
        );
        // This use clears away the record of the first token, which has expired.
        assert_eq!(gateway.get("/", &[&login(999_999)]).status, 200);
        for offset in ["+2d", "-2d", "+0"] {
            step(offset);
            several_turns();
        }
        assert_eq!(gateway.get("/", &[&login(700)]).status, 200);
    });
}

#[test]
fn thousands_of_slow_clients() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
    let (gateway, backend) = start(&format!(
        r#"
        [server]
        head_timeout = "3s"
        body_timeout = "3s"

        {OPEN}
        validate.body = {{}}
        "#
    ));

    under_load(
        &gateway,
        || (),
        |several_turns| {
            let starts = [
                "GET / HTTP/1.1\r\nHost: a\r\nSlow: ",
                "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n",
            ];
            let slow: Vec<_> = (0..3000)
                .map(|index| {
                    Wire::open(
                        &gateway,
                        format!("{}{}", starts[index % 2], "x".repeat(3000)),
                    )
                })
                .collect();
            several_turns();
            assert!(
                slow.into_iter()
                    .all(|mut client| client.reply().status == 408)
            );
        },
    );

    assert!(
        backend
            .seen()
            .iter()
            .all(|request| request.uri() == "/healthy")
    );
}
