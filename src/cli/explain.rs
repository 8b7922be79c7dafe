//! `portcullis explain`.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use super::ConfigFile;
use super::print;
use crate::base::clock::{Now, parse_time};
use crate::config::{ConfigError, LoadMode, ReadError, pem};
use crate::policy::Gateway;
use crate::request::MockIdentity;
use crate::review::simulate::SimulatedRequest;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
        portcullis explain GET https://api.example.com/posts \
        -H \"Authorization: Bearer $TOKEN\"\n  \
        portcullis explain POST /tenants/acme/posts \
        --as 'users={\"sub\":\"ann\",\"tenant_id\":\"acme\"}'")]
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
    let request = simulated_request(&args)?;

    let mut now = Now::read();
    if let Some(at) = args.at {
        now.unix = Duration::from_secs_f64(at.max(0.0));
    }
    let report = request.run(&gateway, now)?;

    if args.json {
        print(&serde_json::json!(report).to_string());
    } else {
        print(&report.to_string());
    }
    Ok(ExitCode::SUCCESS)
}

fn simulated_request(args: &Args) -> Result<SimulatedRequest, ConfigError> {
    let headers = headers(args)?;

    let data = args.data.as_deref().unwrap_or_default();
    let body = match data.strip_prefix('@') {
        Some(file) => read(file.as_ref())?,
        None => data.into(),
    };
    let chain = match &args.cert {
        Some(file) => pem::certificates(&read(file)?)?,
        None => Vec::new(),
    };

    let mut mock_identities = Vec::new();
    for text in &args.mock_identity {
        let Some(identity) = parse_mock_identity(text) else {
            return Err(ConfigError::new("a stand-in is AUTH={\"claim\":\"value\"}"));
        };
        mock_identities.push(identity);
    }

    Ok(SimulatedRequest {
        method: args.method.clone(),
        url: args.url.clone(),
        ip: args.ip,
        headers,
        body: body.into(),
        chain,
        mock_identities,
    })
}

fn headers(args: &Args) -> Result<Vec<(String, String)>, ConfigError> {
    let mut headers = Vec::new();
    for line in &args.header {
        let Some((name, value)) = line.split_once(':') else {
            return Err(ConfigError::new("a header is \"Name: value\""));
        };
        headers.push((name.to_owned(), value.to_owned()));
    }

    let has_type = headers
        .iter()
        .any(|(name, _)| name.eq_ignore_ascii_case("content-type"));
    if args.data.is_some() && !has_type {
        // As curl does.
        headers.push((
            "content-type".into(),
            "application/x-www-form-urlencoded".into(),
        ));
    }
    Ok(headers)
}

fn parse_mock_identity(text: &str) -> Option<MockIdentity> {
    let (auth, claims) = text.split_once('=')?;
    Some(MockIdentity {
        auth: auth.into(),
        claims: claims.parse().ok()?,
    })
}

fn read(path: &Path) -> Result<Vec<u8>, ReadError> {
    std::fs::read(path).map_err(|cause| ReadError::Io {
        path: path.into(),
        cause,
    })
}
