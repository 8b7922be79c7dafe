//! `portcullis token`: credentials for trying routes out.

use std::path::PathBuf;
use std::process::ExitCode;

use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, RsaEncoding, RsaKeyPair};
use aws_lc_rs::{hmac, rand};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use nostr::prelude::{EventBuilder, FinalizeEvent, Keys, Kind, Tag};
use serde_json::{Value, json};

use super::ConfigFile;
use super::print;
use crate::auth::AuthConfig;
use crate::base::clock::Now;
use crate::base::sha256;
use crate::config::{
    ConfigDuration, ConfigError, ConfigMethod, Document, Files, KeyPath, LoadMode, Loader,
    ReloadCache, Source, pem, read_text,
};
use crate::jose::JwtAlgorithm::{self, *};
use crate::jose::hmac_of;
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
    print(&match args.kind {
        Token::Jwt(args) => jwt_for_config(&args)?,
        Token::Nip98 {
            method,
            url,
            data,
            key,
        } => {
            let keys = match key {
                Some(file) => Keys::parse(read_text(&file)?.trim())
                    .map_err(|_| ConfigError::new("a secret key is 64 hex digits or an nsec"))?,
                None => Keys::generate(),
            };
            let payload = data.map(|data| ("payload", hex::encode(sha256(data.as_bytes()))));
            let tags = [("u", url), ("method", method.to_string())]
                .into_iter()
                .chain(payload)
                .map(|(name, value)| Tag::custom(name, [value]));
            STANDARD.encode(
                json!(
                    EventBuilder::new(Kind::from(27235), "")
                        .tags(tags)
                        .finalize(&keys)
                        .map_err(ConfigError::new)?
                )
                .to_string(),
            )
        }
    });
    Ok(ExitCode::SUCCESS)
}

fn jwt_for_config(args: &JwtArgs) -> Result<String, ConfigError> {
    let document = Document::read(&args.file.config)?;
    let config = GatewayConfig::parse(&document)?;
    let (name, auth) = super::choose(&config, args.auth.as_deref(), "JWT", |auth| {
        if let AuthConfig::Jwt(jwt) = auth {
            Some(jwt)
        } else {
            None
        }
    })?;
    let (mut files, nothing_kept) = (Files::default(), ReloadCache::default());
    let mut loader = Loader::new(&document, LoadMode::Serve, &mut files, &nothing_kept);
    let (at, now) = (KeyPath::top("auth").key(name), Now::read().unix.as_secs());
    let mut claims = json!({ "sub": "test", "iat": now, "exp": now + args.expires_in.0.as_secs(), "jti": super::scaffold::random_hex(12)? });
    if let Some(issuer) = auth.issuer.first() {
        claims["iss"] = loader.setting(&at.key("issuer"), issuer)?.into();
    }
    if let Some(audience) = auth.audience.first() {
        claims["aud"] = json!(audience);
    }
    if let Some(Source::Claim(claim)) = &auth.principal
        && !claim.0.starts_with('/')
        && claims[&claim.0].is_null()
    {
        claims[&claim.0] = "test".into();
    }
    for (claim, value) in auth
        .require
        .iter()
        .filter(|(claim, _)| !claim.0.starts_with('/'))
    {
        claims[&claim.0] = value.get(0).unwrap_or(value).clone();
    }
    for claim in &args.claim {
        let (name, value) = claim
            .split_once('=')
            .ok_or_else(|| ConfigError::new("a claim is NAME=VALUE"))?;
        claims[name] = value.parse().unwrap_or_else(|_| value.into());
    }
    let key = match (&args.key, auth.secret.first()) {
        (_, Some(secret)) => loader
            .secret(&at.key("secret"), secret)?
            .unwrap_or_default()
            .into_bytes(),
        (Some(file), None) => std::fs::read(file)
            .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
        (None, None) => {
            return Err(
                ConfigError::new(format!("auth.{name} has only public keys"))
                    .help("give the private one with --key"),
            );
        }
    };
    let attempts = auth
        .algorithms
        .iter()
        .map(|algorithm| jwt(*algorithm, args.kid.as_deref(), &claims, &key));
    attempts
        .reduce(Result::or)
        .unwrap_or_else(|| Err(document.error(&at, "`algorithms` is missing")))
}

/// `key` is a shared secret, or the contents of a private key's file.
pub fn jwt(
    algorithm: JwtAlgorithm,
    key_id: Option<&str>,
    claims: &Value,
    key: &[u8],
) -> Result<String, ConfigError> {
    let mut header = json!({ "alg": algorithm.to_string(), "typ": "JWT" });
    if let Some(id) = key_id {
        header["kid"] = id.into();
    }
    let signed = [&header, claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let signature = match hmac_of(algorithm) {
        Some(hash) => hmac::sign(&hmac::Key::new(hash, key), signed.as_bytes())
            .as_ref()
            .to_vec(),
        None => sign(
            algorithm,
            pem::private_key(key)?.secret_der(),
            signed.as_bytes(),
        )
        .ok_or_else(|| format!("this key cannot sign {algorithm}"))?,
    };
    Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
}

fn sign(algorithm: JwtAlgorithm, der: &[u8], message: &[u8]) -> Option<Vec<u8>> {
    let random = rand::SystemRandom::new();
    let ecdsa = |curve| {
        Some(
            EcdsaKeyPair::from_private_key_der(curve, der)
                .ok()?
                .sign(&random, message)
                .ok()?
                .as_ref()
                .to_vec(),
        )
    };
    let padding: &dyn RsaEncoding = match algorithm {
        Es256 => return ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING),
        Es384 => return ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING),
        EdDsa => {
            return Some(
                Ed25519KeyPair::from_pkcs8(der)
                    .ok()?
                    .sign(message)
                    .as_ref()
                    .to_vec(),
            );
        }
        Hs256 | Hs384 | Hs512 => return None,
        Rs256 => &signature::RSA_PKCS1_SHA256,
        Rs384 => &signature::RSA_PKCS1_SHA384,
        Rs512 => &signature::RSA_PKCS1_SHA512,
        Ps256 => &signature::RSA_PSS_SHA256,
        Ps384 => &signature::RSA_PSS_SHA384,
        Ps512 => &signature::RSA_PSS_SHA512,
    };
    let key = RsaKeyPair::from_pkcs8(der)
        .or_else(|_| RsaKeyPair::from_der(der))
        .ok()?;
    let mut signature = vec![0; key.public_modulus_len()];
    key.sign(padding, &random, message, &mut signature)
        .ok()
        .map(|()| signature)
}
