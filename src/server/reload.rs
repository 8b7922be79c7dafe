//! Reloads on SIGHUP and when files change, and starts what a config needs running beside it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::{sleep, timeout};

use super::process::{Listening, Process};
use crate::base::{FIRST_ANSWER, clock};
use crate::config::{ConfigError, FileStamp, Files, KeyPath, LoadMode, ReloadCache};
use crate::observe::{self, METRICS};
use crate::policy::Gateway;

/// A change is taken up once two looks in a row agree, so that a half-written file is not.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

pub struct Reloader {
    process: Arc<Process>,
    /// The files of the config that serves.
    good: Files,
    /// Each file as it stood at the last attempt, good or not.
    watched: BTreeMap<PathBuf, FileStamp>,
    /// What only a restart changes.
    fixed: [(&'static str, String); 3],
}

impl Reloader {
    pub fn new(process: Arc<Process>, files: Files) -> Self {
        let fixed = fixed(&process.proxy.gateway.load());
        Self {
            process,
            watched: files.stamps.clone(),
            good: files,
            fixed,
        }
    }

    pub async fn run(mut self, asked: Arc<Notify>) {
        let (mut last_look, mut swept) = (self.watched.clone(), clock::monotonic());
        loop {
            let signalled = timeout(LOOK_EVERY, asked.notified()).await.is_ok();
            let look: BTreeMap<_, _> = self
                .watched
                .keys()
                .map(|path| (path.clone(), FileStamp::of(path)))
                .collect();
            if signalled
                || (look != self.watched
                    && look == last_look
                    && self.process.proxy.gateway.load().config.server.watch)
            {
                self.reload(if signalled { "signal" } else { "file" }).await;
            }
            last_look = look;
            if clock::monotonic() >= swept + SWEEP_EVERY {
                swept = clock::monotonic();
                self.process
                    .proxy
                    .gateway
                    .load()
                    .limits
                    .values()
                    .for_each(|limit| limit.sweep(swept));
            }
        }
    }

    async fn reload(&mut self, trigger: &str) {
        let (old, good) = (self.process.proxy.gateway.load_full(), self.good.clone());
        let previous = old.clone();
        let Ok(Attempt {
            loaded,
            mut fault,
            stamps,
        }) = spawn_blocking(move || {
            attempt(&previous.document.path, &good, &previous.resources.cache)
        })
        .await
        else {
            return;
        };
        self.watched.iter_mut().for_each(|(path, stamp)| {
            *stamp = stamps
                .get(path)
                .copied()
                .unwrap_or_else(|| FileStamp::of(path))
        });
        self.watched.extend(stamps);
        let audit = open_audit(loaded.as_ref().map_or(&old, |(gateway, _)| gateway));
        match (loaded, audit) {
            (_, Err(audit)) => fault = fault.or(Some(audit)),
            (Some((gateway, files)), Ok(())) => {
                if fault.is_none() {
                    self.watched
                        .retain(|path, _| files.stamps.contains_key(path));
                }
                self.good = files;
                self.install(gateway).await;
            }
            (None, Ok(())) => {}
        }
        METRICS.config_current.set(fault.is_none().into());
        METRICS
            .reloads
            .with_label_values(&[if fault.is_none() {
                "success"
            } else {
                "failure"
            }])
            .inc();
        match fault {
            None => observe::info("reloaded").text("trigger", trigger).send(),
            Some(fault) => observe::error("reload failed")
                .text("trigger", trigger)
                .text("detail", &fault.to_string())
                .send(),
        }
    }

    async fn install(&self, gateway: Gateway) {
        for ((key, _), _) in self
            .fixed
            .iter()
            .zip(fixed(&gateway))
            .filter(|(was, is)| **was != *is)
        {
            observe::warn("restart needed")
                .text(
                    "detail",
                    &format!("a change of {key} takes effect after a restart or an upgrade"),
                )
                .send();
        }
        start_tasks(&gateway).await;
        // A socket whose listener left the config serves on with the settings that it had.
        let mut fresh = Listening::all(&gateway);
        let renew = |bound: &Listening| {
            fresh
                .iter()
                .position(|listener| listener.address == bound.address)
                .map_or_else(|| bound.clone(), |index| fresh.remove(index))
        };
        self.process.listeners.store(Arc::new(
            self.process.listeners.load().iter().map(renew).collect(),
        ));
        self.process.proxy.gateway.store(Arc::new(gateway));
    }
}

fn fixed(gateway: &Gateway) -> [(&'static str, String); 3] {
    let config = &gateway.config;
    let mut addresses: Vec<_> = config
        .listener
        .iter()
        .map(|listener| listener.address)
        .collect();
    addresses.sort();
    [
        ("server.admin", config.server.admin.to_string()),
        ("server.threads", format!("{:?}", config.server.threads)),
        ("listener.address", format!("{addresses:?}")),
    ]
}

struct Attempt {
    loaded: Option<(Gateway, Files)>,
    fault: Option<ConfigError>,
    stamps: BTreeMap<PathBuf, FileStamp>,
}

/// Loads everything afresh. If that fails, each changed file is tried by itself on top of the last
/// good ones, so that one bad file does not hold back a revocation in another.
fn attempt(path: &Path, good: &Files, kept: &ReloadCache) -> Attempt {
    let mut files = Files::default();
    let fault = match Gateway::reload(path, LoadMode::Serve, &mut files, kept) {
        Ok(gateway) => {
            return Attempt {
                stamps: files.stamps.clone(),
                loaded: Some((gateway, files)),
                fault: None,
            };
        }
        Err(fault) => fault,
    };
    let mut stamps: BTreeMap<_, _> = good
        .stamps
        .keys()
        .map(|path| (path.clone(), FileStamp::of(path)))
        .collect();
    stamps.extend(files.stamps);
    let mut loaded: Option<(Gateway, Files)> = None;
    for changed in good.changed() {
        let mut files = loaded
            .as_ref()
            .map_or(good, |(_, files)| files)
            .without(&changed);
        if let Ok(gateway) = Gateway::reload(path, LoadMode::Serve, &mut files, kept) {
            loaded = Some((gateway, files));
        }
    }
    Attempt {
        loaded,
        fault: Some(fault),
        stamps,
    }
}

pub fn open_audit(gateway: &Gateway) -> Result<(), ConfigError> {
    let path = gateway
        .config
        .log
        .audit
        .as_ref()
        .map(|file| gateway.document.path.with_file_name("").join(file));
    observe::set_audit_file(path.as_deref()).map_err(|error| {
        gateway.document.error(
            &KeyPath::top("log").key("audit"),
            format!("cannot open the audit file: {error}"),
        )
    })
}

/// Starts the tasks that the previous config did not have, and gives them a moment to settle, so
/// that the first requests find their stores connected and their keys fetched.
pub async fn start_tasks(gateway: &Gateway) {
    let tasks = &gateway.resources.new_tasks;
    for task in tasks {
        spawn_local(task.clone().run());
    }

    let settled = async {
        while !tasks.iter().all(|task| task.is_settled()) {
            sleep(Duration::from_millis(5)).await;
        }
    };
    let _ = timeout(FIRST_ANSWER, settled).await;
}
