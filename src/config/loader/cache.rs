//! What one load of a config hands on to the next.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Loader;
use crate::base::BackgroundTask;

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

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    fn key<T: Any>(settings: impl fmt::Debug) -> CacheKey {
        (TypeId::of::<T>(), format!("{settings:?}"))
    }
}

impl Loader<'_> {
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
}
