//! Reloads on SIGHUP and when files change, and starts what a config needs running beside it.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::{sleep, timeout};

use super::process::{Listening, Process};
use super::series;
use super::state;
use crate::base::{FIRST_ANSWER, clock};
use crate::capacity::set_headroom;
use crate::config::server::LogFormat;
use crate::config::{ConfigError, FileStamp, Files, KeyPath, LoadMode, ReloadCache, Watched};
use crate::observe::{self, METRICS};
use crate::policy::Gateway;

/// A change is taken up once two looks in a row agree, so that a half-written file is not.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const SWEEP_EVERY: Duration = Duration::from_secs(10);

/// Watches the config's files, and swaps in each new [`Gateway`] that loads.
pub struct Reloader {
    process: Arc<Process>,
    /// The files of the config that serves.
    good: Files,
    /// Each file as it stood at the last attempt, good or not.
    watched: BTreeMap<Watched, FileStamp>,
    /// Replaced configs that may still be judging a request.
    retired: Vec<Arc<Gateway>>,
    /// What only a restart changes.
    restart_only: [(&'static str, String); 3],
}

impl Reloader {
    pub fn new(process: Arc<Process>, files: Files) -> Self {
        let restart_only = restart_only(&process.proxy.gateway.load());
        Self {
            process,
            watched: files.stamps.clone(),
            good: files,
            retired: Vec::new(),
            restart_only,
        }
    }

    pub async fn run(mut self, asked: Arc<Notify>) {
        let mut last_look = self.watched.clone();
        let mut swept = clock::monotonic();

        loop {
            let signalled = timeout(LOOK_EVERY, asked.notified()).await.is_ok();
            let look: BTreeMap<_, _> = self
                .watched
                .keys()
                .map(|path| (path.clone(), FileStamp::of(path)))
                .collect();
            let has_settled_change = look != self.watched && look == last_look;
            if signalled {
                self.reload("signal").await;
            } else if has_settled_change && self.process.proxy.gateway.load().config.server.watch {
                self.reload("file").await;
            }
            last_look = look;
            self.retired.retain(|gateway| !release_if_done(gateway));

            if clock::monotonic() >= swept + SWEEP_EVERY {
                swept = clock::monotonic();
                for limit in self.process.proxy.gateway.load().limits.values() {
                    limit.sweep(clock::Now::read());
                }
            }
        }
    }

    async fn reload(&mut self, trigger: &str) {
        let old = self.process.proxy.gateway.load_full();
        let good = self.good.clone();
        let previous = old.clone();
        let loading = spawn_blocking(move || {
            attempt(&previous.document().path, &good, &previous.resources.cache)
        });
        let Ok(Attempt {
            loaded,
            mut error,
            stamps,
        }) = loading.await
        else {
            return;
        };

        for (path, stamp) in &mut self.watched {
            *stamp = stamps
                .get(path)
                .copied()
                .unwrap_or_else(|| FileStamp::of(path));
        }
        self.watched.extend(stamps);

        let audit = open_audit(loaded.as_ref().map_or(&old, |(gateway, _)| gateway));
        match (loaded, audit) {
            (_, Err(audit)) => error = error.or(Some(audit)),
            (Some((gateway, files)), Ok(())) => {
                if error.is_none() {
                    self.watched
                        .retain(|path, _| files.stamps.contains_key(path));
                }
                self.good = files;
                self.install(gateway).await;
            }
            (None, Ok(())) => {}
        }

        self.process.load_state.lock().failure = error.as_ref().map(ToString::to_string);
        METRICS.config_current.set(error.is_none().into());
        let result = if error.is_none() {
            "success"
        } else {
            "failure"
        };
        METRICS.reloads.with_label_values(&[result]).inc();
        match error {
            None => observe::info("reloaded").text("trigger", trigger).send(),
            Some(error) => observe::error("reload failed")
                .text("trigger", trigger)
                .text("detail", &error.to_string())
                .send(),
        }
    }

    async fn install(&mut self, gateway: Gateway) {
        let pairs = self.restart_only.iter().zip(restart_only(&gateway));
        let changed = pairs.filter_map(|((key, was), (_, is))| (*was != is).then_some(*key));
        let moved = state::has_moved(&gateway).then_some("server.state_dir");
        let awaiting_restart = Vec::from_iter(changed.chain(moved));
        for key in &awaiting_restart {
            let detail = format!("a change of {key} takes effect after a restart or an upgrade");
            observe::warn("restart needed")
                .text("detail", &detail)
                .send();
        }

        // The state folder reports its own faults, and none of them holds a reload back.
        let _ = state::open(&gateway).await;
        start_tasks(&gateway).await;
        set_headroom(gateway.config.server.memory_headroom());

        // A socket whose listener left the config serves on with the settings that it had.
        let mut fresh = Listening::all(&gateway);
        let mut listeners = Vec::new();
        for bound in self.process.listeners.load().iter() {
            match fresh.iter().position(|new| new.address == bound.address) {
                Some(index) => listeners.push(fresh.remove(index)),
                None => listeners.push(bound.clone()),
            }
        }

        choose_log_format(&gateway);
        self.process.listeners.store(Arc::new(listeners));
        let old = self.process.proxy.gateway.swap(Arc::new(gateway));
        self.retired.push(old);
        self.process.proxy.gateway.load().acme.begin();

        let mut load_state = self.process.load_state.lock();
        load_state.loaded_at = clock::Now::read().seconds();
        load_state.awaiting_restart = awaiting_restart;
    }
}

/// Lets go of a replaced config's large parts, if all who still hold it have been judged.
fn release_if_done(gateway: &Arc<Gateway>) -> bool {
    // It gains no holders, and they are counted first. So one that leaves between the two counts
    // can only put the release off.
    let holders = Arc::strong_count(gateway) - 1;
    let is_done = gateway.resources.tables.judged() >= holders;
    if is_done {
        gateway.resources.release();
    }
    is_done
}

fn restart_only(gateway: &Gateway) -> [(&'static str, String); 3] {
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

/// What came of one reload. It can have both a config and an error: see [`attempt`].
struct Attempt {
    loaded: Option<(Gateway, Files)>,
    error: Option<ConfigError>,
    stamps: BTreeMap<Watched, FileStamp>,
}

/// Loads everything afresh. If that fails, each changed file is tried by itself on top of the last
/// good ones, so that one bad file does not hold back a revocation in another.
fn attempt(path: &Path, good: &Files, cache: &ReloadCache) -> Attempt {
    let mut files = Files::default();
    let error = match Gateway::reload(path, LoadMode::Serve, &mut files, cache) {
        Ok(gateway) => {
            return Attempt {
                stamps: files.stamps.clone(),
                loaded: Some((gateway, files)),
                error: None,
            };
        }
        Err(error) => error,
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
        if let Ok(gateway) = Gateway::reload(path, LoadMode::Serve, &mut files, cache) {
            loaded = Some((gateway, files));
        }
    }
    Attempt {
        loaded,
        error: Some(error),
        stamps,
    }
}

pub fn choose_log_format(gateway: &Gateway) {
    observe::set_text(match gateway.config.log.format {
        LogFormat::Auto => std::io::stdout().is_terminal(),
        LogFormat::Json => false,
        LogFormat::Text => true,
    });
}

pub fn open_audit(gateway: &Gateway) -> Result<(), ConfigError> {
    let path = gateway
        .config
        .log
        .audit
        .as_ref()
        .map(|file| gateway.document().path.with_file_name("").join(file));
    observe::set_audit_file(path.as_deref()).map_err(|error| {
        gateway.document().error(
            &KeyPath::top("log").key("audit"),
            format!("cannot open the audit file: {error}"),
        )
    })
}

/// Starts the tasks that the previous config did not have, and gives them a moment to settle, so
/// that the first requests find their stores connected and their keys fetched.
pub async fn start_tasks(gateway: &Gateway) {
    series::start_at_zero(gateway);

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
