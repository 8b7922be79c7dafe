//! Commands, flags, and the output that scripts read.

use super::V0_1_0;
use super::facts::Facts;
use crate::harness::{Site, succeed};

#[test]
fn commands_keep_their_flags_and_arguments() {
    let mut facts = Facts::default();
    read_help(&Site::new(), &[], &mut facts);
    facts.assert_include_recording(V0_1_0, "commands.txt");
}

/// Notes what the help of `command` lists, and then that of each command under it.
fn read_help(site: &Site, command: &[&str], facts: &mut Facts) {
    let subject = [&["portcullis"], command].concat().join(" ");
    let help = succeed(V0_1_0.portcullis(site, command).arg("--help"));

    for entry in entries(&help, "Commands:") {
        let name = entry.split(' ').next().unwrap();
        facts.add(&subject, format!("command {name}"));
        if name != "help" {
            read_help(site, &[command, &[name]].concat(), facts);
        }
    }

    for (index, entry) in entries(&help, "Arguments:").iter().enumerate() {
        let argument = format!("argument {}", index + 1);
        note_values(&subject, &argument, entry, facts);
        facts.add(&subject, argument);
    }

    for entry in entries(&help, "Options:") {
        let spelling = entry.split("  ").next().unwrap();
        let value = if spelling.contains('<') { " VALUE" } else { "" };
        for flag in spelling.split([',', ' ']) {
            if flag.starts_with('-') {
                facts.add(&subject, format!("{flag}{value}"));
                note_values(&subject, flag, &entry, facts);
            }
        }
    }
}

/// The entries under a heading, each joined with the lines of its description.
fn entries(help: &str, heading: &str) -> Vec<String> {
    const DESCRIPTION_INDENT: &str = "        ";

    let after_heading = help.lines().skip_while(|line| *line != heading).skip(1);
    let section = after_heading.take_while(|line| line.is_empty() || line.starts_with(' '));

    let mut entries: Vec<String> = Vec::new();
    for line in section {
        if line.starts_with(DESCRIPTION_INDENT) {
            *entries.last_mut().unwrap() += line;
        } else if !line.is_empty() {
            entries.push(line.trim().into());
        }
    }
    entries
}

fn note_values(subject: &str, name: &str, entry: &str, facts: &mut Facts) {
    for (label, verb) in [
        ("[default: ", "defaults to"),
        ("[possible values: ", "may be"),
    ] {
        if let Some((_, rest)) = entry.split_once(label) {
            for value in rest.split(']').next().unwrap().split(", ") {
                facts.add(subject, format!("{name} {verb} {value}"));
            }
        }
    }
}

#[test]
fn json_output_keeps_its_shape_and_exit_status() {
    const FIXED: [&str; 8] = [
        "ok", "id", "widens", "failed", "status", "code", "reason", "result",
    ];

    let site = V0_1_0.site_from("json-output");
    let commands = std::fs::read_to_string(site.path("commands.txt")).unwrap();

    let mut facts = Facts::default();
    for line in commands.lines() {
        let arguments: Vec<_> = line.split(' ').collect();
        let output = V0_1_0.portcullis(&site, &arguments).output().unwrap();
        let json = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("`{line}` printed no JSON: {output:?}"));

        facts.add(line, format!("exits {}", output.status.code().unwrap()));
        facts.add_shape(line, &json, &FIXED);
    }

    facts.assert_include_recording(V0_1_0, "json-output.txt");
}
