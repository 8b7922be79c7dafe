//! `portcullis check`.

use std::process::ExitCode;

use serde_json::{Value, json};

use super::ConfigFile;
use super::{print, status, table};
use crate::config::{ConfigError, LoadMode};
use crate::policy::Gateway;
use crate::review::summary::{COLUMNS, summarise};
use crate::review::warnings::{self, Remarks};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
        portcullis check\n  \
        portcullis check --strict --json -c staging.toml")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Fail on a warning, though not on a note
    #[arg(long)]
    strict: bool,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let loaded = Gateway::load(&args.file.config, LoadMode::Serve)
        .and_then(|gateway| inspect_state(&gateway).map(|()| gateway))
        .and_then(|gateway| Ok((warnings::find(&gateway)?, gateway)));
    let (Remarks { warnings, notes }, gateway) = match loaded {
        Err(error) if args.json => {
            let errors: Vec<_> = error.all().map(ConfigError::to_json).collect();
            print(&json!({ "ok": false, "error": error.to_json(), "errors": errors }).to_string());
            return Ok(ExitCode::FAILURE);
        }
        loaded => loaded?,
    };

    let ok = !args.strict || warnings.is_empty();
    let (document, routes) = (gateway.document(), gateway.routes());
    let included = document.includes.paths();
    let included: Vec<_> = included.map(|path| path.display().to_string()).collect();
    let rows = routes.written().map(summarise);

    if args.json {
        let routes: Vec<Value> = rows
            .map(|row| COLUMNS.into_iter().zip(row).collect())
            .collect();
        let warnings: Vec<_> = warnings
            .iter()
            .map(|(id, warning)| json!({ "id": id, "warning": warning.to_json() }))
            .collect();
        let notes: Vec<_> = notes
            .iter()
            .map(|(id, note)| json!({ "id": id, "note": note.to_json() }))
            .collect();
        let report = json!({
            "ok": ok,
            "routes": routes,
            "included": included,
            "warnings": warnings,
            "notes": notes,
            "acme": gateway.acme.inspect(),
        });
        print(&report.to_string());
    } else {
        let heading = COLUMNS.map(str::to_uppercase);
        print(&table(
            &heading.each_ref().map(String::as_str),
            rows.collect(),
        ));
        if !included.is_empty() {
            print(&format!("\nIncluded: {}.", included.join(", ")));
        }
        for (name, auth) in &gateway.authenticators {
            for fact in &auth.facts.summary {
                print(&format!("\nAuthenticator {name}: {fact}."));
            }
        }
        for (name, upstream) in &gateway.config.upstream {
            if let Some(capacity) = upstream.describe_capacity() {
                print(&format!("\nUpstream {name}: {capacity}."));
            }
            for (_, choice) in upstream.describe_choices() {
                print(&format!("\nUpstream {name}: {choice}."));
            }
        }
        if let Some(issuer) = &gateway.token_issuer
            && let Some(Some(key)) = issuer.keys.first()
        {
            let (algorithm, id) = (key.algorithm, &key.id);
            print(&format!("\nIdentity tokens: {algorithm}, by the key {id}."));
        }
        for health in gateway.acme.inspect() {
            print(&format!("\n{health}"));
        }
        if let Some(usage) = &gateway.config.usage {
            let place = match &usage.store {
                Some(name) => format!("store {name}"),
                None => "the state folder".into(),
            };
            print(&format!("\nUsage is kept in {place} for {}.", usage.keep));
        }
        if let Some(tracer) = &gateway.tracing.tracer {
            print(&format!("\nSpans go {}.", tracer.describe()));
        } else if gateway.config.tracing.is_some() {
            print("\nTracing is switched off by an OTEL_ variable.");
        }
        for (id, warning) in &warnings {
            let report = warning.render(annotate_snippets::Level::WARNING, Some(id));
            print(&format!("\n{report}"));
        }
        for (id, note) in &notes {
            let report = note.render(annotate_snippets::Level::NOTE, Some(id));
            print(&format!("\n{report}"));
        }
        print(&format!(
            "\n{} loads. Routes: {}. Warnings: {}.",
            args.file.config.display(),
            gateway.routes().written().count(),
            warnings.len()
        ));
    }
    Ok(status(ok))
}

/// A gateway would serve without its state folder, so a load does not look at it.
fn inspect_state(gateway: &Gateway) -> Result<(), ConfigError> {
    let Some(state) = &gateway.state else {
        return Ok(());
    };
    state
        .inspect()
        .map_err(|cause| cause.at(&gateway.document()))
}
