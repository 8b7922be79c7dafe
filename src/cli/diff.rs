//! `portcullis diff`.

use std::path::PathBuf;
use std::process::ExitCode;

use anstyle::{AnsiColor, Style};

use super::{print, status};
use crate::config::{ConfigError, LoadMode};
use crate::policy::Gateway;
use crate::review::changes;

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
    let changes = changes::between(
        &Gateway::load(&args.old, LoadMode::Offline)?,
        &Gateway::load(&args.new, LoadMode::Offline)?,
    );
    let widens = changes.iter().any(|change| change.widens);
    if args.json {
        print(&serde_json::json!({ "widens": widens, "changes": changes }).to_string());
        return Ok(status(!widens));
    }
    let (bold, red, mut subject) = (Style::new().bold(), AnsiColor::Red.on_default(), None);
    for change in &changes {
        if subject.replace(&change.subject) != Some(&change.subject) {
            print(&format!("{bold}{}{bold:#}", change.subject));
        }
        print(&format!(
            "  {red}{:6}{red:#}  {}",
            if change.widens { "widens" } else { "" },
            change.text
        ));
    }
    print(if widens {
        "\nAccess widens."
    } else if changes.is_empty() {
        "Nothing changes for callers."
    } else {
        "\nAccess does not widen."
    });
    Ok(status(!widens))
}
