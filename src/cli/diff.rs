//! `portcullis diff`.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use annotate_snippets::Level;
use anstyle::{AnsiColor, Style};
use serde_json::json;

use super::{print, status, tell};
use crate::config::{ConfigError, Document, KeyPath, LoadMode, Location, file_identity};
use crate::policy::Gateway;
use crate::review::diff::{self, Change};

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 when access widens.\n\nExample:\n  git worktree add ../old main && portcullis diff ../old/gateway.toml gateway.toml"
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

    let shared = shared_files(&old.document(), &new.document());

    let mut places = places_in(&old);
    places.extend(places_in(&new));
    let locate = |subject: &str| {
        let (document, at) = places.get(subject)?;
        document.locate(at)
    };

    if args.json {
        let changes: Vec<_> = changes
            .iter()
            .map(|change| {
                let (mut object, at) = (json!(change), locate(&change.subject));
                object["file"] = json!(at.as_ref().map(|at| &at.file));
                object["line"] = json!(at.map(|at| at.line));
                object
            })
            .collect();
        print(&json!({ "widens": widens, "changes": changes, "shared_files": shared }).to_string());
        return Ok(status(!widens));
    }

    warn_of_includes([&old.document(), &new.document()], &shared);
    print_by_subject(&changes, locate);
    print(match (changes.is_empty(), widens) {
        (true, _) => "Nothing changes for callers.",
        (false, true) => "\nAccess widens.",
        (false, false) => "\nAccess does not widen.",
    });
    if !widens && !shared.is_empty() {
        print(&format!("Not compared: {}.", shared.join(", ")));
    }
    Ok(status(!widens))
}

/// The table that each subject of a change stands for.
fn places_in(gateway: &Gateway) -> HashMap<String, (Arc<Document>, KeyPath)> {
    let config = &gateway.config;
    let mut tables = Vec::new();
    for (kind, names) in [
        ("auth", Vec::from_iter(config.auth.keys())),
        ("role", Vec::from_iter(config.role.keys())),
        ("store", Vec::from_iter(config.store.keys())),
        ("upstream", Vec::from_iter(config.upstream.keys())),
    ] {
        let paths = names.into_iter().map(|name| KeyPath::top(kind).key(name));
        tables.extend(paths.map(|at| (at.to_string(), at)));
    }
    let routes = gateway.routes();
    tables.extend(
        routes
            .written()
            .map(|route| (route.name.clone(), route.at.key("match"))),
    );

    let in_document = |(subject, at)| (subject, (gateway.document(), at));
    tables.into_iter().map(in_document).collect()
}

/// The included files that both configs read from the very same place, so that no edit shows.
fn shared_files(old: &Document, new: &Document) -> Vec<String> {
    let of_old: HashSet<_> = old.includes.paths().filter_map(file_identity).collect();
    let is_shared = |path: &&Path| file_identity(path).is_some_and(|id| of_old.contains(&id));
    let shared = new.includes.paths().filter(is_shared);
    shared.map(|path| path.display().to_string()).collect()
}

/// A copy of the old main file alone, as `git show` makes, includes today's files or none.
fn warn_of_includes(documents: [&Document; 2], shared: &[String]) {
    if !shared.is_empty() {
        let names = shared.join(", ");
        let message = format!("both configs include the same {names}, so no edit there is seen");
        let help = "compare two checkouts: `git worktree add ../old main` makes one";
        tell(Level::WARNING, &ConfigError::new(message).help(help));
    }
    for document in documents {
        for (at, pattern) in &document.includes.unmatched {
            let message = format!("{pattern:?} matches no file");
            tell(Level::NOTE, &document.error(at, message));
        }
    }
}

fn print_by_subject(changes: &BTreeSet<Change>, locate: impl Fn(&str) -> Option<Location>) {
    let (bold, red) = (Style::new().bold(), AnsiColor::Red.on_default());
    let mut heading = None;

    for change in changes {
        if heading != Some(&change.subject) {
            heading = Some(&change.subject);
            let included = locate(&change.subject).filter(|at| at.is_included);
            let place = included.map(|at| format!("  ({at})")).unwrap_or_default();
            print(&format!("{bold}{}{bold:#}{place}", change.subject));
        }

        let mark = if change.widens { "widens" } else { "" };
        print(&format!("  {red}{mark:6}{red:#}  {}", change.text));
    }
}
