//! The large tables of a config, which only the judging of a request reads.
//!
//! A stream holds the config that admitted it, perhaps for days. Once that config is replaced, and
//! none of its requests is still being judged, its tables are let go.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use arc_swap::ArcSwapOption;

/// One such table, as the check that reads it holds it.
pub struct Table<T>(Arc<ArcSwapOption<T>>);

/// A table was asked for after it had been let go. The request must be refused.
#[derive(Debug, thiserror::Error)]
#[error("the config that took this request has been replaced")]
pub struct Released;

/// All the tables of one config, and the count of its requests that are done with them.
#[derive(Default)]
pub struct Tables {
    releases: Vec<Box<dyn Fn() + Send + Sync>>,
    judged: AtomicUsize,
}

/// Counts a request as having no more use for the tables, until this is dropped.
pub struct Judged<'a>(&'a Tables);

impl<T> Table<T> {
    pub fn get(&self) -> Result<Arc<T>, Released> {
        self.0.load_full().ok_or(Released)
    }

    /// For a short look, which writes to no count that threads share.
    pub fn with<R>(&self, look: impl FnOnce(&T) -> R) -> Result<R, Released> {
        self.0.load().as_deref().map(look).ok_or(Released)
    }
}

impl<T: Default> Table<T> {
    /// For a table that admits nobody when it is empty.
    pub fn get_or_empty(&self) -> Arc<T> {
        self.get().unwrap_or_default()
    }
}

/// An empty table, which is never let go.
impl<T: Default> Default for Table<T> {
    fn default() -> Self {
        Self(Arc::new(ArcSwapOption::from_pointee(T::default())))
    }
}

impl Tables {
    pub(super) fn add<T: Send + Sync + 'static>(&mut self, contents: Arc<T>) -> Table<T> {
        let slot = Arc::new(ArcSwapOption::new(Some(contents)));
        let table = Table(slot.clone());
        self.releases.push(Box::new(move || slot.store(None)));
        table
    }

    pub fn note_judged(&self) -> Judged<'_> {
        self.judged.fetch_add(1, SeqCst);
        Judged(self)
    }

    /// How many requests in flight have been judged.
    pub fn judged(&self) -> usize {
        self.judged.load(SeqCst)
    }

    pub(super) fn release(&self) {
        self.releases.iter().for_each(|release| release());
    }
}

impl Drop for Judged<'_> {
    fn drop(&mut self) {
        self.0.judged.fetch_sub(1, SeqCst);
    }
}
