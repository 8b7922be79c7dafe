//! What compiling a config needs from outside it: files, secrets, and the previous load's state.

use std::any::{Any, TypeId};
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use rustls::pki_types::CertificateDer;
use url::Url;

use super::{At, Document, Elsewhere, Fault, Files, Form, Secret, Span, pem, unknown};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// `run` and `check`: everything that the config names must be there.
    Serve,
    /// `explain`, `test` and `diff`: secrets may be missing, and nothing will use the network.
    Offline,
}

/// State that outlives a reload, found by its type and the settings that made it.
pub type Kept = HashMap<(TypeId, String), Arc<dyn Any + Send + Sync>>;

pub struct Loader<'a> {
    pub document: &'a Document,
    pub purpose: Purpose,
    pub files: &'a mut Files,
    pub previous: &'a Kept,
    pub kept: Kept,
    /// Each certificate file, with its earliest expiry in Unix seconds.
    pub expiries: Vec<(At, PathBuf, f64)>,
}

impl Loader<'_> {
    pub fn fault(&self, at: &At, message: impl fmt::Display) -> Fault {
        self.document.fault(at, message)
    }

    pub fn ensure(&self, holds: bool, at: &At, message: impl fmt::Display) -> Result<(), Fault> {
        if holds {
            Ok(())
        } else {
            Err(self.fault(at, message))
        }
    }

    /// The section that `name` refers to.
    pub fn find<'t, T>(
        &self,
        at: &At,
        what: &str,
        name: &str,
        sections: &'t BTreeMap<String, T>,
    ) -> Result<&'t T, Fault> {
        sections
            .get(name)
            .ok_or_else(|| self.fault(at, unknown(what, name, sections.keys().map(String::as_str))))
    }

    pub fn positive(&self, at: &At, span: Span) -> Result<Duration, Fault> {
        self.ensure(!span.0.is_zero(), at, "this duration must be above zero")?;
        Ok(span.0)
    }

    /// A header's value, which may be a secret.
    pub fn header_value(&mut self, at: &At, value: &Secret) -> Result<HeaderValue, Fault> {
        let value = self.secret(at, value)?.unwrap_or_default();
        value.parse().map_err(|_| {
            self.fault(
                at,
                "a header's value cannot hold line breaks or control characters",
            )
        })
    }

    pub fn is_offline(&self) -> bool {
        self.purpose == Purpose::Offline
    }

    /// Paths are relative to the config file.
    pub fn path(&self, path: &Path) -> PathBuf {
        self.document
            .path
            .parent()
            .unwrap_or(Path::new(""))
            .join(path)
    }

    /// The previous load's value for the same `settings`, or a new one.
    pub fn keep<T: Any + Send + Sync>(
        &mut self,
        settings: impl fmt::Debug,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let key = (TypeId::of::<T>(), format!("{settings:?}"));
        let known = self.kept.get(&key).or_else(|| self.previous.get(&key));
        let value = known
            .and_then(|value| value.clone().downcast().ok())
            .unwrap_or_else(|| Arc::new(make()));
        self.kept.insert(key, value.clone());
        value
    }

    /// Reads a file of keys or certificates. It is `None` only offline, where it may be missing.
    pub fn material<T>(
        &mut self,
        at: &At,
        path: &Path,
        parse: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Result<Option<T>, Fault> {
        let path = self.path(path);
        match self.files.read(&path) {
            Ok(bytes) => parse(&bytes)
                .map(Some)
                .map_err(|cause| self.fault(at, format!("{}: {cause}", path.display()))),
            Err(error)
                if self.is_offline()
                    && matches!(
                        error.kind(),
                        ErrorKind::NotFound | ErrorKind::PermissionDenied
                    ) =>
            {
                Ok(None)
            }
            Err(error) => Err(self.fault(at, format!("cannot read {}: {error}", path.display()))),
        }
    }

    /// Stands for a file's contents in the settings given to [`Self::keep`].
    pub fn digest(&mut self, path: &Path) -> Option<[u8; 32]> {
        self.files
            .read(&self.path(path))
            .ok()
            .map(|bytes| crate::auth::sha256(&bytes))
    }

    /// A TOML file of keys or revocations; `None` as for [`Self::material`].
    pub fn side_document(&mut self, at: &At, path: &Path) -> Result<Option<Document>, Fault> {
        let text = self.material(at, path, super::decode)?;
        Ok(text.map(|text| Document::new(&self.path(path), text)))
    }

    /// Empty only offline.
    pub fn certificates(
        &mut self,
        at: &At,
        path: &Path,
    ) -> Result<Vec<CertificateDer<'static>>, Fault> {
        let chain = self
            .material(at, path, pem::certificates)?
            .unwrap_or_default();
        let earliest = chain
            .iter()
            .filter_map(|der| pem::not_after(der))
            .reduce(f64::min);
        self.expiries
            .extend(earliest.map(|expiry| (at.clone(), path.into(), expiry)));
        Ok(chain)
    }

    /// A secret's value, without a file's final line ends; `None` as for [`Self::material`].
    pub fn secret(&mut self, at: &At, secret: &Secret) -> Result<Option<String>, Fault> {
        let value = match secret {
            Form::Short(value) => Some(value.clone()),
            Form::Table(Elsewhere::File(path)) => self
                .material(at, path, super::decode)?
                .map(|text| text.trim_end_matches('\n').into()),
            Form::Table(Elsewhere::Env(name)) => match std::env::var(name) {
                Ok(value) if !value.is_empty() => Some(value),
                _ if self.is_offline() => None,
                _ => {
                    return Err(
                        self.fault(at, format!("the environment variable {name} is not set"))
                    );
                }
            },
        };
        self.ensure(value.as_deref() != Some(""), at, "this value is empty")?;
        Ok(value)
    }

    /// A value that is public but may be kept outside the config. Offline, a missing one is stood in
    /// for by a URL that is named after it and matches nothing.
    pub fn setting(&mut self, at: &At, setting: &Secret) -> Result<String, Fault> {
        let name = match (self.secret(at, setting)?, setting) {
            (Some(value), _) => return Ok(value.trim().into()),
            (None, Form::Table(Elsewhere::Env(name)) | Form::Short(name)) => name.clone(),
            (None, Form::Table(Elsewhere::File(path))) => path.display().to_string(),
        };
        Ok(format!(
            "https://unset-{}.invalid",
            name.to_ascii_lowercase()
                .replace(|c: char| !c.is_ascii_alphanumeric(), "-")
        ))
    }

    /// An `http` or `https` URL. Faults never quote it, since it may hold a password.
    pub fn http_url(&self, at: &At, text: &str) -> Result<Url, Fault> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
            Err(error) if text.contains("://") => {
                Err(self.fault(at, format!("this is not a URL: {error}")))
            }
            _ => Err(self.fault(at, "this URL must start with http:// or https://")),
        }
    }

    /// An origin as browsers send it: lower case, with no default port and no trailing slash.
    pub fn origin(&mut self, at: &At, setting: &Secret) -> Result<String, Fault> {
        let text = self.setting(at, setting)?;
        let url = Url::parse(&text).ok().filter(|url| url.has_host());
        let url = url.ok_or_else(|| {
            self.fault(
                at,
                "an origin is a scheme and a host, such as \"https://app.example.com\"",
            )
        })?;
        let bare = matches!(url.path(), "" | "/")
            && url.query().is_none()
            && url.fragment().is_none()
            && url.username().is_empty();
        let origin = url[..url::Position::AfterPort].to_ascii_lowercase();
        self.ensure(
            bare,
            at,
            "an origin has a scheme, a host and perhaps a port, and nothing after them",
        )?;
        Ok(origin)
    }
}
