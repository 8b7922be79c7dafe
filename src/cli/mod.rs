//! The command line. Exit status: 0 fine, 1 a fault or a finding, 2 wrong usage.

mod check;
mod demo;
mod diff;
mod echo;
mod explain;
mod init;
mod key;
mod run;
mod scaffold;
mod test;
mod token;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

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
    /// Print the JSON Schema of gateway.toml, for editors
    #[command(after_help = "Example:\n  portcullis schema > gateway.schema.json")]
    Schema,
    /// Serve a ready-made config in front of an echo backend, and print curl lines to try
    Demo(demo::Args),
    /// Write a commented starter config with fresh secrets
    Init(init::Args),
    /// Create, list and revoke API keys
    Key(key::Args),
    /// Mint a credential for trying routes out
    Token(token::Args),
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
    let outcome = match Command::parse() {
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Explain(args) => explain::run(args),
        Command::Test(args) => test::run(args),
        Command::Diff(args) => diff::run(args),
        Command::Schema => {
            print(&format!(
                "{:#}",
                schemars::schema_for!(GatewayConfig).as_value()
            ));
            Ok(ExitCode::SUCCESS)
        }
        Command::Demo(args) => demo::run(args),
        Command::Init(args) => init::run(args),
        Command::Key(args) => key::run(args),
        Command::Token(args) => token::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "portcullis", &mut script);
            std::io::stdout()
                .write_all(&script)
                .map(|()| ExitCode::SUCCESS)
                .map_err(ConfigError::new)
        }
    };
    outcome.unwrap_or_else(|fault| {
        let _ = writeln!(
            anstream::stderr(),
            "{}",
            fault.render(annotate_snippets::Level::ERROR, None)
        );
        ExitCode::FAILURE
    })
}

fn status(fine: bool) -> ExitCode {
    if fine {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}

/// A closed pipe is no fault: `portcullis check | head` is a fair thing to run.
fn print(text: &str) {
    let _ = writeln!(anstream::stdout(), "{text}");
}

/// Columns aligned under a bold heading.
fn table(heading: &[&str], rows: Vec<Vec<String>>) -> String {
    let rows: Vec<Vec<String>> = [heading.iter().map(|cell| (*cell).into()).collect()]
        .into_iter()
        .chain(rows)
        .collect();
    let widths: Vec<_> = (0..heading.len())
        .map(|column| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
                .min(80)
        })
        .collect();
    let line = |(index, row): (usize, &Vec<String>)| {
        let style = if index == 0 {
            anstyle::Style::new().bold()
        } else {
            anstyle::Style::new()
        };
        let cells = join(
            row.iter()
                .zip(&widths)
                .map(|(cell, width)| format!("{cell:width$}")),
            "  ",
        );
        format!("{style}{}{style:#}", cells.trim_end())
    };
    join(rows.iter().enumerate().map(line), "\n")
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
    all.retain(|(known, _)| name.is_none_or(|name| name == *known));
    match (all.pop(), all.is_empty()) {
        (Some(only), true) => Ok(only),
        _ if names.is_empty() => Err(format!("the config has no {what} authenticator").into()),
        _ => Err(format!("choose a {what} authenticator with --auth: {names}").into()),
    }
}
