//! Store URLs and error replies, judged by `redis-cli`.
//!
//! Differences kept on purpose, for which docs/stores.md gives the reasons:
//! - `redis://WORD@host` is a password to `redis-cli` and a user to other clients. It is refused.
//! - `redis-cli` ignores a URL's parameters. The gateway heeds those that it knows, so the judge is
//!   given their plain spelling, and refuses the others.

use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::{TestRunner, contextualize_config};

use crate::harness::*;
use crate::stores::{config_for, error_replies, gateway_on, status_with, statuses};

/// All that `redis-cli` prints for one command.
fn redis_cli(url: &str, words: &[&str]) -> String {
    let mut cli = Command::new("redis-cli");
    let output = cli
        .args(["--no-auth-warning", "--no-raw", "-u", url])
        .args(words);
    let output = output.output().unwrap();
    String::from_utf8([output.stderr, output.stdout].concat()).unwrap()
}

#[test]
fn a_url_leads_to_the_same_database_as_the_same_user() {
    let servers = Flavour::BOTH.map(|flavour| flavour.start("user admin on >admin ~* &* +@all"));
    let cases = (
        (0..2_usize, select(vec!["redis", "valkey"])),
        (select(vec!["default", "ann", "a@b"]), "[!-~é]{1,8}"),
        select(vec!["right", "right", "right", "wrong", "absent"]),
        select(vec!["before host", "short", "parameters", "lone word"]),
        (
            0..18_u8,
            select(vec![
                "/N",
                "/N/",
                "?db=N",
                "/N?db=N",
                "/N?protocol=3",
                "/N?x=1",
            ]),
        ),
    );

    let outcome = TestRunner::new(contextualize_config(seeded(32))).run(&cases, |case| {
        let ((server, scheme), (user, password), given, login_form, (database, path_form)) = case;
        let address = format!("127.0.0.1:{}", servers[server].port);
        let admin = format!("redis://admin:admin@{address}");
        let rule = format!(">{password}");
        for name in ["default", user] {
            redis_cli(
                &admin,
                &[
                    "ACL",
                    "SETUSER",
                    name,
                    "on",
                    "resetpass",
                    &rule,
                    "~*",
                    "+@all",
                ],
            );
        }

        let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let name = encode(user);
        let secret = encode(&password) + if given == "wrong" { "x" } else { "" };
        let mut path = path_form.replace('N', &database.to_string());
        let login = match login_form {
            _ if given == "absent" => String::new(),
            "short" if user == "default" => format!(":{secret}@"),
            "lone word" => format!("{secret}@"),
            "parameters" => {
                let mark = if path.contains('?') { '&' } else { '?' };
                path += &format!("{mark}username={name}&password={secret}");
                String::new()
            }
            _ => format!("{name}:{secret}@"),
        };
        let url = format!("{scheme}://{login}{address}{path}");
        let store = format!("url = {url:?}");

        if path_form.contains("x=1") || (login_form == "lone word" && given != "absent") {
            let site = Site::new();
            site.configure(NOWHERE, &config_for(&store));
            prop_assert_ne!(site.cli(&["check"]).0, 0, "{}", url);
            return Ok(());
        }

        let plain = match given {
            "absent" => format!("redis://{address}/{database}"),
            _ => format!("redis://{name}:{secret}@{address}/{database}"),
        };
        let jti = fastrand::u64(..).to_string();
        let said = redis_cli(&plain, &["SET", &format!("t:{jti}"), "1"]);
        let expected = if said == "OK\n" { 401 } else { 503 };

        let (gateway, _backend) = gateway_on(&store);
        prop_assert_eq!(
            status_with(&gateway, "/read", &jti),
            expected,
            "{}: {}",
            url,
            said
        );
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn a_command_fails_when_the_servers_own_client_is_refused_and_for_the_same_reason() {
    let (_held, nowhere) = refusing();
    let demote = format!(
        "REPLICAOF 127.0.0.1 {}",
        nowhere.rsplit(':').next().unwrap()
    );
    let faults = [
        &*demote,
        "CONFIG SET maxmemory 1",
        "CONFIG SET min-replicas-to-write 1",
        "ACL SETUSER gateway -time",
        "ACL SETUSER gateway -set",
        "ACL SETUSER gateway -exists",
        "ACL SETUSER gateway -evalsha",
        "ACL SETUSER gateway -ping",
        "ACL SETUSER gateway resetkeys ~portcullis:*",
        "ACL SETUSER gateway resetkeys %R~*",
        "SCRIPT FLUSH",
        "CLIENT KILL USER gateway",
    ];
    let mend = "REPLICAOF NO ONE; CONFIG SET maxmemory 0 min-replicas-to-write 0; \
                ACL SETUSER gateway resetkeys ~* +@all";
    let script = "redis.call('TIME') redis.call('GET', KEYS[1]) redis.call('SET', KEYS[1], 1)";

    for flavour in Flavour::BOTH {
        let server = flavour.start("user gateway on >secret ~* +@all");
        let url = server.url().replace("//", "//gateway:secret@");
        let (gateway, _backend) = gateway_on(&format!("url = {url:?}"));

        let cases = subsequence(faults.map(String::from).to_vec(), 0..=3);
        let outcome = TestRunner::new(contextualize_config(seeded(32))).run(&cases, |faults| {
            server.run(mend);
            faults.iter().for_each(|fault| server.run(fault));

            let classes = ["READONLY", "OOM", "NOREPLICAS", "NOPERM"];
            let before = classes.map(|class| error_replies(&gateway, class));
            let ours = statuses(&gateway);

            let digest: String = server.command(&["SCRIPT", "LOAD", script]);
            let said = [
                redis_cli(&url, &["EXISTS", "t:1"]),
                redis_cli(&url, &["SET", "portcullis:a", "1", "NX", "EX", "9"]),
                redis_cli(&url, &["EVALSHA", &digest, "1", "portcullis:b"]),
            ];
            let theirs = said
                .each_ref()
                .map(|said| if said.contains("(error)") { 503 } else { 200 });
            prop_assert_eq!(ours, theirs, "{:?}", said);

            // Inside a script, an ACL's refusal has the general code.
            let said = said.concat().replace("(error) ERR", "(error) NOPERM");
            for (class, before) in classes.into_iter().zip(before) {
                let is_counted = error_replies(&gateway, class) > before;
                prop_assert_eq!(
                    is_counted,
                    said.contains(&format!("(error) {class}")),
                    "{}",
                    said
                );
            }
            Ok(())
        });
        outcome.unwrap();
    }
}
