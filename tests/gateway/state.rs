//! The state folder, and the single-use records in it.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::Barrier;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::harness::*;

fn config(folder: &str) -> String {
    format!(
        r#"
        [server]
        state_dir = "{folder}"
        watch = false

        [log]
        access = false

        [usage]

        {JWT_AUTH}
        single_use = true
        leeway = "0s"

        [auth.nostr]
        type = "nip98"
        origins = "http://localhost"
        single_use = true

        [[route]]
        match = "/"
        auth = ["users", "nostr"]

        [[route]]
        match = "/open"
        auth = "none"
        "#
    )
}

/// A token that was issued `age` seconds ago, or does not say when.
fn fresh(age: Option<i64>) -> String {
    let issued = age.map(|age| now() as i64 - age);
    bearer(json!({ "sub": "ann", "jti": fastrand::u64(..), "iat": issued }))
}

fn status(gateway: &Gateway, token: &str) -> u16 {
    gateway.get("/", &[token]).status
}

fn restart(gateway: Gateway) -> Gateway {
    let site = gateway.site.clone();
    drop(gateway);
    site.launch(&mut site.command(&["run"]))
}

fn count_logged(gateway: &Gateway, message: &str) -> usize {
    gateway.logged(|line| line["message"] == message);
    let logs = gateway.logs();
    logs.iter()
        .filter(|line| line["message"] == message)
        .count()
}

fn files(site: &Site) -> Vec<std::path::PathBuf> {
    let entries = fs::read_dir(site.path("state")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn only_a_serving_process_makes_the_folder_and_only_its_owner_can_read_it() {
    let site = Site::new();
    site.configure(NOWHERE, &config("state"));
    site.write(
        "t.toml",
        "[[test]]\nrequest = 'GET /open'\nexpect = { status = 200 }",
    );
    for command in [
        "check",
        "explain GET /open",
        "diff gateway.toml gateway.toml",
        "usage",
    ] {
        let (code, output) = site.cli(&Vec::from_iter(command.split(' ')));
        assert_eq!(code, 0, "{command}: {output}");
    }
    site.cli(&["test", "t.toml"]);
    assert!(!site.path("state").exists());

    let mut gateway = site.launch(&mut site.command(&["run"]));
    let mode = |path: std::path::PathBuf| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(site.path("state")), 0o700);
    assert_eq!(
        Vec::from_iter(files(&site).into_iter().map(mode)),
        [0o600; 4]
    );
    stop(&mut gateway);

    let file = rusqlite::Connection::open(site.path("state/state.db")).unwrap();
    file.pragma_update(None, "user_version", 2).unwrap();
    drop(file);
    for command in ["run", "check", "usage"] {
        let (code, output) = site.cli(&[command]);
        assert!(code == 1 && output.contains("has format 2"), "{output}");
    }
}

#[test]
fn a_used_token_stays_used_through_a_kill_a_reload_and_an_upgrade() {
    let (gateway, backend) = Gateway::start(&config("state"));
    let event = Nostr::new().sign(0, &[["u", "http://localhost/"], ["method", "GET"]]);
    let tokens = [fresh(None), fresh(Some(0)), event];
    let statuses = |gateway: &Gateway| tokens.each_ref().map(|token| status(gateway, token));

    assert_eq!(statuses(&gateway), [200; 3]);
    let mut gateway = restart(gateway);
    assert_eq!(statuses(&gateway), [401; 3]);

    gateway.site.configure(&backend.url, &config("elsewhere"));
    assert!(gateway.reload());
    gateway.logged(|line| line["message"] == "restart needed");
    let late = fresh(None);
    assert_eq!(status(&gateway, &late), 200);
    assert!(!gateway.site.path("elsewhere").exists());

    gateway.site.configure(&backend.url, &config("state"));
    let _successor = Successor::of(&gateway);
    assert_eq!(exit_code(&mut gateway), Some(0));
    assert_eq!(
        (statuses(&gateway), status(&gateway, &late)),
        ([401; 3], 401)
    );
    assert_eq!(status(&gateway, &fresh(None)), 200);
    assert!(!gateway.output().contains("lost"));
}

#[test]
fn two_processes_on_one_folder_admit_each_token_once() {
    let (one, backend) = Gateway::start(&config("state"));
    let other = one.site.launch(&mut one.site.command(&["run"]));
    let (tokens, start) = ([None; 40].map(fresh), Barrier::new(4));

    std::thread::scope(|scope| {
        for gateway in [&one, &other, &one, &other] {
            scope.spawn(|| {
                start.wait();
                let statuses = tokens.each_ref().map(|token| status(gateway, token));
                assert!(statuses.iter().all(|status| [200, 401].contains(status)));
            });
        }
    });
    assert_eq!(backend.seen().len(), tokens.len());
}

#[test]
fn a_full_disk_refuses_only_single_use_tokens_and_loses_no_count() {
    let (mut gateway, _backend) = Gateway::start(&config("state"));
    let (used, waiting) = (fresh(None), fresh(None));
    let limit_files = |current| {
        let (pid, maximum) = (Pid::from_child(&gateway.process.0), None);
        prlimit(Some(pid), Resource::Fsize, Rlimit { current, maximum }).unwrap();
    };
    assert_eq!(status(&gateway, &used), 200);

    // There is room for the log, which is a file too.
    limit_files(Some(12_000));
    assert_eq!(
        [&waiting, &waiting, &used].map(|token| status(&gateway, token)),
        [503, 503, 401]
    );
    assert_eq!(gateway.get("/open", &[]).status, 200);
    // A reload waits for a round, which fails.
    assert!(gateway.reload() && gateway.reload());
    assert_eq!(gateway.metric("state_up", &[]), 0.0);
    assert_eq!(gateway.admin("/readyz").status, 200);

    limit_files(None);
    assert_eq!([(); 2].map(|()| status(&gateway, &waiting)), [200, 401]);
    assert!(gateway.reload());
    assert_eq!(gateway.metric("state_up", &[]), 1.0);
    assert_eq!(count_logged(&gateway, "state folder is down"), 1);

    stop(&mut gateway);
    let report = gateway.site.cli(&["usage", "--csv"]).1;
    assert_eq!(report, "tenant,served,refused,charged\n,3,4,3\n");
}

#[test]
fn a_folder_that_cannot_be_made_fails_check_and_is_taken_up_once_it_can() {
    let (site, backend) = (Site::new(), Backend::start());
    site.write("taken", "");
    let gateway = site.start(&backend.url, &config("taken/state"));
    let token = fresh(None);

    let (code, output) = site.cli(&["check"]);
    assert!(code == 1 && output.contains("is not a folder"), "{output}");
    assert_eq!(
        (status(&gateway, &token), gateway.get("/open", &[]).status),
        (503, 200)
    );

    fs::remove_file(site.path("taken")).unwrap();
    assert_eq!([(); 2].map(|()| status(&gateway, &token)), [200, 401]);
}

/// When a harm is done.
#[derive(Clone, Copy, Debug, PartialEq)]
enum After {
    Stop,
    Kill,
    Nothing,
}

fn overwrite(site: &Site, name: &str, at: u64, bytes: &[u8]) {
    let file = fs::File::options().write(true).open(site.path(name));
    file.unwrap().write_all_at(bytes, at).unwrap();
}

/// Changes one byte of a record's id, which SQLite cannot notice.
fn change_a_record(site: &Site) {
    let file = rusqlite::Connection::open(site.path("state/state.db")).unwrap();
    let first = file.query_row("SELECT min(id) FROM single_use", [], |row| row.get(0));
    let id: [u8; 16] = first.unwrap();
    drop(file);

    let bytes = fs::read(site.path("state/state.db")).unwrap();
    for at in memchr::memmem::find_iter(&bytes, &id) {
        overwrite(site, "state/state.db", at as u64 + 15, &[!id[15]]);
    }
}

fn change_a_column(site: &Site) {
    let bytes = fs::read(site.path("state/state.db")).unwrap();
    let at = memchr::memmem::find(&bytes, b"id BLOB").unwrap();
    overwrite(site, "state/state.db", at as u64, b"x");
}

#[test]
fn no_harm_to_the_file_lets_a_used_token_in_or_keeps_a_new_one_out() {
    const DB: &str = "state/state.db";
    let garbage = |site: &Site| site.write(DB, [b'x'; 9000]);
    let delete = |site: &Site| fs::remove_file(site.path(DB)).unwrap();
    let all_garbage = |site: &Site| {
        for file in files(site) {
            fs::write(file, "garbage").unwrap();
        }
    };
    let truncate = |site: &Site| site.write(DB, &fs::read(site.path(DB)).unwrap()[..6000]);

    type Harm = fn(&Site);
    // Each with whether there is a damaged file to be kept.
    let harms: [(After, Harm, bool); 16] = [
        // The write version, the schema's format, and `user_version`.
        (After::Stop, |site| overwrite(site, DB, 18, &[9]), true),
        (After::Stop, |site| overwrite(site, DB, 47, &[9]), true),
        (After::Stop, |site| overwrite(site, DB, 60, &[64]), true),
        (After::Stop, change_a_column, true),
        (After::Stop, garbage, true),
        (After::Stop, truncate, true),
        (After::Stop, |site| site.write(DB, ""), false),
        (
            After::Stop,
            |site| overwrite(site, DB, 4096, &[0; 4096]),
            true,
        ),
        (After::Stop, change_a_record, true),
        (After::Stop, delete, false),
        (After::Kill, all_garbage, true),
        (
            After::Kill,
            |site| site.write("state/state.db-wal", ""),
            false,
        ),
        (After::Nothing, garbage, true),
        (After::Nothing, delete, true),
        (After::Nothing, all_garbage, true),
        (
            After::Nothing,
            |site| fs::rename(site.path("state"), site.path("gone")).unwrap(),
            false,
        ),
    ];

    std::thread::scope(|scope| {
        for (case, (after, harm, is_kept)) in harms.into_iter().enumerate() {
            let thread = std::thread::Builder::new().name(format!("harm {case}"));
            let run = move || assert_recovers(after, harm, is_kept);
            thread.spawn_scoped(scope, run).unwrap();
        }
    });
}

fn assert_recovers(after: After, harm: fn(&Site), is_kept: bool) {
    let (mut gateway, _backend) = Gateway::start(&config("state"));
    let used = [fresh(None), fresh(Some(5))];
    let statuses = |gateway: &Gateway| used.each_ref().map(|token| status(gateway, token));
    assert_eq!(statuses(&gateway), [200; 2]);

    match after {
        After::Stop => stop(&mut gateway),
        After::Kill => {
            gateway.process.signal("KILL");
            exit_code(&mut gateway);
        }
        // So that only the file knows of them. The next round is a second away.
        After::Nothing => gateway = restart(gateway),
    }
    harm(&gateway.site);
    if after != After::Nothing {
        gateway = restart(gateway);
    }

    assert_eq!(statuses(&gateway), [401; 2]);
    assert_eq!(gateway.get("/open", &[]).status, 200);
    assert_eq!(count_logged(&gateway, "single-use records may be lost"), 1);
    assert_eq!(gateway.metric("state_losses_total", &["records"]), 1.0);
    let is_set_aside = |file: &std::path::PathBuf| file.to_string_lossy().contains("damaged-");
    assert_eq!(files(&gateway.site).iter().any(is_set_aside), is_kept);

    let new = fresh(Some(-1));
    assert_eq!(status(&gateway, &new), 200);
    let gateway = restart(gateway);
    assert_eq!(
        (statuses(&gateway), status(&gateway, &new)),
        ([401; 2], 401)
    );
}

#[test]
fn a_delivery_that_states_no_time_is_not_admitted_again_after_a_kill_or_a_loss() {
    let hooks = format!(
        r#"
        [auth.hooks]
        type = "webhook"
        scheme = "github"
        secret = "{SECRET}"
        single_use = true

        [[route]]
        match = "/hook"
        auth = "hooks"
        "#
    );
    let signature = hmac_with(aws_lc_rs::hmac::HMAC_SHA256, SECRET)(b"{}");
    let signature = format!("X-Hub-Signature-256: sha256={}", hex::encode(signature));
    let deliver = |gateway: &Gateway| gateway.send("POST /hook", &[&signature], "{}").status;

    let (mut gateway, _backend) = Gateway::start(&(config("state") + &hooks));
    assert_eq!(deliver(&gateway), 200);
    let delivered = now();
    gateway = restart(gateway);
    assert_eq!(deliver(&gateway), 401);
    stop(&mut gateway);
    fs::remove_file(gateway.site.path("state/state.db")).unwrap();

    // Its new record would end later than the one that was lost.
    gateway = restart(gateway);
    eventually("the next second", || (now() > delivered).then_some(()));
    assert_eq!(deliver(&gateway), 401);
    stop(&mut gateway);

    // With the mark lost too, deliveries pass once `remember` has gone by.
    fs::remove_file(gateway.site.path("state/single-use.mark")).unwrap();
    for (days, expected) in [(2, 401), (2, 200)] {
        gateway = restart(gateway);
        let file = rusqlite::Connection::open(gateway.site.path("state/state.db")).unwrap();
        let age = "UPDATE single_use_summary SET lost_unwitnessed_at = lost_unwitnessed_at - ?";
        file.execute(age, [days * 86_400]).unwrap();
        assert_eq!(deliver(&gateway), expected);
    }
}

#[test]
fn ended_records_are_pruned() {
    let (mut gateway, _backend) = Gateway::start(&config("state"));
    assert_eq!(status(&gateway, &fresh(None)), 200);
    stop(&mut gateway);

    // Two records whose checksums cancel out.
    let file = rusqlite::Connection::open(gateway.site.path("state/state.db")).unwrap();
    for id in [[1_u8; 16], [2; 16]] {
        file.execute("INSERT INTO single_use VALUES (?, 1000)", [id])
            .unwrap();
    }

    let gateway = restart(gateway);
    let left = file.query_row("SELECT count(*) FROM single_use", [], |row| row.get(0));
    assert_eq!(
        (left, gateway.metric("state_losses_total", &[])),
        (Ok(1), 0.0)
    );
}

#[test]
fn a_clock_that_is_far_ahead_for_a_moment_ends_no_record_and_no_count() {
    let (site, backend) = (Site::new(), Backend::start());
    let quota = r#"
        [limit.plan]
        by = "ip"
        quota = "1/month"

        [[route]]
        match = "/plan"
        auth = "none"
        limits = "plan"
        "#;
    site.configure(&backend.url, &(config("state") + quota));
    let run_at = |time| {
        site.set_clock(time);
        site.launch_on_set_clock()
    };

    let mut gateway = run_at("+0");
    let used = bearer(json!({ "sub": "ann", "exp": now() + 86_400 }));
    assert_eq!(status(&gateway, &used), 200);
    assert_eq!(gateway.get("/plan", &[]).status, 200);
    stop(&mut gateway);
    stop(&mut run_at("+3y"));

    // Had the record been deleted, every token that ends before it would count as used.
    let gateway = run_at("+0");
    let new = bearer(json!({ "sub": "ann", "exp": now() + 300 }));
    assert_eq!(
        [used, new].map(|token| status(&gateway, &token)),
        [401, 200]
    );
    assert_eq!(gateway.get("/plan", &[]).status, 429);
}

#[test]
fn a_vacuum_beside_a_running_gateway_loses_nothing() {
    let (mut gateway, _backend) = Gateway::start(&config("state"));
    let (used, unused) = (fresh(None), fresh(None));
    assert_eq!(status(&gateway, &used), 200);

    let file = rusqlite::Connection::open(gateway.site.path("state/state.db")).unwrap();
    let lengths = [
        "CREATE TABLE ballast AS SELECT zeroblob(500000)",
        "DROP TABLE ballast; VACUUM",
    ]
    .map(|change| {
        file.execute_batch(change).unwrap();
        file.execute_batch("PRAGMA wal_checkpoint(FULL)").unwrap();
        assert!(gateway.reload());
        gateway
            .site
            .path("state/state.db")
            .metadata()
            .unwrap()
            .len()
    });
    assert!(lengths[1] < lengths[0]);
    drop(file);

    assert_eq!(
        [used, unused].map(|token| status(&gateway, &token)),
        [401, 200]
    );
    stop(&mut gateway);
    assert!(!gateway.output().contains("lost"));
    assert!(gateway.site.cli(&["usage", "--csv"]).1.contains(",2,"));
}

#[test]
fn a_longer_life_does_not_let_in_a_token_whose_record_has_ended() {
    let (site, backend) = (Site::new(), Backend::start());
    let longer = config("state")
        .replace(r#"leeway = "0s""#, r#"leeway = "1h""#)
        .replace("origins =", "max_age = '1h'\norigins =");
    site.configure(&backend.url, &config("state"));
    site.set_clock("+0");
    let mut gateway = site.launch_on_set_clock();

    let expiring = |seconds: u64| bearer(json!({ "sub": "ann", "exp": now() + seconds }));
    let event = Nostr::new().sign(0, &[["u", "http://localhost/"], ["method", "GET"]]);
    let tokens = [expiring(60), event];
    let statuses = |gateway: &Gateway| tokens.each_ref().map(|token| status(gateway, token));
    assert_eq!(statuses(&gateway), [200; 2]);

    // The reload prunes the records, and the next token has them swept from memory.
    site.set_clock("+10m");
    site.configure(&backend.url, &longer);
    assert!(gateway.reload());
    assert_eq!(status(&gateway, &expiring(300)), 200);
    assert_eq!(status(&gateway, &tokens[0]), 401);

    stop(&mut gateway);
    let gateway = site.launch_on_set_clock();
    assert_eq!(statuses(&gateway), [401; 2]);
    assert_eq!(status(&gateway, &expiring(400)), 200);
}

#[test]
fn a_token_of_a_long_life_does_not_hold_later_ones_to_its_leeway() {
    let (site, backend) = (Site::new(), Backend::start());
    let config = config("state");
    site.configure(&backend.url, &config);
    site.set_clock("+0");
    let mut gateway = site.launch_on_set_clock();

    let token = |issued: Option<u64>, expires: u64| {
        let issued = issued.map(|after| now() + after);
        bearer(json!({ "sub": "ann", "iat": issued, "exp": now() + expires }))
    };
    let used = token(Some(0), 60);
    for token in [&used, &token(Some(0), 1000)] {
        assert_eq!(status(&gateway, token), 200);
    }
    stop(&mut gateway);

    site.set_clock("+30m");
    site.configure(&backend.url, &config.replace(r#""0s""#, r#""1h""#));
    let gateway = site.launch_on_set_clock();

    let tokens = [used, token(Some(300), 360), token(None, 1500)];
    assert_eq!(
        tokens.map(|token| status(&gateway, &token)),
        [401, 200, 200]
    );
}
