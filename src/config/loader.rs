//! What compiling a config needs from outside it: files, secrets, and the previous load's state.

use std::any::{Any, TypeId};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use url::Url;

use super::placeholder::Placeholder;
use super::room::Room;
use super::tables::{Table, Tables};
use super::{
    ConfigDuration, ConfigError, Document, Files, KeyPath, Mistakes, ReadError, Secret,
    SecretSource, ShortOrTable, pem, unknown,
};
use crate::base::heap::room_for_json;
use crate::base::{BackgroundTask, sha256};

/// About the most that certificates, CRLs and lists of users take, to each byte of their file.
const PARSED_PER_BYTE: usize = 10;

/// What a config is loaded for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoadMode {
    /// `run` and `check`: everything that the config names must be there.
    Serve,
    /// `explain`, `test` and `diff`: secrets may be missing, and nothing will use the network.
    Offline,
}

/// State that outlives a reload, such as a limit's counts, found by its type and the settings that
/// made it.
#[derive(Default)]
pub struct ReloadCache(Mutex<HashMap<CacheKey, Arc<dyn Any + Send + Sync>>>);

type CacheKey = (TypeId, String);

impl ReloadCache {
    /// Its values of one type, for a load that is to start afresh in all else.
    pub fn only<T: Any>(&self) -> Self {
        let mut kept = self.0.lock().clone();
        kept.retain(|(kind, _), _| *kind == TypeId::of::<T>());
        Self(Mutex::new(kept))
    }

    fn key<T: Any>(settings: impl fmt::Debug) -> CacheKey {
        (TypeId::of::<T>(), format!("{settings:?}"))
    }
}

/// When the first certificate in a file expires.
pub struct CertificateExpiry {
    /// The key that names the file.
    pub at: KeyPath,
    pub file: PathBuf,
    /// In Unix seconds.
    pub expires: f64,
}

/// What a load gathers beside the compiled config.
#[derive(Default)]
pub struct Resources {
    pub cache: ReloadCache,
    /// The tasks that the previous load did not have, which are yet to be started.
    pub new_tasks: Vec<Arc<dyn BackgroundTask>>,
    pub expiries: Vec<CertificateExpiry>,
    /// Each key whose secret ends in white space, with its file.
    pub padded_secrets: Vec<(KeyPath, PathBuf)>,
    pub tables: Tables,
}

impl Resources {
    /// For a config that will judge no more requests, and that no load will follow.
    pub fn release(&self) {
        self.tables.release();
        self.cache.0.lock().clear();
    }
}

/// One load of a config: every `compile` reads files and secrets, and reports errors, through it.
pub struct Loader<'a> {
    pub document: &'a Document,
    pub mistakes: Mistakes,
    mode: LoadMode,
    files: &'a mut Files,
    previous: &'a ReloadCache,
    resources: Resources,
    room: Room,
    /// The digest of each file and secret that has been read, in order.
    inputs: Vec<[u8; 32]>,
}

impl<'a> Loader<'a> {
    pub fn new(
        document: &'a Document,
        mode: LoadMode,
        files: &'a mut Files,
        previous: &'a ReloadCache,
    ) -> Self {
        Self {
            document,
            mistakes: Mistakes::default(),
            mode,
            files,
            previous,
            resources: Resources::default(),
            room: Room::measure(),
            inputs: Vec::new(),
        }
    }

    pub fn finish(self) -> Resources {
        self.resources
    }

    pub fn error(&self, at: &KeyPath, message: impl fmt::Display) -> ConfigError {
        self.document.error(at, message)
    }

    /// Compiles what is at `at`. If that fails, the mistake is noted and the load goes on without.
    pub fn attempt<T>(
        &mut self,
        at: &KeyPath,
        compile: impl FnOnce(&mut Self) -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        let error = match compile(self) {
            Ok(compiled) => return Ok(Some(compiled)),
            Err(error) => error,
        };
        self.mistakes.report(error)?;
        self.mistakes.doubt(at.clone());
        Ok(None)
    }

    pub fn ensure(
        &self,
        holds: bool,
        at: &KeyPath,
        message: impl fmt::Display,
    ) -> Result<(), ConfigError> {
        if holds {
            Ok(())
        } else {
            Err(self.error(at, message))
        }
    }

    /// Fails if the load has all but used up the process's memory, or would with `bytes` more.
    pub fn ensure_room(&self, at: &KeyPath, bytes: usize) -> Result<(), ConfigError> {
        // Finding the key's line would take more memory still.
        self.room.ensure(bytes).map_err(|cause| {
            let file = self.document.path.display();
            ConfigError::new(format!("{file}, at {at}: {cause}"))
        })
    }

    /// The digest of each file and secret that has been read so far, in order.
    pub fn inputs(&self) -> &[[u8; 32]] {
        &self.inputs
    }

    fn read(&mut self, path: &Path) -> io::Result<Bytes> {
        let bytes = self.files.read(path)?;
        self.inputs.push(sha256(&bytes));
        Ok(bytes)
    }

    /// The section that `name` refers to.
    pub fn find<'t, T>(
        &self,
        at: &KeyPath,
        what: &str,
        name: &str,
        sections: &'t BTreeMap<String, T>,
    ) -> Result<&'t T, ConfigError> {
        if let Some(section) = sections.get(name) {
            return Ok(section);
        }

        let kind = match what {
            "authenticator" => "auth",
            kind => kind,
        };
        let mut known: BTreeSet<_> = sections.keys().map(String::as_str).collect();
        known.extend(self.mistakes.doubted_names(kind));

        let mut error = self.error(at, unknown(what, name, known));
        error.is_consequence = self.mistakes.doubts(&KeyPath::top(kind).key(name));
        Err(error)
    }

    pub fn positive(
        &self,
        at: &KeyPath,
        duration: ConfigDuration,
    ) -> Result<Duration, ConfigError> {
        self.ensure(
            !duration.0.is_zero(),
            at,
            "this duration must be above zero",
        )?;
        Ok(duration.0)
    }

    /// A header's value, which may be a secret.
    pub fn header_value(
        &mut self,
        at: &KeyPath,
        value: &Secret,
    ) -> Result<HeaderValue, ConfigError> {
        let value = self.secret(at, value)?.unwrap_or_default();
        value.parse().map_err(|_| {
            self.error(
                at,
                "a header's value cannot hold line breaks or control characters",
            )
        })
    }

    pub fn is_offline(&self) -> bool {
        self.mode == LoadMode::Offline
    }

    /// Paths are relative to the main file: those of an included one have been restated so.
    pub fn path(&self, path: &Path) -> PathBuf {
        self.document.folder().join(path)
    }

    /// Holds `contents` only for as long as this config judges requests.
    pub fn table<T: Send + Sync + 'static>(&mut self, contents: Arc<T>) -> Table<T> {
        self.resources.tables.add(contents)
    }

    /// The previous load's value for the same `settings`, or a new one.
    pub fn keep<T: Any + Send + Sync>(
        &mut self,
        settings: impl fmt::Debug,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let value = self.kept(&settings).unwrap_or_else(|| Arc::new(make()));
        let key = ReloadCache::key::<T>(settings);
        self.resources.cache.0.lock().insert(key, value.clone());
        value
    }

    /// What [`Self::keep`] would find, for a value whose making needs the loader.
    pub fn kept<T: Any + Send + Sync>(&self, settings: impl fmt::Debug) -> Option<Arc<T>> {
        let key = ReloadCache::key::<T>(settings);
        let known = self.resources.cache.0.lock().get(&key).cloned();
        let known = known.or_else(|| self.previous.0.lock().get(&key).cloned())?;
        known.downcast().ok()
    }

    /// Whether this very load has kept such a value.
    pub fn has_kept<T: Any>(&self, settings: impl fmt::Debug) -> bool {
        let key = ReloadCache::key::<T>(settings);
        self.resources.cache.0.lock().contains_key(&key)
    }

    /// As [`Self::keep`], and a new value is to be started once the config serves.
    pub fn keep_running<T: BackgroundTask + Any>(
        &mut self,
        settings: impl fmt::Debug,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        let mut is_new = false;
        let task = self.keep(settings, || {
            is_new = true;
            make()
        });

        if is_new {
            self.resources.new_tasks.push(task.clone());
        }
        task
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

    fn error_in_file(&self, at: &KeyPath, path: &Path, cause: impl fmt::Display) -> ConfigError {
        self.error(at, format!("{}: {cause}", self.path(path).display()))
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
        let text = super::decode(&bytes).map_err(|cause| self.error_in_file(at, path, cause))?;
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
                let text = self.material(at, path, super::decode)?;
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

    /// An `http` or `https` URL. Errors never quote it, since it may hold a password.
    pub fn http_url(&self, at: &KeyPath, text: &str) -> Result<Url, ConfigError> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
            Err(error) if text.contains("://") => {
                Err(self.error(at, format!("this is not a URL: {error}")))
            }
            _ => Err(self.error(at, "this URL must start with http:// or https://")),
        }
    }

    /// An origin as browsers send it (RFC 6454 §6.2): lower case, with no default port and no
    /// trailing slash.
    pub fn origin(&mut self, at: &KeyPath, setting: &Secret) -> Result<String, ConfigError> {
        let text = self.setting(at, setting)?;
        let url = Url::parse(&text).ok().filter(|url| url.has_host());
        let url = url.ok_or_else(|| {
            self.error(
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
