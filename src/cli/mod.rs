//! The command line. Exit status: 0 fine, 1 a fault or a finding, 2 wrong usage.

mod run;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// An API gateway in one binary: TLS, authentication, rate limits and one error envelope.
#[derive(Parser)]
#[command(name = "portcullis", version, after_help = "Try `portcullis demo` in an empty folder.")]
enum Command {
    /// Serve. SIGHUP reloads, SIGTERM drains, SIGUSR2 hands over to a new binary
    Run(run::Args),
    /// Print shell completions
    #[command(after_help = "Example:\n  portcullis completions bash > /etc/bash_completion.d/portcullis")]
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
pub struct ConfigFile {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "gateway.toml", global = true)]
    pub config: PathBuf,
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let outcome = match Command::parse() {
        Command::Run(args) => run::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "portcullis", &mut script);
            std::io::stdout().write_all(&script).map(|()| ExitCode::SUCCESS).map_err(crate::config::Fault::new)
        }
    };
    outcome.unwrap_or_else(|fault| {
        let _ = writeln!(anstream::stderr(), "{}", fault.render(annotate_snippets::Level::ERROR, None));
        ExitCode::FAILURE
    })
}
