//! Settings in the form in which they are compared.

use std::path::{Path, PathBuf};

use crate::base::sha256;
use crate::config::{
    Files, IpNetwork, OneOrMany, Secret, SecretSource, ShortOrTable, decode, is_subset,
};
use crate::policy::Gateway;

/// The two versions of something.
#[derive(Clone, Copy)]
pub struct Pair<T> {
    pub old: T,
    pub new: T,
}

/// A value that may be kept outside the config. It has no `Debug` or `Display`, and holds no
/// secret, so none can be printed.
///
/// The same path may name two files, since each config's paths start from its own folder.
#[derive(PartialEq)]
pub enum Contents {
    Digest([u8; 32]),
    /// Known by its name: the environment of `diff` is not the gateway's.
    Variable(String),
    UnreadableFile(PathBuf),
}

impl Contents {
    pub fn of_text(text: &str) -> Self {
        Self::Digest(sha256(text.as_bytes()))
    }

    pub fn of_secret(gateway: &Gateway, secret: &Secret) -> Self {
        match secret {
            ShortOrTable::Short(text) => Self::of_text(text),
            ShortOrTable::Table(SecretSource::Env(name)) => Self::Variable(name.clone()),
            ShortOrTable::Table(SecretSource::File(path)) => Self::of_file(gateway, path),
        }
    }

    pub fn of_secrets(gateway: &Gateway, secrets: &[Secret]) -> Vec<Self> {
        secrets
            .iter()
            .map(|secret| Self::of_secret(gateway, secret))
            .collect()
    }

    pub fn of_file(gateway: &Gateway, path: &Path) -> Self {
        let Ok(bytes) = Files::default().read(&locate(gateway, path)) else {
            return Self::UnreadableFile(path.into());
        };

        match decode(&bytes) {
            Ok(text) => Self::of_text(text.trim_end_matches('\n')),
            Err(_) => Self::Digest(sha256(&bytes)),
        }
    }

    pub fn of_optional_file(gateway: &Gateway, path: &Option<PathBuf>) -> Option<Self> {
        path.as_ref().map(|path| Self::of_file(gateway, path))
    }
}

/// Where a path in the config leads.
pub fn locate(gateway: &Gateway, path: &Path) -> PathBuf {
    gateway.document().folder().join(path)
}

/// A list that is empty unless it is written.
pub fn list<T>(key: &Option<OneOrMany<T>>) -> &[T] {
    key.as_deref().unwrap_or_default()
}

/// A switch that is off unless it is written.
pub fn is_on(key: &Option<bool>) -> bool {
    *key == Some(true)
}

/// A table that is off unless it is written, and may be switched off with `false`.
pub fn table<S, T>(key: &Option<ShortOrTable<S, T>>) -> Option<&T> {
    key.as_ref()?.table()
}

/// Whether `new` allows nothing that `old` did not, where a missing list allows everything.
pub fn allows_no_more<T: PartialEq>(
    old: &Option<OneOrMany<T>>,
    new: &Option<OneOrMany<T>>,
) -> bool {
    match (old, new) {
        (None, _) => true,
        (Some(_), None) => false,
        (Some(old), Some(new)) => is_subset(new, old),
    }
}

/// Whether each network of `part` lies within one of `whole`.
pub fn is_covered(part: &[IpNetwork], whole: &[IpNetwork]) -> bool {
    part.iter()
        .all(|net| whole.iter().any(|other| other.0.contains(&net.0)))
}
