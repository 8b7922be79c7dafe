//! Reads the files and secrets that a config names, and notes the digest of each.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustls::pki_types::CertificateDer;

use super::{CertificateExpiry, Loader};
use crate::base::heap::room_for_json;
use crate::base::sha256;
use crate::config::placeholder::Placeholder;
use crate::config::{
    ConfigError, Document, KeyPath, ReadError, Secret, SecretSource, ShortOrTable, decode, pem,
};

/// About the most that certificates, CRLs and lists of users take, to each byte of their file.
const PARSED_PER_BYTE: usize = 10;

impl Loader<'_> {
    /// The digest of each file and secret that has been read so far, in order.
    pub fn inputs(&self) -> &[[u8; 32]] {
        &self.inputs
    }

    /// Paths are relative to the main file: those of an included one have been restated so.
    pub fn path(&self, path: &Path) -> PathBuf {
        self.document.folder().join(path)
    }

    /// Reads a file of keys or certificates. It is `None` only offline, where it may be missing.
    pub fn material<T, E: fmt::Display>(
        &mut self,
        at: &KeyPath,
        path: &Path,
        parse: impl FnOnce(&[u8]) -> Result<T, E>,
    ) -> Result<Option<T>, ConfigError> {
        let Some(bytes) = self.bytes(at, path)? else {
            return Ok(None);
        };

        let mut room = PARSED_PER_BYTE * bytes.len();
        if bytes.trim_ascii_start().starts_with(b"{") {
            room += 3 * room_for_json(&bytes);
        }
        self.ensure_room(at, room)?;

        let parsed = parse(&bytes).map_err(|cause| self.error_in_file(at, path, cause))?;
        Ok(Some(parsed))
    }

    /// A text file that must be there, even offline. `path` has been through [`Self::path`].
    pub fn text(&mut self, at: &KeyPath, path: &Path) -> Result<String, ConfigError> {
        let text = self
            .files
            .text(path)
            .map_err(|cause| self.error(at, cause))?;
        self.inputs.push(sha256(text.as_bytes()));
        Ok(text)
    }

    /// Stands for a file's contents in the settings given to [`Self::keep`].
    pub fn digest(&mut self, path: &Path) -> Option<[u8; 32]> {
        self.read(&self.path(path)).ok()?;
        self.inputs.last().copied()
    }

    /// A TOML file of keys or revocations; `None` as for [`Self::material`].
    pub fn toml_file(
        &mut self,
        at: &KeyPath,
        path: &Path,
    ) -> Result<Option<Document>, ConfigError> {
        let Some(bytes) = self.bytes(at, path)? else {
            return Ok(None);
        };
        let text = decode(&bytes).map_err(|cause| self.error_in_file(at, path, cause))?;
        Ok(Some(Document::new(&self.path(path), text)))
    }

    /// Empty only offline.
    pub fn certificates(
        &mut self,
        at: &KeyPath,
        path: &Path,
    ) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
        let chain = self
            .material(at, path, pem::certificates)?
            .unwrap_or_default();

        let earliest = chain
            .iter()
            .filter_map(|der| pem::not_after(der))
            .reduce(f64::min);
        if let Some(expires) = earliest {
            self.resources.expiries.push(CertificateExpiry {
                at: at.clone(),
                file: path.into(),
                expires,
            });
        }
        Ok(chain)
    }

    /// A secret's value, without a file's final line ends; `None` as for [`Self::material`].
    pub fn secret(&mut self, at: &KeyPath, secret: &Secret) -> Result<Option<String>, ConfigError> {
        let value = match secret {
            ShortOrTable::Short(value) => {
                if let Some(placeholder) = Placeholder::find(value) {
                    let error = self.error(at, &placeholder).help(placeholder.help());
                    return Err(error.hiding_values());
                }
                Some(value.clone())
            }
            ShortOrTable::Table(SecretSource::File(path)) => {
                let text = self.material(at, path, decode)?;
                let value = text.map(|text| text.trim_end_matches('\n').to_owned());
                if value.as_ref().is_some_and(|it| it.ends_with([' ', '\t'])) {
                    let found = (at.clone(), path.clone());
                    self.resources.padded_secrets.push(found);
                }
                value
            }
            ShortOrTable::Table(SecretSource::Env(name)) => match std::env::var(name) {
                Ok(value) if !value.is_empty() => Some(value),
                _ if self.is_offline() => None,
                _ => {
                    return Err(
                        self.error(at, format!("the environment variable {name} is not set"))
                    );
                }
            },
        };

        self.ensure(value.as_deref() != Some(""), at, "this value is empty")?;
        let known = value.as_deref().unwrap_or_default();
        self.inputs.push(sha256(known.as_bytes()));
        Ok(value)
    }

    /// A value that is public but may be kept outside the config. Offline, a missing one is
    /// replaced by a URL that is named after it and matches nothing.
    pub fn setting(&mut self, at: &KeyPath, setting: &Secret) -> Result<String, ConfigError> {
        if let Some(value) = self.secret(at, setting)? {
            return Ok(value.trim().into());
        }

        let name = match setting {
            ShortOrTable::Table(SecretSource::Env(name)) | ShortOrTable::Short(name) => {
                name.clone()
            }
            ShortOrTable::Table(SecretSource::File(path)) => path.display().to_string(),
        };
        let label = name
            .to_ascii_lowercase()
            .replace(|c: char| !c.is_ascii_alphanumeric(), "-");
        // No name under `.invalid` resolves (RFC 6761 §6.4).
        Ok(format!("https://unset-{label}.invalid"))
    }

    /// `None` as for [`Self::material`].
    fn bytes(&mut self, at: &KeyPath, path: &Path) -> Result<Option<Bytes>, ConfigError> {
        let path = self.path(path);
        let cause = match self.read(&path) {
            Ok(bytes) => return Ok(Some(bytes)),
            Err(cause) => cause,
        };

        let is_out_of_reach = matches!(
            cause.kind(),
            ErrorKind::NotFound | ErrorKind::PermissionDenied
        );
        if is_out_of_reach && self.is_offline() {
            return Ok(None);
        }
        Err(self.error(at, ReadError::Io { path, cause }))
    }

    fn read(&mut self, path: &Path) -> io::Result<Bytes> {
        let bytes = self.files.read(path)?;
        self.inputs.push(sha256(&bytes));
        Ok(bytes)
    }

    fn error_in_file(&self, at: &KeyPath, path: &Path, cause: impl fmt::Display) -> ConfigError {
        self.error(at, format!("{}: {cause}", self.path(path).display()))
    }
}
