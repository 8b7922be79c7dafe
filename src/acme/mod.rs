//! Certificates that the gateway obtains and renews by itself (RFC 8555).
//!
//! Each has a [`Manager`], which runs on the control thread and keeps all that it knows in the
//! state folder. So a restart, a reload or an upgrade carries on where the last one stopped, even
//! within an order. Compiling a config touches neither the folder nor the network.

mod account;
pub mod advice;
mod backoff;
mod challenges;
mod error;
mod folder;
mod health;
mod holdings;
mod manager;
mod order;
mod record;
mod settings;
pub mod transport;

use std::sync::Arc;

pub use self::health::Health;
use self::holdings::{Holdings, Seat};
use self::manager::{Manager, Phase, Shared};
use self::settings::Settings;
use crate::config::server::Listener;
use crate::config::{ConfigError, KeyPath, Loader};
use crate::tls::Managed;

/// The ACME certificates of one config.
#[derive(Default)]
pub struct Acme {
    /// Listeners with the same settings share one.
    managers: Vec<Arc<Manager>>,
    /// For each listener.
    pub listeners: Vec<Option<Managed>>,
}

impl Acme {
    pub fn compile(loader: &mut Loader, listeners: &[Listener]) -> Result<Self, ConfigError> {
        let has_plain_listener = listeners.iter().any(|listener| !listener.speaks_tls());
        let mut acme = Self::default();

        for (index, listener) in listeners.iter().enumerate() {
            let Some(config) = &listener.acme else {
                acme.listeners.push(None);
                continue;
            };
            let at = KeyPath::top("listener").key(index).key("acme");
            let settings = Settings::compile(loader, &at, config, has_plain_listener)?;

            let mut known = acme.managers.iter();
            let manager = match known.find(|known| known.settings.is_for_same_files(&settings)) {
                Some(known) => {
                    let message = "an earlier listener has these `domains` with other settings; \
                                   they share one certificate, so give both the same `acme`";
                    loader.ensure(known.settings.digest == settings.digest, &at, message)?;
                    known.clone()
                }
                None => {
                    let manager = keep_manager(loader, index, listener, settings);
                    acme.managers.push(manager.clone());
                    manager
                }
            };
            acme.listeners.push(Some(manager.for_listener()));
        }
        Ok(acme)
    }

    /// Lets orders begin. Until this process accepts connections, the CA's would miss it.
    pub fn begin(&self) {
        self.advance(Phase::Serving);
    }

    /// Ends all work, and leaves an open order to the next process.
    pub fn halt(&self) {
        self.advance(Phase::Draining);
    }

    fn advance(&self, phase: Phase) {
        if let Some(manager) = self.managers.first() {
            manager.shared.advance(phase);
        }
    }

    /// The body that `path` must be answered with, if it is that of a pending HTTP-01 challenge.
    #[inline]
    pub fn key_authorization(&self, path: &str) -> Option<String> {
        let challenges = &self.managers.first()?.shared.challenges;
        challenges.key_authorization(path)
    }

    /// How each certificate stands in a process that serves. It reads only memory.
    pub fn health(&self) -> impl Iterator<Item = Health> {
        self.managers.iter().map(|manager| manager.health())
    }

    /// As [`Self::health`], for a process that does not serve. It reads the state folder.
    pub fn inspect(&self) -> Vec<Health> {
        for manager in &self.managers {
            manager.holdings.take_seat();
        }
        self.health().collect()
    }
}

/// The seat belongs to the listener, so its certificate serves on when the settings change.
fn keep_manager(
    loader: &mut Loader,
    index: usize,
    listener: &Listener,
    settings: Settings,
) -> Arc<Manager> {
    let place = (index, listener.address);
    let seat = loader.keep(place, Seat::default);
    let shared = loader.keep((), Shared::default);

    loader.keep_running((place, settings.digest.clone()), || {
        let settings = Arc::new(settings);
        Manager::new(Holdings::new(settings.clone(), seat), settings, shared)
    })
}
