//! `portcullis usage`.

use std::process::ExitCode;

use jiff::civil::Date;
use serde_json::{Value, json};

use super::{ConfigFile, print, table};
use crate::base::{BackgroundTask, printable};
use crate::config::{
    ConfigDuration, ConfigError, Document, Files, KeyPath, LoadMode, Loader, ReloadCache,
};
use crate::outbound::Store;
use crate::policy::GatewayConfig;
use crate::usage::{By, Counts, Query, Row, nowhere_to_keep};

const COUNTS: [&str; 3] = ["served", "refused", "charged"];

/// The table's own rows. A name that is one of these is quoted.
const NONE: &str = "(none)";
const TOTAL: &str = "(total)";

/// A store's own `timeout` is made for requests, which cannot wait.
const STORE_TIMEOUT: ConfigDuration = ConfigDuration::seconds(10);

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
        portcullis usage\n  \
        portcullis usage --by principal --from 2027-01-01 --to 2027-01-31 --csv")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
    /// What each row stands for
    #[arg(long, value_enum, default_value = "tenant")]
    by: By,
    /// The first day, in UTC, such as 2027-01-01
    #[arg(long, value_name = "DATE", value_parser = parse_date)]
    from: Option<Date>,
    /// The last day, which is included
    #[arg(long, value_name = "DATE", value_parser = parse_date)]
    to: Option<Date>,
    /// Print a list of objects
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV, with a heading
    #[arg(long)]
    csv: bool,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    if let (Some(from), Some(to)) = (args.from, args.to)
        && from > to
    {
        let message = format!("--from {from} is after --to {to}");
        return Err(ConfigError::new(message));
    }

    let rows = read(&args)?;
    let output = if args.json {
        as_json(args.by, &rows).to_string()
    } else if args.csv {
        as_csv(args.by, &rows).map_err(ConfigError::new)?
    } else if rows.is_empty() && args.from.or(args.to).is_some() {
        "No usage is recorded for these days.".into()
    } else if rows.is_empty() {
        "No usage is recorded yet.".into()
    } else {
        as_table(args.by, &rows)
    };
    print(&output);
    Ok(ExitCode::SUCCESS)
}

/// Loads only the place where usage is kept, so that no other secret or file is needed.
fn read(args: &Args) -> Result<Vec<Row>, ConfigError> {
    let document = Document::read(&args.file.config)?;
    let config = GatewayConfig::parse(&document)?;
    let (mut files, nothing_kept) = (Files::default(), ReloadCache::default());
    let mut loader = Loader::new(&document, LoadMode::Serve, &mut files, &nothing_kept);

    let Some(usage) = &config.usage else {
        let message = format!("{} does not record usage", document.path.display());
        let help = "add a [usage] section, and set `state_dir` under [server]";
        return Err(ConfigError::new(message).help(help));
    };
    let query = Query {
        by: args.by,
        from: args.from,
        to: args.to,
        keep: usage.keep.0,
    };

    let Some(name) = &usage.store else {
        let folder = config.server.state_dir.as_ref();
        let folder = folder.ok_or_else(|| nowhere_to_keep(&document))?;
        let rows = query.in_file(&loader.path(folder));
        return rows.map_err(|cause| cause.at(&document));
    };

    let at = KeyPath::top("usage").key("store");
    let mut settings = loader.find(&at, "store", name, &config.store)?.clone();
    settings.timeout = Some(STORE_TIMEOUT);
    let at = KeyPath::top("store").key(name);
    let store = Store::compile(&mut loader, &at, name, &settings)?;

    let runtime = crate::server::runtime().map_err(ConfigError::new)?;
    let rows = runtime.block_on(async {
        tokio::task::spawn_local(store.clone().run());
        while !store.is_settled() {
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
        query.in_store(&store).await
    });
    runtime.shutdown_background();
    rows.map_err(|cause| document.error(&at, format!("cannot read usage from {cause}")))
}

/// Strict, since a time of day or an offset would be ignored.
fn parse_date(text: &str) -> Result<Date, String> {
    let date = text.parse().ok();
    date.filter(|date: &Date| date.to_string() == text)
        .ok_or_else(|| "expected a day of the calendar, such as 2027-01-31".into())
}

fn numbers(counts: Counts) -> [i64; 3] {
    [counts.served, counts.refused, counts.charged]
}

fn cells(name: String, counts: Counts) -> Vec<String> {
    let numbers = numbers(counts).map(|number| number.to_string());
    [name].into_iter().chain(numbers).collect()
}

fn heading(by: By) -> impl Iterator<Item = &'static str> {
    [by.name()].into_iter().chain(COUNTS)
}

fn as_json(by: By, rows: &[Row]) -> Value {
    let object = |row: &Row| -> Value {
        let values = [json!(row.name)].into_iter();
        let values = values.chain(numbers(row.counts).map(Value::from));
        heading(by).zip(values).collect()
    };
    rows.iter().map(object).collect()
}

/// RFC 4180, but with the terminal's line ends.
fn as_csv(by: By, rows: &[Row]) -> csv::Result<String> {
    let mut bytes = Vec::new();
    let mut writer = csv::Writer::from_writer(&mut bytes);
    writer.write_record(heading(by))?;
    for row in rows {
        let name = printable(row.name.as_deref().unwrap_or_default());
        writer.write_record(cells(never_a_formula(&name), row.counts))?;
    }

    drop(writer);
    Ok(String::from_utf8_lossy(&bytes).trim_end().into())
}

fn as_table(by: By, rows: &[Row]) -> String {
    let mut total = Counts::default();
    let mut lines = Vec::new();
    for row in rows {
        total += row.counts;
        let name = match row.name.as_deref() {
            None => NONE.into(),
            Some(name @ (NONE | TOTAL)) => format!("\"{name}\""),
            Some(name) => printable(name),
        };
        lines.push(cells(name, row.counts));
    }
    lines.push(cells(TOTAL.into(), total));

    let heading = Vec::from_iter(heading(by).map(str::to_uppercase));
    table(&Vec::from_iter(heading.iter().map(String::as_str)), lines)
}

/// Puts an apostrophe before whatever a spreadsheet would evaluate. In many locales it splits lines
/// at `;`, so what follows one starts a cell too.
fn never_a_formula(name: &str) -> String {
    const STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

    let cells = name.split(';').map(|cell| {
        let start = cell.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let guard = if start.starts_with(STARTS) { "'" } else { "" };
        format!("{guard}{cell}")
    });
    crate::config::join(cells, ";")
}
