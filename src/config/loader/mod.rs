//! What compiling a config needs from outside it: files, secrets, and the previous load's state.

mod cache;
mod inputs;
mod values;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

pub use self::cache::ReloadCache;
use super::room::Room;
use super::tables::{Table, Tables};
use super::{ConfigError, Document, Files, KeyPath, Mistakes, unknown};
use crate::base::BackgroundTask;

/// What a config is loaded for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoadMode {
    /// `run` and `check`: everything that the config names must be there.
    Serve,
    /// `explain`, `test` and `diff`: secrets may be missing, and nothing will use the network.
    Offline,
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
        self.cache.clear();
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

    pub fn is_offline(&self) -> bool {
        self.mode == LoadMode::Offline
    }

    /// Holds `contents` only for as long as this config judges requests.
    pub fn table<T: Send + Sync + 'static>(&mut self, contents: Arc<T>) -> Table<T> {
        self.resources.tables.add(contents)
    }
}
