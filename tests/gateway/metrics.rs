//! What Prometheus sees, and the files under deploy/.

use std::collections::BTreeSet;
use std::fs::{File, read_to_string};
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::process::{Command, Stdio};

use rustix::process::{Resource, getrlimit, setrlimit};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::harness::*;

fn deployed(name: &str) -> String {
    read_to_string(repo("deploy").join(name)).unwrap()
}

#[test]
fn prometheus_scrapes_clean_metrics_that_the_alerts_and_the_dashboard_name() {
    let (site, backend, redis) = (Site::new(), Backend::start(), Redis::start());
    site.certify();
    let config = format!(
        r#"
        [server]
        state_dir = "state"

        {PLAIN}

        {TLS}
        acme = {{ domains = "a.test", agree_to_terms = true, directory = "{NOWHERE}" }}

        {JWT_AUTH}

        {}

        [auth.issuer]
        type = "jwt"
        algorithms = "RS256"
        issuer = "i"
        audience = "a"
        jwks_url = "{}/jwks"
        account = {{ url = "{NOWHERE}/{{sub}}" }}

        [tracing]
        endpoint = "{NOWHERE}"
        sample = 0

        [limit.monthly]
        by = "ip"
        quota = "100/month"

        [limit.two]
        by = "ip"
        rate = "2/hour"
        store = "shared"

        [[route]]
        match = "/private"
        auth = ["users", "issuer"]

        {OPEN}
        limits = "two"
        "#,
        redis.as_store(),
        backend.url
    );
    let gateway = site.start(&backend.url, &config);

    assert_eq!(
        ["/", "/", "/", "/private"].map(|path| gateway.get(path, &[]).status),
        [200, 200, 429, 401]
    );

    let counts = [
        ("requests_total", 4.0),
        ("request_duration_seconds_count", 4.0),
        ("upstream_duration_seconds_count", 2.0),
        ("rate_limited_total", 1.0),
        ("auth_total", 1.0),
        ("store_up", 1.0),
        ("requests_in_flight", 0.0),
        ("connections", 0.0),
    ];
    for (name, count) in counts {
        gateway.await_metric(name, &[], count);
    }

    let text = gateway.admin("/metrics").text();
    site.write("metrics", &text);

    assert_eq!(
        succeed(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(File::open(site.path("metrics")).unwrap())
        ),
        ""
    );

    let used = deployed("alerts.yaml") + &deployed("dashboard.json");
    for name in regex::Regex::new(r"(portcullis|process)_\w+")
        .unwrap()
        .find_iter(&used)
    {
        assert!(
            text.lines()
                .any(|line| line.split(['{', ' ']).next() == Some(name.as_str())),
            "{}",
            name.as_str()
        );
    }

    site.write("alerts.yaml", deployed("alerts.yaml"));
    site.write(
        "prometheus.yml",
        deployed("prometheus.yaml")
            .replace("gateway:9480", &gateway.admin)
            .replace("15s", "1s"),
    );
    let port = free_port();
    let address = format!("127.0.0.1:{port}");
    let mut command = Command::new("prometheus");
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address",
        &address,
    ]);
    let _prometheus = Process::start(command.current_dir(site.path("")).stderr(Stdio::null()));
    await_port("Prometheus", port);

    let query = |query: &str| {
        site.curl(&[
            "--data-urlencode",
            &format!("query={query}"),
            &format!("http://{address}/api/v1/query"),
        ])
    };
    eventually("a scrape", || {
        let reply = query("sum(portcullis_requests_total)");
        (reply.status == 200 && reply.json()["data"]["result"][0]["value"][1] == "4").then_some(())
    });

    let dashboard: Value = serde_json::from_str(&deployed("dashboard.json")).unwrap();

    for panel in dashboard["panels"].as_array().unwrap() {
        let reply = query(
            &panel["targets"][0]["expr"]
                .as_str()
                .unwrap()
                .replace("$__rate_interval", "1m"),
        );
        assert_eq!(reply.json()["status"], "success", "{panel}");
    }
}

/// Each selector of a counter in the alerts: its name, and the labels that it asks for by value.
fn counters_in_alerts() -> BTreeSet<(String, Vec<String>)> {
    let selector = regex::Regex::new(r"portcullis_(\w+_total)(?:\{(.*?)\})?").unwrap();
    let alerts = deployed("alerts.yaml");
    let counters = selector.captures_iter(&alerts).map(|found| {
        let labels = found.get(2).map_or("", |labels| labels.as_str()).split(',');
        let labels = labels.map(|label| label.trim().replace("=~\"5..\"", "=\"502\""));
        (found[1].into(), labels.collect())
    });
    counters.collect()
}

#[test]
fn every_counter_that_an_alert_reads_starts_at_zero_after_a_reload_too() {
    let (site, redis) = (Site::new(), Redis::start());
    let sections = |name: &str| {
        format!(
            r#"
            [store.{name}]
            url = "{}"

            [upstream.{name}]
            servers = "{NOWHERE}"
            max_requests = 1

            [auth.{name}]
            type = "forward"
            url = "{NOWHERE}"

            [[route]]
            name = "{name}"
            match = "/{name}"
            auth = "{name}"
            upstream = "{name}"
            "#,
            redis.url()
        )
    };
    let gateway = site.start(NOWHERE, &sections("first"));
    site.configure(NOWHERE, &(sections("first") + &sections("later")));
    assert!(gateway.reload());

    let text = gateway.admin("/metrics").text();
    let counters = counters_in_alerts();
    assert!(counters.len() >= 9, "{counters:?}");

    for (name, labels) in counters {
        let series = Vec::from_iter(text.lines().filter(|line| {
            line.split(['{', ' ']).next() == Some(&format!("portcullis_{name}"))
                && labels.iter().all(|label| line.contains(label))
        }));
        let are_zero = series.iter().all(|line| line.ends_with(" 0"));
        assert!(
            !series.is_empty() && are_zero,
            "{name} {labels:?}: {series:?}"
        );

        for line in series.iter().filter(|line| line.contains("first")) {
            assert!(series.contains(&&*line.replace("first", "later")), "{line}");
        }
    }
}

#[test]
fn the_process_family_agrees_with_the_kernel() {
    let (gateway, _backend) = Gateway::start(OPEN);
    let value = |name: &str| -> f64 {
        let (text, start) = (gateway.admin("/metrics").text(), format!("process_{name} "));
        let line = text.lines().find_map(|line| line.strip_prefix(&start));
        line.expect(name).parse().unwrap()
    };

    assert!((value("start_time_seconds") - now() as f64).abs() < 60.0);
    assert!((4.0..value("max_fds")).contains(&value("open_fds")));
    assert!(value("threads") >= 2.0);

    let resident = value("resident_memory_bytes");
    assert!((0.5..2.0).contains(&(resident / 1024.0 / gateway.memory("VmRSS") as f64)));
    assert!(resident < value("virtual_memory_bytes"));
    eventually("a part of a second", || {
        (value("cpu_seconds_total").fract() > 0.0).then_some(())
    });
}

/// A client of the admin listener that sends `bytes`, and takes in as little as it can.
fn linger(gateway: &Gateway, from: [u8; 4], bytes: &str) -> TcpStream {
    let admin: SocketAddr = gateway.admin.parse().unwrap();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(1).unwrap();
    socket.set_tcp_mss(256).unwrap();
    socket.bind(&SocketAddr::from((from, 0)).into()).unwrap();
    socket.connect(&admin.into()).unwrap();

    let mut stream = TcpStream::from(socket);
    stream.write_all(bytes.as_bytes()).unwrap();
    stream
}

#[test]
fn idle_and_slow_clients_make_way_for_probes_and_scrapes() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).unwrap();

    // Long names make the metrics longer than a socket holds.
    let padding = "x".repeat(200);
    let routes = (0..100)
        .map(|n| format!("[[route]]\nname = '{padding}{n}'\nmatch = '/{n}'\nauth = 'none'\n"));
    let (gateway, _backend) = Gateway::start(&routes.collect::<String>());
    for n in 0..100 {
        gateway.get(&format!("/{n}"), &[]);
    }

    let mut unhurried = connect(&gateway.admin);
    for (count, bytes, places) in [
        (600, "", 512),
        (600, "GET /healthz HTTP/1.1\r\nHo", 512),
        (80, "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n", 64),
    ] {
        let crowd = Vec::from_iter((0..count).map(|_| linger(&gateway, [127, 0, 0, 2], bytes)));
        for path in ["/healthz", "/readyz", "/metrics"] {
            assert_eq!(gateway.admin(path).status, 200, "{path} after {bytes:?}");
        }

        // They were reset to make way, where the deadline would have closed them.
        let mut evicted = 0;
        eventually("the crowd to be cut down", || {
            let errors = crowd.iter().filter_map(|one| one.take_error().unwrap());
            evicted += errors.count();
            (count - evicted <= places).then_some(())
        });
    }

    // The oldest of all has kept its place, since its address has no other.
    let request = b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n";
    unhurried.get_mut().write_all(request).unwrap();
    assert_eq!(read_reply(&mut unhurried, false).status, 200);
}

#[test]
fn random_hosts_paths_and_methods_add_no_series() {
    let (gateway, _backend) = Gateway::start(
        r#"
        [log]
        access = false

        [[route]]
        match = "/known/{id}"
        auth = "none"
        "#,
    );

    let series_after = |rounds: std::ops::Range<u32>| {
        for round in rounds.clone() {
            let folder = ["known", "unknown"][round as usize % 2];
            gateway.send(
                &format!("M{round} /{folder}/{round}"),
                &[&format!("Host: h{round}.test")],
                "",
            );
        }
        gateway.await_metric("requests_total", &[], f64::from(rounds.end));
        gateway.admin("/metrics").text().lines().count()
    };

    assert_eq!(series_after(0..10), series_after(10..1010));
}

#[test]
fn traceparent_passes_and_is_logged_without_secrets() {
    let (gateway, backend) = Gateway::start(OPEN);

    let parent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    gateway.get(
        "/a?key=hunter2",
        &[
            &format!("traceparent: {parent}"),
            "Cookie: id=hunter2",
            "Authorization: Bearer hunter2",
        ],
    );
    assert_eq!(backend.header("traceparent").unwrap(), parent);

    let line = gateway.logged(|line| line["channel"] == "api");
    assert_eq!(
        [&line["trace_id"], &line["path"], &line["ip"]],
        [&parent[3..35], "/a", "127.0.0.1"]
    );
    assert!(!gateway.output().contains("hunter2"));
}

#[test]
fn the_alert_rules_pass_their_tests() {
    succeed(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(repo("deploy/alerts.test.yaml")),
    );
}

#[test]
fn the_container_config_serves() {
    let (site, backend, redis) = (Site::new(), Backend::start(), Redis::start());
    let config = deployed("gateway.toml")
        .replace("0.0.0.0:9480", "127.0.0.1:0")
        .replace("0.0.0.0:8080", "127.0.0.1:0");
    site.write("gateway.toml", config);
    let environment = [
        ("BACKEND_URL", &*backend.url),
        ("REDIS_URL", &redis.url()),
        ("JWT_SECRET", SECRET),
    ];
    let gateway = site.launch(site.command(&["run"]).envs(environment));

    assert_eq!(
        ["/health", "/a"].map(|path| gateway.get(path, &[]).status),
        [200, 401]
    );

    let token = jwt(json!({ "sub": "ann", "iss": "https://id.example.com", "aud": "api" }));
    assert_eq!(
        gateway
            .get("/a", &[&format!("Authorization: Bearer {token}")])
            .text(),
        "ok"
    );
}

#[test]
fn the_deb_holds_a_binary_that_serves_and_a_valid_unit() {
    let (site, backend) = (Site::new(), Backend::start());
    let built = succeed(
        Command::new(repo("deploy/build-deb"))
            .arg(env!("CARGO_BIN_EXE_portcullis"))
            .arg(site.path("")),
    );
    succeed(
        Command::new("dpkg-deb")
            .args(["-x", built.lines().next().unwrap()])
            .arg(site.path("root")),
    );
    let binary = site.path("root/usr/bin/portcullis");
    let unit = read_to_string(site.path("root/lib/systemd/system/portcullis.service")).unwrap();
    site.write(
        "portcullis.service",
        unit.replace("/usr/bin/portcullis", binary.to_str().unwrap()),
    );
    let remarks = succeed(
        Command::new("systemd-analyze")
            .arg("verify")
            .arg(site.path("portcullis.service")),
    );

    assert!(!remarks.contains("portcullis"), "{remarks}");

    site.configure(&backend.url, OPEN);
    let gateway = site.launch(Command::new(binary).arg("run").current_dir(site.path("")));

    assert_eq!(gateway.get("/", &[]).text(), "ok");
}
