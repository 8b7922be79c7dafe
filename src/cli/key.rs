//! `portcullis key`: edits a key file, keeping its comments.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use annotate_snippets::Level;
use argon2::PasswordHasher;
use serde_json::{Value, json};
use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, Table, value};

use super::ConfigFile;
use super::scaffold::random_hex;
use super::{print, tell};
use crate::auth::AuthConfig;
use crate::auth::methods::api_key::key_file::{Entry, KeyFile};
use crate::base::clock::{Now, format_time, parse_time};
use crate::base::sha256;
use crate::config::{ConfigDuration, ConfigError, Document, unknown};
use crate::policy::GatewayConfig;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  \
        portcullis key create ci-deploy --tenant acme --role member --expires 90d\n  \
        portcullis key create acme-1 --tenant acme --claim plan=pro\n  \
        portcullis key list\n  \
        portcullis key revoke ci-deploy")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    config: ConfigFile,
    /// Needed where the config has several key files
    #[arg(long, global = true, value_name = "NAME")]
    auth: Option<String>,
    /// The key file, in place of the one that the config names
    #[arg(long, global = true, value_name = "FILE")]
    file: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a key and print it, this once
    Create(New),
    /// Show each key's id, tenant, roles, scopes and expiry
    List {
        /// Print a list of objects
        #[arg(long)]
        json: bool,
    },
    /// Remove every key with this id
    Revoke { id: String },
}

#[derive(clap::Args, Default)]
pub struct New {
    /// The principal
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub id: String,
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub tenant: Option<String>,
    #[arg(long)]
    pub role: Vec<String>,
    #[arg(long)]
    pub scope: Vec<String>,
    /// A value is JSON if it reads as JSON, and else a string
    #[arg(long, value_name = "NAME=VALUE")]
    pub claim: Vec<String>,
    /// A duration from now, or an RFC 3339 time
    #[arg(long)]
    pub expires: Option<String>,
    /// Store an Argon2 hash in place of SHA-256
    #[arg(long)]
    pub argon2: bool,
}

pub fn run(args: Args) -> Result<ExitCode, ConfigError> {
    let path = match &args.file {
        Some(path) => path.clone(),
        None => configured_file(&args)?,
    };

    match args.action {
        Action::Create(new) => print(&create(&path, &new)?),
        Action::List { json: false } => print(&list(&path)?),
        Action::List { json: true } => print(&list_as_json(&path)?),
        Action::Revoke { id } => edit(&path, |keys, trailing| revoke(keys, trailing, &id))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// The key file that the config names.
fn configured_file(args: &Args) -> Result<PathBuf, ConfigError> {
    let config = GatewayConfig::parse(&Document::read(&args.config.config)?)?;
    let (_, file) = super::choose(
        &config,
        args.auth.as_deref(),
        "key file",
        |auth| match auth {
            AuthConfig::ApiKey(keys) => keys.file.as_ref(),
            _ => None,
        },
    )?;
    Ok(args.config.config.with_file_name("").join(file))
}

fn list(path: &Path) -> Result<String, ConfigError> {
    let row = |entry: Entry| {
        let expires = match entry.expires {
            Some(time) => format_time(time.0),
            None => "never".into(),
        };
        vec![
            entry.id,
            entry.tenant.unwrap_or_default(),
            entry.roles.join(","),
            entry.scopes.unwrap_or_default().join(","),
            expires,
        ]
    };

    let file: KeyFile = Document::read(path)?.parse()?;
    let rows = file.key.into_iter().map(row).collect();
    Ok(super::table(
        &["ID", "TENANT", "ROLES", "SCOPES", "EXPIRES"],
        rows,
    ))
}

/// No hash is shown. `scopes` is null where the entry has none, which differs from an empty list.
fn list_as_json(path: &Path) -> Result<String, ConfigError> {
    let object = |entry: Entry| {
        json!({
            "id": entry.id,
            "tenant": entry.tenant.filter(|tenant| !tenant.is_empty()),
            "roles": entry.roles.0,
            "scopes": entry.scopes.map(|scopes| scopes.0),
            "expires": entry.expires.map(|time| format_time(time.0)),
        })
    };

    let file: KeyFile = Document::read(path)?.parse()?;
    Ok(Value::from_iter(file.key.into_iter().map(object)).to_string())
}

/// Adds a key to the file, and returns it. The file holds only its hash.
pub fn create(path: &Path, new: &New) -> Result<String, ConfigError> {
    let prefix = format!("pk_{}", random_hex(6)?);
    let key = format!("{prefix}_{}", random_hex(32)?);

    let mut entry = Table::new();
    entry["id"] = value(&new.id);
    if new.argon2 {
        let hash = argon2::Argon2::default()
            .hash_password(key.as_bytes())
            .map_err(ConfigError::new)?;
        entry["hash"] = value(hash.to_string());
        entry["prefix"] = value(prefix);
    } else {
        entry["hash"] = value(format!("sha256:{}", hex::encode(sha256(key.as_bytes()))));
    }

    if let Some(tenant) = &new.tenant {
        entry["tenant"] = value(tenant);
    }
    for (name, list) in [("roles", &new.role), ("scopes", &new.scope)] {
        if !list.is_empty() {
            entry[name] = value(Array::from_iter(list));
        }
    }
    if let Some(expires) = &new.expires {
        entry["expires"] = value(expiry(expires)?);
    }
    if !new.claim.is_empty() {
        entry["claims"] = value(super::claim::table(&new.claim)?);
    }

    super::scaffold::create(path, "")?;
    let mut differences = None;
    edit(path, |keys, trailing| {
        let latest = keys.iter().filter(|known| id_of(known) == new.id).last();
        differences = latest.map(|latest| rights_that_differ(latest, &entry));
        if keys.is_empty() {
            entry.decor_mut().set_prefix(std::mem::take(trailing));
        }
        keys.push(entry);
        Ok(())
    })?;

    // A second key is how one is rotated, so it is made all the same.
    if let Some(differences) = differences {
        let mut message = format!(
            "{} has a key already; this adds another, and both work",
            new.id
        );
        if !differences.is_empty() {
            message += &format!(", but they differ in {}", differences.join(" and "));
        }
        let help = "`portcullis key revoke` removes every key of an id";
        tell(Level::WARNING, &ConfigError::new(message).help(help));
    }
    Ok(key)
}

/// A new key inherits nothing, which whoever rotates one may not expect.
fn rights_that_differ(one: &Table, other: &Table) -> Vec<&'static str> {
    let meaning = |entry: &Table, field: &str| {
        let value = entry.get(field)?.clone().into_value().ok()?;
        let read = format!("value = {value}").parse::<toml::Table>();
        read.ok()
    };
    let fields = ["tenant", "roles", "scopes", "claims"].into_iter();
    fields
        .filter(|field| meaning(one, field) != meaning(other, field))
        .collect()
}

/// The time that `--expires` names, as a duration from now or outright.
fn expiry(text: &str) -> Result<toml_edit::Datetime, ConfigError> {
    let time = match text.parse() {
        Ok(ConfigDuration(life)) => Now::read().seconds() + life.as_secs_f64(),
        Err(_) => parse_time(text).map_err(ConfigError::new)?,
    };
    format_time(time).parse().map_err(ConfigError::new)
}

fn id_of(entry: &Table) -> String {
    let id = entry.get("id").and_then(Item::as_str);
    id.unwrap_or_default().to_owned()
}

/// A comment above a removed entry may head the whole file, so it moves to the next.
fn revoke(keys: &mut ArrayOfTables, trailing: &mut String, id: &str) -> Result<(), ConfigError> {
    let ids: Vec<_> = keys.iter().map(id_of).collect();
    if !ids.iter().any(|known| known == id) {
        let message = unknown("key", id, ids.iter().map(String::as_str));
        return Err(ConfigError::new(message));
    }

    let mut carried = String::new();
    for entry in keys.iter_mut() {
        let above = entry
            .decor()
            .prefix()
            .and_then(|text| text.as_str())
            .unwrap_or_default()
            .to_owned();
        if id_of(entry) != id {
            entry
                .decor_mut()
                .set_prefix(std::mem::take(&mut carried) + &above);
        } else if above.contains('#') {
            carried += &above;
        }
    }

    trailing.insert_str(0, &carried);
    keys.retain(|entry| id_of(entry) != id);
    Ok(())
}

/// Changes the entries and the text after them under a lock, and replaces the file in one step.
fn edit(
    path: &Path,
    change: impl FnOnce(&mut ArrayOfTables, &mut String) -> Result<(), ConfigError>,
) -> Result<(), ConfigError> {
    let failed =
        |error: io::Error| ConfigError::new(format!("cannot change {}: {error}", path.display()));
    let path = path.canonicalize().map_err(failed)?;
    let folder = path.parent().unwrap_or(&path);

    // The folder is locked, since the file itself is replaced.
    let lock = File::open(folder)
        .and_then(|lock| lock.lock().map(|()| lock))
        .map_err(failed)?;

    let document = Document::read(&path)?;
    document.parse::<KeyFile>()?;
    let mut text: DocumentMut = document.text().parse().map_err(ConfigError::new)?;
    let mut trailing = text.trailing().as_str().unwrap_or_default().to_owned();
    let keys = text
        .entry("key")
        .or_insert(Item::ArrayOfTables(ArrayOfTables::new()))
        .as_array_of_tables_mut();
    let Some(keys) = keys else {
        return Err(ConfigError::new(
            "only a file of [[key]] tables can be edited",
        ));
    };

    change(keys, &mut trailing)?;
    text.set_trailing(trailing);

    replace(&path, folder, &text.to_string()).map_err(failed)?;
    lock.sync_all().map_err(failed)
}

/// Replaces a file by a rename, keeping its owner and its permissions.
fn replace(path: &Path, folder: &Path, text: &str) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    let old = path.metadata()?;

    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(old.permissions())?;
    // Root may edit a file that the gateway's own user has to read.
    std::os::unix::fs::fchown(file.as_file(), Some(old.uid()), Some(old.gid()))?;
    file.as_file().sync_all()?;

    file.persist(path)?;
    Ok(())
}
