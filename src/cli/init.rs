//! `portcullis init`.

use std::process::ExitCode;

use super::print;
use super::{ConfigFile, scaffold};
use crate::config::ConfigError;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  portcullis init && portcullis check && portcullis run")]
pub struct Args {
    #[command(flatten)]
    file: ConfigFile,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let config = &args.file.config;
    if config.exists() {
        return Err(
            ConfigError::new(format!("{} already exists", config.display()))
                .help("name another file with -c"),
        );
    }

    scaffold::generate(&config.with_file_name(scaffold::FOLDER))?;
    scaffold::create(config, include_str!("starter.toml"))?;

    print(&format!(
        "Wrote {} and the secrets in {}/.\n\
         Set your API's address in it, then: portcullis check && portcullis run",
        config.display(),
        scaffold::FOLDER
    ));
    Ok(ExitCode::SUCCESS)
}
