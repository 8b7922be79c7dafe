//! `portcullis token`: credentials for trying routes out.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nostr::prelude::{EventBuilder, FinalizeEvent, Keys, Kind, Tag};
use serde_json::{Value, json};

use super::ConfigFile;
use super::print;
use crate::auth::AuthConfig;
use crate::auth::jwt::{JwtConfig, for_tenant, is_template};
use crate::base::clock::Now;
use crate::base::sha256;
use crate::config::{
    ConfigDuration, ConfigError, ConfigMethod, Document, Files, KeyPath, LoadMode, Loader,
    ReloadCache, Source, read_text,
};
use crate::jose;
use crate::policy::GatewayConfig;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  portcullis token jwt --claim sub=ann --claim tenant_id=acme\n  portcullis token jwt --auth users --key private.pem --claim sub=ann\n  portcullis token nip98 POST https://api.example.com/posts -d '{}'"
)]
pub struct Args {
    #[command(subcommand)]
    kind: Token,
}

#[derive(clap::Subcommand)]
enum Token {
    /// A JWT with the issuer, audience and required claims of an authenticator
    Jwt(JwtArgs),
    /// A signed event, for `Authorization: Nostr ...`
    Nip98 {
        method: ConfigMethod,
        url: String,
        /// The body, whose hash becomes the payload tag
        #[arg(short, long)]
        data: Option<String>,
        /// A file with the secret key, in hex or as an nsec. Default: a new key
        #[arg(long, value_name = "FILE")]
        key: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
struct JwtArgs {
    #[command(flatten)]
    file: ConfigFile,
    /// Needed where the config has several JWT authenticators
    #[arg(long, value_name = "NAME")]
    auth: Option<String>,
    /// The private key, unless the authenticator has a shared secret
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    #[arg(long)]
    kid: Option<String>,
    /// A value is JSON if it reads as JSON, and else a string
    #[arg(long, value_name = "NAME=VALUE")]
    claim: Vec<String>,
    #[arg(long, default_value = "1h")]
    expires_in: ConfigDuration,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let token = match args.kind {
        Token::Jwt(args) => jwt(&args)?,
        Token::Nip98 {
            method,
            url,
            data,
            key,
        } => nip98(&method, url, data, key.as_deref())?,
    };
    print(&token);
    Ok(ExitCode::SUCCESS)
}

fn nip98(
    method: &ConfigMethod,
    url: String,
    body: Option<String>,
    key_file: Option<&Path>,
) -> Result<String, ConfigError> {
    let keys = match key_file {
        Some(file) => Keys::parse(read_text(file)?.trim())
            .map_err(|_| ConfigError::new("a secret key is 64 hex digits or an nsec"))?,
        None => Keys::generate(),
    };

    let mut tags = vec![
        Tag::custom("u", [url]),
        Tag::custom("method", [method.to_string()]),
    ];
    if let Some(body) = body {
        tags.push(Tag::custom(
            "payload",
            [hex::encode(sha256(body.as_bytes()))],
        ));
    }

    let event = EventBuilder::new(Kind::from(27235), "")
        .tags(tags)
        .finalize(&keys)
        .map_err(ConfigError::new)?;
    Ok(STANDARD.encode(json!(event).to_string()))
}

fn jwt(args: &JwtArgs) -> Result<String, ConfigError> {
    let document = Document::read(&args.file.config)?;
    let config = GatewayConfig::parse(&document)?;
    let (name, auth) = super::choose(&config, args.auth.as_deref(), "JWT", |auth| match auth {
        AuthConfig::Jwt(jwt) => Some(jwt),
        _ => None,
    })?;

    let (mut files, nothing_kept) = (Files::default(), ReloadCache::default());
    let mut loader = Loader::new(&document, LoadMode::Serve, &mut files, &nothing_kept);
    let at = KeyPath::top("auth").key(name);
    let claims = claims(args, auth, &mut loader, &at)?;

    let key = match (auth.secret.first(), &args.key) {
        (Some(secret), _) => auth
            .secret_encoding
            .read(&mut loader, &at.key("secret"), secret)?
            .unwrap_or_default(),
        (None, Some(file)) => std::fs::read(file)
            .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
        (None, None) => {
            let error = ConfigError::new(format!("auth.{name} has only public keys"));
            return Err(error.help("give the private one with --key"));
        }
    };

    // The first of the algorithms that suits the key.
    let mut failure = document.error(&at, "`algorithms` is missing");
    for &algorithm in auth.algorithms.iter() {
        match jose::sign(algorithm, args.kid.as_deref(), &claims, &key) {
            Ok(token) => return Ok(token),
            Err(error) => failure = ConfigError::new(error),
        }
    }
    Err(failure)
}

/// What the authenticator demands, and over that what `--claim` gives.
fn claims(
    args: &JwtArgs,
    auth: &JwtConfig,
    loader: &mut Loader,
    at: &KeyPath,
) -> Result<Value, ConfigError> {
    let now = Now::read().unix.as_secs();
    let mut claims = json!({
        "sub": "test",
        "iat": now,
        "exp": now + args.expires_in.0.as_secs(),
        "jti": super::scaffold::random_hex(12)?,
    });

    if let Some(issuer) = auth.issuer.first() {
        claims["iss"] = loader.setting(&at.key("issuer"), issuer)?.into();
    }
    if let Some(audience) = auth.audience.first() {
        claims["aud"] = json!(audience);
    } else if let Some(resource) = &auth.resource {
        claims["aud"] = loader.setting(&at.key("resource"), resource)?.into();
    }

    // A nested claim, which a pointer names, is left to `--claim`.
    if let Some(Source::Claim(claim)) = &auth.principal
        && !claim.0.starts_with('/')
        && claims[&claim.0].is_null()
    {
        claims[&claim.0] = "test".into();
    }
    for (claim, value) in &auth.require {
        if !claim.0.starts_with('/') {
            claims[&claim.0] = value.get(0).unwrap_or(value).clone();
        }
    }

    for claim in &args.claim {
        let (name, value) = super::claim::parse(claim)?;
        claims[name] = value;
    }

    if let Some(issuer) = claims["iss"].as_str().filter(|issuer| is_template(issuer)) {
        let tenant = claims["tid"].as_str().unwrap_or("test").to_owned();
        claims["iss"] = for_tenant(issuer, &tenant).into();
        claims["tid"] = tenant.into();
    }
    Ok(claims)
}
