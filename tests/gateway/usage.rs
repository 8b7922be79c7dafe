//! Recorded usage, against what the clients counted.

use std::fs::Permissions;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use jiff::{ToSpan, civil::Date};
use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use crate::harness::*;

const IN_FILE: &str = "[usage]";

fn config(usage: &str) -> String {
    format!(
        r#"
        [server]
        state_dir = "state"
        watch = false
        threads = 2

        [log]
        access = false

        [metrics]
        tenants = 10

        {usage}

        {JWT_AUTH}
        tenant = "claim:org"

        [[route]]
        name = "dear"
        match = "/dear"
        auth = "users"
        cost = 3

        [[route]]
        name = "admin"
        match = "/admin"
        auth = "users"
        roles = "admin"
        "#
    )
}

fn in_store(settings: &str) -> String {
    format!("[store.shared]\n{settings}\n[usage]\nstore = 'shared'")
}

fn of(tenant: &str) -> String {
    bearer(json!({ "sub": "ann", "org": tenant }))
}

#[track_caller]
fn report(site: &Site, options: &str) -> String {
    let arguments = ["usage"].into_iter().chain(options.split_whitespace());
    let (code, output) = site.cli(&Vec::from_iter(arguments));
    assert_eq!(code, 0, "{output}");
    output
}

/// The CSV's lines, less its heading.
#[track_caller]
fn rows(site: &Site, options: &str) -> Vec<String> {
    let csv = report(site, &format!("--csv {options}"));
    csv.lines().skip(1).map(String::from).collect()
}

fn today() -> Date {
    let time = jiff::Timestamp::now();
    jiff::tz::Offset::UTC.to_datetime(time).date()
}

#[test]
fn each_kind_of_request_is_counted_as_the_manual_says() {
    let backend = Backend::answering(|_| respond(500, &[], "broken"));
    let more = format!(
        r#"
        [auth.staff]
        type = "jwt"
        algorithms = "HS256"
        secret = {{ file = "secret" }}

        [upstream.gone]
        servers = "{NOWHERE}"

        [[route]]
        name = "fixed"
        match = "/fixed"
        auth = "staff"
        cors = {{ origins = "https://app.example" }}
        respond = {{ status = 200, body = "hi" }}

        [[route]]
        name = "trial"
        match = "/trial"
        auth = "users"
        shadow = true

        [[route]]
        name = "gone"
        match = "/gone"
        auth = "none"
        upstream = "gone"
        "#
    );
    let site = Site::new();
    site.write("secret", SECRET);
    let mut gateway = site.start(&backend.url, &(config(IN_FILE) + &more));
    assert_eq!(report(&site, ""), "No usage is recorded yet.\n");
    assert_eq!(report(&site, "--json"), "[]\n");

    let (ann, bob) = (of("acme"), bearer(json!({ "sub": "bob", "org": "acme" })));
    let preflight = [
        "Origin: https://app.example",
        "Access-Control-Request-Method: GET",
    ];
    for (request, headers, status) in [
        ("GET /dear", &[&*ann][..], 500),
        ("GET /admin", &[&*bob], 403),
        ("GET /dear", &[], 401),
        ("GET /nowhere", &[], 404),
        ("GET /fixed", &[&*ann], 200),
        ("OPTIONS /fixed", &preflight, 204),
        ("GET /trial", &[], 500),
        ("GET /gone", &[], 502),
    ] {
        assert_eq!(
            gateway.send(request, headers, "").status,
            status,
            "{request}"
        );
    }

    let by_route = [
        ",0,1,0",
        "admin,0,1,0",
        "dear,1,1,3",
        "fixed,1,0,1",
        "gone,0,1,0",
        "trial,1,0,1",
    ];
    eventually("a flush", || {
        (rows(&site, "--by route") == by_route).then_some(())
    });
    for result in ["served", "refused"] {
        assert_eq!(gateway.metric("tenant_usage_total", &["acme", result]), 1.0);
    }
    assert_eq!(gateway.metric("tenant_requests_total", &["acme"]), 2.0);

    // Reading needs neither the gateway nor its secrets.
    gateway.process.signal("KILL");
    exit_code(&mut gateway);
    std::fs::remove_file(site.path("secret")).unwrap();
    assert_eq!(
        rows(&site, "--by principal"),
        [",1,3,1", "bob,0,1,0", "staff:ann,1,0,1", "users:ann,1,0,3"]
    );
    assert_eq!(
        serde_json::from_str::<Value>(&report(&site, "--json")).unwrap(),
        json!([
            { "tenant": null, "served": 2, "refused": 3, "charged": 2 },
            { "tenant": "acme", "served": 1, "refused": 1, "charged": 3 },
        ])
    );
    assert_eq!(
        Vec::from_iter(report(&site, "").lines()),
        [
            "TENANT   SERVED  REFUSED  CHARGED",
            "(none)   2       3        2",
            "acme     1       1        3",
            "(total)  3       4        5",
        ]
    );
}

#[test]
fn names_past_the_bound_share_a_row_in_the_file_and_in_each_store() {
    let stores = Flavour::BOTH.map(|flavour| flavour.start(""));
    let manual = std::fs::read_to_string(repo("docs/stores.md")).unwrap();
    let acl = manual.lines().find(|line| line.starts_with("ACL SETUSER"));
    let places = stores.iter().map(|store| {
        store.run(acl.unwrap());
        let login = store.url().replace("//", "//gateway:PASSWORD@");
        in_store(&format!("url = '{login}'"))
    });

    for place in places.chain([IN_FILE.into()]) {
        let (backend, site) = (Backend::start(), Site::new());
        for tenants in [["a", "b"], ["c", "a"], ["d", "d"]] {
            let mut gateway = site.start(&backend.url, &config(&format!("{place}\nmax_rows = 2")));
            for tenant in tenants {
                assert_eq!(gateway.get("/dear", &[&of(tenant)]).status, 200);
            }
            stop(&mut gateway);
        }

        // By the month's row, and by the day's.
        for days in ["", &format!("--from {0} --to {0}", today())] {
            assert_eq!(rows(&site, days), ["(other),3,0,9", "a,2,0,6", "b,1,0,3"]);
        }
        assert_eq!(rows(&site, "--by principal"), ["ann,6,0,18"]);
    }

    for store in stores {
        for key in store.command::<Vec<String>>(&["KEYS", "*"]) {
            assert!(store.command::<i64>(&["TTL", &key]) > 86_400, "{key}");
        }
    }
}

#[test]
fn no_tenant_passes_for_a_row_of_the_reports_own() {
    let (mut gateway, _backend) = Gateway::start(&config(IN_FILE));
    for tenant in ["(other)", "(total)"] {
        assert_eq!(gateway.get("/dear", &[&of(tenant)]).status, 200);
    }
    stop(&mut gateway);

    let other = format!("(other)...{},1,0,3", &sha256_hex("(other)")[..32]);
    assert_eq!(rows(&gateway.site, ""), [&*other, "(total),1,0,3"]);
    assert!(report(&gateway.site, "").contains("\"(total)\""));
}

#[test]
fn any_range_of_kept_days_adds_up_and_a_name_stays_text() {
    let (mut gateway, backend) = Gateway::start(&config(IN_FILE));
    stop(&mut gateway);
    let site = gateway.site.clone();

    let file = rusqlite::Connection::open(site.path("state/state.db")).unwrap();
    let add = |day: Date, kind: &str, name: &str| {
        let number: i32 = day.to_string().replace('-', "").parse().unwrap();
        let upsert = "INSERT INTO usage VALUES (?, ?, ?, 1, 0, 0)
                      ON CONFLICT DO UPDATE SET served = served + 1";
        for period in [number, number / 100 * 100] {
            file.execute(upsert, (period, kind, name)).unwrap();
        }
    };
    let ago = |days: i32| today() - days.days();
    file.execute_batch("BEGIN").unwrap();
    for days in 0..200 {
        add(ago(days), "route", "r");
    }
    for name in ["=1+1", " @x", "a;-1", "a,\"b\"", "\u{1b}[2J\n\u{202e}"] {
        add(today(), "tenant", name);
    }
    file.execute_batch("COMMIT").unwrap();

    for (from, to) in [(0, 0), (199, 0), (150, 3), (70, 40), (31, 1)] {
        let options = format!("--by route --from {} --to {}", ago(from), ago(to));
        assert_eq!(rows(&site, &options), [format!("r,{},0,0", from - to + 1)]);
    }
    assert_eq!(
        rows(&site, "").join("|").replace(",1,0,0", ""),
        r#"\u{1b}[2J\n\u{202e}|' @x|'=1+1|"a,""b"""|a;'-1"#
    );
    assert!(report(&site, "").contains(r"\u{1b}[2J\n"));
    assert!(report(&site, "--to 2001-01-01").contains("No usage is recorded for these days"));

    let _gateway = site.start(&backend.url, &config("[usage]\nkeep = '10d'"));
    assert_eq!(rows(&site, "--by route --from 2001-01-01"), ["r,11,0,0"]);
    let days_left = "SELECT count(*) FROM usage WHERE kind = 'route' AND period % 100 > 0";
    assert_eq!(file.query_row(days_left, [], |row| row.get(0)), Ok(11));
}

#[test]
fn a_clock_that_is_far_ahead_for_a_moment_deletes_nothing() {
    let store = Redis::start();
    for place in [
        IN_FILE.into(),
        in_store(&format!("url = '{}'", store.url())),
    ] {
        let site = Site::new();
        site.configure(NOWHERE, &config(&place));
        site.set_clock("+0");
        let mut gateway = site.launch_on_set_clock();

        // It is counted before the jump, and saved after it.
        assert_eq!(gateway.get("/dear", &[]).status, 401);
        site.set_clock("+3y");
        stop(&mut gateway);
        stop(&mut site.launch_on_set_clock());
        assert_eq!(rows(&site, ""), [",0,1,0"], "{place}");
    }

    for key in store.command::<Vec<String>>(&["KEYS", "*"]) {
        assert!(store.command::<i64>(&["TTL", &key]) > 86_400, "{key}");
    }
}

#[test]
fn a_jump_that_has_lasted_a_week_deletes_the_days_that_it_passed() {
    let (mut gateway, _backend) = Gateway::start(&config(IN_FILE));
    assert_eq!(gateway.get("/dear", &[]).status, 401);
    stop(&mut gateway);

    let site = gateway.site.clone();
    site.set_clock("+3y");
    for (days, rows_left) in [(0, 1), (6, 1), (7, 0)] {
        let file = rusqlite::Connection::open(site.path("state/state.db")).unwrap();
        file.execute("UPDATE clocks SET lasted = ?", [days * 86_400])
            .unwrap();
        stop(&mut site.launch_on_set_clock());
        assert_eq!(rows(&site, "").len(), rows_left, "after {days} days");
    }
}

#[test]
fn a_gateway_that_is_often_stopped_still_deletes_what_has_expired() {
    let (mut gateway, _backend) = Gateway::start(&config("[usage]\nkeep = '1d'"));
    assert_eq!(gateway.get("/dear", &[]).status, 401);
    stop(&mut gateway);

    let site = gateway.site.clone();
    let file = rusqlite::Connection::open(site.path("state/state.db")).unwrap();
    let days_left = "SELECT count(*) FROM usage WHERE kind = 'route' AND period % 100 > 0";
    let left_after_starts = [1, 2, 3, 4, 5, 6, 7, 8].map(|start| {
        site.set_clock(&format!("+{}d", 3 * start));
        stop(&mut site.launch_on_set_clock());
        file.query_row(days_left, [], |row| row.get::<_, u32>(0))
            .unwrap()
    });
    assert_eq!(left_after_starts, [1, 1, 1, 1, 1, 1, 1, 0]);
}

#[test]
fn a_folder_that_cannot_be_written_can_be_reported_on() {
    const FOLDER: &str = "state #1?%41";
    let (mut gateway, _backend) =
        Gateway::start(&config(IN_FILE).replace(r#""state""#, &format!("'{FOLDER}'")));
    assert_eq!(gateway.get("/dear", &[]).status, 401);
    stop(&mut gateway);

    let site = &gateway.site;
    let set_mode = |mode| std::fs::set_permissions(site.path(FOLDER), Permissions::from_mode(mode));
    // Without its capabilities, root too is held to the folder's mode.
    let wrapper = match rustix::process::geteuid().is_root() {
        true => "setpriv --bounding-set=-all --inh-caps=-all",
        false => "",
    };

    set_mode(0o500).unwrap();
    let output = site
        .shell(&format!("{wrapper} portcullis usage --csv 2>&1"))
        .output();
    set_mode(0o700).unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.unwrap().stdout),
        "tenant,served,refused,charged\n,0,1,0\n"
    );
    assert!(!site.path(FOLDER).join("state.db-wal").exists());
}

#[test]
fn mistakes_are_named() {
    let site = Site::new();
    for (config, command, message) in [
        ("", "usage", "does not record usage"),
        ("[usage]", "usage", "needs a place"),
        ("[usage]", "check", "needs a place"),
        ("[usage]\nstore = 'none'", "check", "unknown store"),
        (
            &in_store("url = 'redis://127.0.0.1:1'"),
            "usage",
            "it is down",
        ),
        ("", "usage --from 2027-02-30", "a day of the calendar"),
        ("", "usage --from 2027-02-02 --to 2027-02-01", "is after"),
        ("", "usage --json --csv", "cannot be used with"),
    ] {
        site.configure(NOWHERE, config);
        let (code, output) = site.cli(&Vec::from_iter(command.split(' ')));
        assert!(code != 0 && output.contains(message), "{command}: {output}");
    }
}

#[test]
fn a_batch_that_is_sent_twice_counts_once_and_an_outage_loses_nothing() {
    let store = Redis::start();
    let settings = format!("url = '{}'\ntimeout = '1s'", store.url());
    let (mut gateway, backend) = Gateway::start(&config(&in_store(&settings)));
    let site = gateway.site.clone();
    let request = || assert_eq!(gateway.get("/dear", &[&of("acme")]).status, 200);

    // The server has the script from here on, so it runs what it finds when it wakes.
    request();
    eventually("a flush", || {
        (rows(&site, "") == ["acme,1,0,3"]).then_some(())
    });
    request();
    store.process.signal("STOP");
    request();
    eventually("a timeout", || {
        (gateway.metric("store_errors_total", &[]) > 0.0).then_some(())
    });

    let patient = in_store(&settings.replace("1s", "2s"));
    store.process.signal("CONT");
    site.configure(&backend.url, &config(&patient));
    assert!(gateway.reload());
    stop(&mut gateway);
    assert_eq!(rows(&site, ""), ["acme,3,0,9"]);
}

/// What the clients have counted.
#[derive(Default)]
struct Load {
    served: AtomicU64,
    refused: AtomicU64,
    is_over: AtomicBool,
}

impl Load {
    /// Sends requests until the test is over. One that finds no gateway has no answer to count.
    fn drive(&self, address: &str) {
        let token = of("acme");
        for path in ["/dear", "/dear", "/admin"].into_iter().cycle() {
            let (false, Ok(mut stream)) = (self.is_over.load(SeqCst), TcpStream::connect(address))
            else {
                return;
            };
            let request =
                format!("GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n{token}\r\n\r\n");
            let mut answer = String::new();
            let _ = stream.write_all(request.as_bytes());
            let _ = stream.read_to_string(&mut answer);

            match answer.split(' ').nth(1) {
                Some("200") => self.served.fetch_add(1, SeqCst),
                Some(_) => self.refused.fetch_add(1, SeqCst),
                None => 0,
            };
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    fn await_more(&self) {
        let before = self.served.load(SeqCst);
        eventually("requests", || {
            (self.served.load(SeqCst) > before + 20).then_some(())
        });
    }
}

/// Ends the load even if an assertion fails.
struct Running<'a>(&'a Load);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

/// Puts each of `nodes` gateways through reloads, an upgrade and a drain, under load.
fn assert_exact_under_load(usage: &str, nodes: usize) {
    let (backend, load) = (Backend::start(), Load::default());
    let start = |_| Site::new().start(&backend.url, &config(usage));
    let mut gateways = Vec::from_iter((0..nodes).map(start));

    std::thread::scope(|scope| {
        let _running = Running(&load);
        for gateway in gateways.iter().chain(&gateways) {
            let (address, load) = (gateway.addresses[0].clone(), &load);
            scope.spawn(move || load.drive(&address));
        }

        for gateway in &mut gateways {
            for days in 30..33 {
                let edited = config(&format!("{usage}\nkeep = '{days}d'"));
                gateway.site.configure(&backend.url, &edited);
                assert!(gateway.reload());
                load.await_more();
            }

            let successor = Successor::of(gateway);
            assert_eq!(exit_code(gateway), Some(0));
            load.await_more();
            kill_process(successor.0, Signal::TERM).unwrap();
            eventually("the successor to stop", || {
                (gateway.output().matches(r#""stopped""#).count() == 2).then_some(())
            });
        }
    });

    let (served, refused) = (load.served.into_inner(), load.refused.into_inner());
    let counts = format!("{served},{refused},{}", 3 * served);
    assert_eq!(served, backend.seen().len() as u64);
    for (by, name) in [("tenant", "acme"), ("principal", "ann")] {
        let recorded = rows(&gateways[0].site, &format!("--by {by}"));
        assert_eq!(recorded, [format!("{name},{counts}")]);
    }
}

#[test]
fn one_node_records_what_its_clients_counted() {
    assert_exact_under_load(IN_FILE, 1);
}

#[test]
fn two_nodes_record_in_a_cluster_what_their_clients_counted() {
    let nodes = Redis::cluster();
    let settings = format!("url = '{}'\ncluster = true", nodes[0].url());
    assert_exact_under_load(&in_store(&settings), 2);
}
