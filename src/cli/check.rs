//! `portcullis check`.

use std::process::ExitCode;

use serde_json::{Value, json};

use super::ConfigFile;
use super::{print, status, table};
use crate::config::{ConfigError, LoadMode, ShortOrTable, join};
use crate::policy::{Gateway, Route};
use crate::review::warnings;

const COLUMNS: [&str; 5] = ["route", "auth", "needs", "limits", "upstream"];

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  portcullis check\n  portcullis check --strict --json -c staging.toml"
)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    #[arg(long)]
    json: bool,
    /// Fail on a warning
    #[arg(long)]
    strict: bool,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let (warnings, gateway) = match Gateway::load(&args.file.config, LoadMode::Serve)
        .and_then(|gateway| Ok((warnings::find(&gateway)?, gateway)))
    {
        Err(fault) if args.json => {
            print(&json!({ "ok": false, "error": fault.to_json() }).to_string());
            return Ok(ExitCode::FAILURE);
        }
        loaded => loaded?,
    };
    let (ok, rows) = (
        !args.strict || warnings.is_empty(),
        gateway.routes.iter().map(row),
    );
    if args.json {
        let routes: Vec<Value> = rows
            .map(|row| COLUMNS.into_iter().zip(row).collect())
            .collect();
        let warnings: Vec<_> = warnings
            .iter()
            .map(|(id, warning)| json!({ "id": id, "warning": warning.to_json() }))
            .collect();
        print(&json!({ "ok": ok, "routes": routes, "warnings": warnings }).to_string());
    } else {
        print(&table(
            &COLUMNS
                .map(str::to_uppercase)
                .each_ref()
                .map(String::as_str),
            rows.collect(),
        ));
        for (id, warning) in &warnings {
            print(&format!(
                "\n{}",
                warning.render(annotate_snippets::Level::WARNING, Some(id))
            ));
        }
        print(&format!(
            "\n{} loads. Routes: {}. Warnings: {}.",
            args.file.config.display(),
            gateway.routes.len(),
            warnings.len()
        ));
    }
    Ok(status(ok))
}

fn row(route: &Route) -> Vec<String> {
    let (policy, keys) = (&route.policy, &route.policy.keys);
    let auth = format!(
        "{}{}",
        join(&keys.auth, ""),
        if policy.is_shadow() {
            " (shadow: open)"
        } else {
            ""
        }
    );
    let lists = [
        ("role", &keys.roles, " or "),
        ("scope", &keys.scopes, " and "),
        ("tenant", &keys.tenants, " or "),
    ];
    let needs = lists.into_iter().filter_map(|(what, list, word)| {
        Some(format!(
            "{what} {}",
            list.as_ref().filter(|list| !list.is_empty())?.join(word)
        ))
    });
    let tenant = keys
        .tenant_match
        .as_ref()
        .and_then(ShortOrTable::table)
        .map(|rule| format!("tenant = {}", join(rule.value.iter(), ", ")));
    let limits = policy
        .early_limits
        .iter()
        .chain(&policy.late_limits)
        .map(|limit| format!("{} {}", limit.name, limit.base));
    let upstream = match &keys.upstream {
        Some(ShortOrTable::Short(name)) => name,
        _ => "by tenant",
    };
    vec![
        route.name.clone(),
        auth,
        join(needs.chain(tenant), "; "),
        join(limits, ", "),
        upstream.into(),
    ]
}
