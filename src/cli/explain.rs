//! `portcullis explain`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::ConfigFile;
use super::print;
use crate::base::clock::{Now, parse_time};
use crate::config::{ConfigError, LoadMode, pem};
use crate::policy::Gateway;
use crate::request::MockIdentity;
use crate::review::simulate::SimulatedRequest;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  portcullis explain GET https://api.example.com/posts -H \"Authorization: Bearer $TOKEN\"\n  portcullis explain POST /tenants/acme/posts --as 'users={\"sub\":\"ann\",\"tenant_id\":\"acme\"}'"
)]
pub struct Args {
    method: String,
    url: String,
    #[command(flatten)]
    file: ConfigFile,
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// The body, or @FILE
    #[arg(short, long)]
    data: Option<String>,
    /// The client's address
    #[arg(long, default_value = "192.0.2.1")]
    ip: IpAddr,
    /// The client's certificate and its intermediates
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The time, in RFC 3339. Default: now
    #[arg(long, value_parser = parse_time)]
    at: Option<f64>,
    /// A stand-in identity: an authenticator, and its claims as JSON
    #[arg(long = "as", value_name = "AUTH=CLAIMS")]
    mock_identity: Vec<String>,
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let gateway = Gateway::load(&args.file.config, LoadMode::Offline)?;
    let read = |path: &std::path::Path| {
        std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    let header = |line: &String| {
        line.split_once(':')
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .ok_or_else(|| ConfigError::new("a header is \"Name: value\""))
    };
    let mut headers: Vec<_> = args.header.iter().map(header).collect::<Result<_, _>>()?;
    if args.data.is_some()
        && !headers
            .iter()
            .any(|(name, _)| name.eq_ignore_ascii_case("content-type"))
    {
        // As curl does.
        headers.push((
            "content-type".into(),
            "application/x-www-form-urlencoded".into(),
        ));
    }
    let data = args.data.unwrap_or_default();
    let mock_identity = |text: &String| {
        let (auth, claims) = text.split_once('=')?;
        Some(MockIdentity {
            auth: auth.into(),
            claims: claims.parse().ok()?,
        })
    };
    let trial = SimulatedRequest {
        body: data
            .strip_prefix('@')
            .map_or_else(|| Ok(data.clone().into_bytes()), |file| read(file.as_ref()))?
            .into(),
        chain: args
            .cert
            .map(|file| pem::certificates(&read(&file)?))
            .transpose()?
            .unwrap_or_default(),
        mock_identities: args
            .mock_identity
            .iter()
            .map(mock_identity)
            .collect::<Option<_>>()
            .ok_or_else(|| ConfigError::new("a stand-in is AUTH={\"claim\":\"value\"}"))?,
        method: args.method,
        url: args.url,
        ip: args.ip,
        headers,
    };
    let now = Now::read();
    let report = trial.run(
        &gateway,
        Now {
            unix: args
                .at
                .map_or(now.unix, |at| Duration::from_secs_f64(at.max(0.0))),
            ..now
        },
    )?;
    print(&if args.json {
        serde_json::json!(report).to_string()
    } else {
        report.to_string()
    });
    Ok(ExitCode::SUCCESS)
}
