//! `portcullis run`.

use std::process::ExitCode;

use super::ConfigFile;
use crate::config::Fault;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  portcullis run\n  portcullis run -c /etc/portcullis/gateway.toml"
)]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(args: Args) -> Result<ExitCode, Fault> {
    crate::proxy::serve(&args.file.config, |_| {}).map(|()| ExitCode::SUCCESS)
}
