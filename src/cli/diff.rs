//! `portcullis diff`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};

use super::{print, status};
use crate::config::{ConfigError, LoadMode};
use crate::policy::Gateway;
use crate::review::diff::{self, Change};

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 when access widens.\n\nExample:\n  git show main:gateway.toml > old.toml && portcullis diff old.toml gateway.toml"
)]
pub struct Args {
    old: PathBuf,
    new: PathBuf,
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let old = Gateway::load(&args.old, LoadMode::Offline)?;
    let new = Gateway::load(&args.new, LoadMode::Offline)?;

    let changes = diff::between(&old, &new);
    let widens = changes.iter().any(|change| change.widens);

    if args.json {
        print(&serde_json::json!({ "widens": widens, "changes": changes }).to_string());
    } else if changes.is_empty() {
        print("Nothing changes for callers.");
    } else {
        print_by_subject(&changes);
        print(if widens {
            "\nAccess widens."
        } else {
            "\nAccess does not widen."
        });
    }
    Ok(status(!widens))
}

fn print_by_subject(changes: &BTreeSet<Change>) {
    let (bold, red) = (Style::new().bold(), AnsiColor::Red.on_default());
    let mut heading = None;

    for change in changes {
        if heading != Some(&change.subject) {
            heading = Some(&change.subject);
            print(&format!("{bold}{}{bold:#}", change.subject));
        }

        let mark = if change.widens { "widens" } else { "" };
        print(&format!("  {red}{mark:6}{red:#}  {}", change.text));
    }
}
