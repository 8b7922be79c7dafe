//! `portcullis init`.

use std::process::ExitCode;

use super::{ConfigFile, print, scaffold};
use crate::config::Fault;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  portcullis init && portcullis check && portcullis run")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(args: Args) -> Result<ExitCode, Fault> {
    let config = &args.file.config;
    if config.exists() {
        return Err(Fault::new(format!("{} already exists", config.display()))
            .mend("name another file with -c"));
    }
    scaffold::generate(&config.with_file_name(scaffold::FOLDER))?;
    scaffold::create(config, include_str!("starter.toml"))?;
    print(&format!(
        "Wrote {} and the secrets in {}/.\nSet your API's address in it, then: portcullis check && portcullis run",
        config.display(),
        scaffold::FOLDER
    ));
    Ok(ExitCode::SUCCESS)
}
