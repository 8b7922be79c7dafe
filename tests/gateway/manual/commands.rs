//! docs/reference/commands.md, held to `--help`.

use super::markdown::{Page, heading};
use super::source::{find_all, groups};
use super::tables::{assert_agree, code_in, rows};
use crate::harness::*;

/// What the manual calls the program with no command.
const ROOT: &str = "portcullis";

/// The help of the program, and of each command under it that has no commands of its own.
fn helps(site: &Site, command: &[&str]) -> Vec<(String, String)> {
    let (_, help) = site.cli(&[command, &["--help"]].concat());
    let listed = find_all(r"(?s)\nCommands:(.*?)\n\n", &help).concat();
    let inner = find_all(r"\n  ([\w-]+)", &listed);

    let mut all = match command {
        [] => vec![(ROOT.into(), help)],
        _ if inner.is_empty() => vec![(command.join(" "), help)],
        _ => Vec::new(),
    };
    for name in inner.iter().filter(|name| *name != "help") {
        all.extend(helps(site, &[command, &[name.as_str()]].concat()));
    }
    all
}

#[test]
fn every_command_and_flag_is_listed_with_its_default() {
    let mut offered = Vec::new();
    for (command, help) in helps(&Site::new(), &[]) {
        for [argument, about] in groups::<2>(r"(?m)^ +([-<\[].*?)(?:  (.*))?$", &help) {
            let argument = argument.replace(['<', '>', '[', ']'], "");
            let default = find_all(r"\[default: (.*?)\]", &about).concat();
            if argument != "-h, --help" {
                offered.push(format!("{command}: {argument} = {default}"));
            }
        }
        offered.push(command);
    }

    let page = Page::read("docs/reference/commands.md");
    let headings = page.prose().filter_map(heading).flat_map(code_in);
    let mut documented: Vec<_> = headings.chain([ROOT]).map(String::from).collect();
    for row in rows("commands", "Argument") {
        let argument = row.names("Argument").concat();
        // A default in words is one that the help has no value for.
        let default = row.cell("Default").strip_prefix('`').unwrap_or_default();
        let default = default.trim_end_matches('`');

        for command in [code_in(&row.heading), row.names("Commands")].concat() {
            documented.push(format!("{command}: {argument} = {default}"));
        }
    }

    assert_agree(documented, offered);
}
