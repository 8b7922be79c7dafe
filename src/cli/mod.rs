//! The command line. Exit status: 0 success, 1 an error or a finding, 2 wrong usage.

mod check;
mod claim;
mod demo;
mod diff;
mod echo;
mod explain;
mod import;
mod init;
mod key;
mod log_input;
mod replay;
mod run;
mod scaffold;
mod test;
mod token;
mod usage;
mod why;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use annotate_snippets::Level;
use clap::{CommandFactory, Parser};

use crate::auth::AuthConfig;
use crate::config::{ConfigError, join};
use crate::policy::GatewayConfig;

/// An API gateway in one binary: TLS, authentication, rate limits and one error envelope.
#[derive(Parser)]
#[command(
    name = "portcullis",
    version,
    after_help = "Try `portcullis demo` in an empty folder."
)]
enum Command {
    /// Serve. SIGHUP reloads, SIGTERM drains, SIGUSR2 hands over to a new binary
    Run(run::Args),
    /// Load the config as `run` does, and print each route's policy and the warnings
    Check(check::Args),
    /// Show what each stage decides for one request, offline
    Explain(explain::Args),
    /// Run policy tests, offline
    Test(test::Args),
    /// Show who gains or loses access between two configs
    Diff(diff::Args),
    /// Show whose requests in a log this config would refuse
    Replay(replay::Args),
    /// Say why a request was refused, from the running gateway or from a log
    Why(why::Args),
    /// Print the JSON Schema of gateway.toml, for editors
    #[command(after_help = "Example:\n  portcullis schema > gateway.schema.json")]
    Schema,
    /// Serve a ready-made config in front of an echo backend, and print curl lines to try
    Demo(demo::Args),
    /// Write a commented starter config with fresh secrets
    Init(init::Args),
    /// Write a config and its policy tests from an OpenAPI document
    Import(import::Args),
    /// Create, list and revoke API keys
    Key(key::Args),
    /// Mint a credential for trying routes out
    Token(token::Args),
    /// Show what each tenant, principal or route was served, refused and charged
    Usage(usage::Args),
    /// Print shell completions
    #[command(
        after_help = "Example:\n  portcullis completions bash > /etc/bash_completion.d/portcullis"
    )]
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The config file
    #[arg(
        short,
        long,
        value_name = "FILE",
        default_value = "gateway.toml",
        global = true
    )]
    pub config: PathBuf,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();

    let outcome = match Command::parse_from(arguments()) {
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Test(args) => test::run(args),
        Command::Diff(args) => diff::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Why(args) => why::run(args),
        Command::Schema => Ok(print_schema()),
        Command::Demo(args) => demo::run(args),
        Command::Init(args) => init::run(args),
        Command::Import(args) => import::run(args),
        Command::Key(args) => key::run(args),
        Command::Token(args) => token::run(args),
        Command::Usage(args) => usage::run(args),
        Command::Completions { shell } => print_completions(shell),
    };

    outcome.unwrap_or_else(|error| {
        tell(Level::ERROR, &error);
        ExitCode::FAILURE
    })
}

/// The process's arguments, with a `-c FILE` that comes before the command moved behind it.
fn arguments() -> Vec<OsString> {
    let mut arguments = Vec::from_iter(std::env::args_os());
    let length = match arguments.get(1).map(|first| first.as_encoded_bytes()) {
        Some(b"-c" | b"--config") => 2,
        Some(first) if first.starts_with(b"-c") || first.starts_with(b"--config=") => 1,
        _ => return arguments,
    };

    if let Some(option_and_command) = arguments.get_mut(1..length + 2) {
        option_and_command.rotate_right(1);
    }
    arguments
}

fn print_schema() -> ExitCode {
    let schema = schemars::schema_for!(GatewayConfig);
    print(&format!("{:#}", schema.as_value()));
    ExitCode::SUCCESS
}

fn print_completions(shell: clap_complete::Shell) -> Result<ExitCode, ConfigError> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "portcullis", &mut script);
    std::io::stdout()
        .write_all(&script)
        .map_err(ConfigError::new)?;
    Ok(ExitCode::SUCCESS)
}

fn status(success: bool) -> ExitCode {
    if success {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// A closed pipe is no error: `portcullis check | head` is a fair thing to run.
fn print(text: &str) {
    let _ = writeln!(anstream::stdout(), "{text}");
}

/// Reports on standard error, which a script does not take for the command's result.
fn tell(level: Level<'_>, remark: &ConfigError) {
    let _ = writeln!(anstream::stderr(), "{}", remark.render(level, None));
}

/// Columns aligned under a bold heading.
fn table(heading: &[&str], rows: Vec<Vec<String>>) -> String {
    /// A longer cell overflows its column.
    const MAX_WIDTH: usize = 80;

    let heading: Vec<String> = heading.iter().map(|cell| (*cell).into()).collect();
    let mut widths = vec![0; heading.len()];
    for row in rows.iter().chain([&heading]) {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().clamp(*width, MAX_WIDTH);
        }
    }

    let align = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}"));
        join(cells, "  ").trim_end().to_owned()
    };

    let bold = anstyle::Style::new().bold();
    let mut lines = vec![format!("{bold}{}{bold:#}", align(&heading))];
    lines.extend(rows.iter().map(align));
    lines.join("\n")
}

/// The authenticator with this name, or else the only one that `fits`.
fn choose<'c, T>(
    config: &'c GatewayConfig,
    name: Option<&str>,
    what: &str,
    fits: impl Fn(&'c AuthConfig) -> Option<T>,
) -> Result<(&'c str, T), ConfigError> {
    let mut all: Vec<_> = config
        .auth
        .iter()
        .filter_map(|(name, auth)| Some((name.as_str(), fits(auth)?)))
        .collect();
    let names = join(all.iter().map(|(name, _)| name), ", ");

    if let Some(name) = name {
        all.retain(|(known, _)| *known == name);
    }
    if all.len() == 1 {
        return Ok(all.remove(0));
    }

    let message = if names.is_empty() {
        format!("the config has no {what} authenticator")
    } else {
        format!("choose a {what} authenticator with --auth: {names}")
    };
    Err(ConfigError::new(message))
}
