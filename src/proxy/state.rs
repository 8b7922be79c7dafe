//! What all of a process's connections share.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use tokio::sync::watch;

use crate::policy::Gateway;

/// The config that serves, the work that is open, and whether that is being wound down.
pub struct ProxyState {
    /// A request takes it once, and a reload swaps it.
    pub gateway: ArcSwap<Gateway>,
    pub drain: Drain,
    pub connections: Arc<OpenCount>,
    /// Open streams included.
    pub requests: OpenCount,
}

impl ProxyState {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self {
            gateway: gateway.into(),
            drain: Drain::default(),
            connections: Arc::default(),
            requests: OpenCount::default(),
        }
    }

    /// Whether a drain has nothing left to wait for.
    pub fn is_idle(&self) -> bool {
        self.connections.get() == 0 && self.requests.get() == 0
    }
}

/// The signal to accept nothing new, and to close each connection once its requests have ended.
#[derive(Default)]
pub struct Drain {
    /// The same as `signal`, and cheap enough to read on every request.
    begun: AtomicBool,
    signal: watch::Sender<bool>,
}

impl Drain {
    pub fn begin(&self) {
        self.begun.store(true, Relaxed);
        self.signal.send_replace(true);
    }

    pub fn has_begun(&self) -> bool {
        self.begun.load(Relaxed)
    }

    /// Resolves once the drain has begun.
    pub async fn wait(&self) {
        let _ = self.signal.subscribe().wait_for(|begun| *begun).await;
    }
}

/// How many connections or requests are open.
#[derive(Default)]
pub struct OpenCount(AtomicUsize);

impl OpenCount {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// Counts as one open for as long as it lives.
pub struct Counted<C: Deref<Target = OpenCount>>(C);

impl<C: Deref<Target = OpenCount>> Counted<C> {
    pub fn new(count: C) -> Self {
        count.0.fetch_add(1, Relaxed);
        Self(count)
    }

    /// Whether more than `most` are open, this one included.
    pub fn exceeds(&self, most: usize) -> bool {
        self.0.get() > most
    }
}

impl<C: Deref<Target = OpenCount>> Drop for Counted<C> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
