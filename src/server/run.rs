//! The life of the serving process: start, signals, drain.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::handover::{self, Predecessor};
use super::process::{Listening, Process};
use super::reload::{Reloader, open_audit, start_tasks};
use super::{admin, listen};
use crate::config::{ConfigError, Files, KeyPath, LoadMode, ReloadCache};
use crate::observe::{self, METRICS};
use crate::policy::Gateway;

/// Serves until told to stop. `on_ready` gets the listeners' addresses.
pub fn serve(config: &Path, on_ready: impl FnOnce(&[SocketAddr])) -> Result<(), ConfigError> {
    // A huge page stays whole while any of it is in use, which would keep the memory of every burst.
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    let runtime = listen::runtime().map_err(ConfigError::new)?;
    let outcome = runtime.block_on(run(config, on_ready));
    observe::flush();
    // A name lookup that is under way cannot be interrupted, and is not waited for.
    runtime.shutdown_background();
    outcome
}

async fn run(config: &Path, on_ready: impl FnOnce(&[SocketAddr])) -> Result<(), ConfigError> {
    let kinds = [
        SignalKind::hangup(),
        SignalKind::terminate(),
        SignalKind::interrupt(),
        SignalKind::user_defined2(),
    ];
    let [hangup, terminate, interrupt, upgrade] =
        kinds.map(|kind| signal(kind).map_err(ConfigError::new));
    let (mut hangup, mut terminate, mut interrupt, mut upgrade) =
        (hangup?, terminate?, interrupt?, upgrade?);
    let program = handover::program();
    let mut files = Files::default();
    let gateway = Arc::new(Gateway::reload(
        config,
        LoadMode::Serve,
        &mut files,
        &ReloadCache::default(),
    )?);
    raise_file_limit();

    let mut predecessor =
        Predecessor::meet().map_err(|error| format!("cannot take over the sockets: {error}"))?;
    let listening = Listening::all(&gateway);
    let places = listening.iter().enumerate().map(|(index, listener)| {
        (
            listener.address,
            KeyPath::top("listener").key(index).key("address"),
        )
    });
    let mut sockets = Vec::new();
    for (address, at) in places.chain([(
        gateway.config.server.admin,
        KeyPath::top("server").key("admin"),
    )]) {
        let only_v6 = listening
            .iter()
            .any(|other| other.address.is_ipv4() && other.address.port() == address.port());
        let socket = predecessor
            .as_mut()
            .and_then(|old| old.take(address))
            .map_or_else(|| listen::bind(address, only_v6), Ok);
        sockets.push((
            address,
            socket.map_err(|error| {
                gateway
                    .document
                    .error(&at, format!("cannot listen on {address}: {error}"))
            })?,
        ));
    }
    let bound: Vec<_> = sockets
        .iter()
        .map(|(_, socket)| socket.local_addr())
        .collect::<Result<_, _>>()
        .map_err(ConfigError::new)?;
    let mut copies: Vec<_> = sockets
        .iter()
        .map(|(_, socket)| socket.try_clone())
        .collect::<Result<_, _>>()
        .map_err(ConfigError::new)?;
    let admin_socket = tokio::net::TcpListener::from_std(copies.swap_remove(listening.len()))
        .map_err(ConfigError::new)?;

    observe::start().map_err(ConfigError::new)?;
    open_audit(&gateway)?;
    // The panic's own message may quote a request, so only its place is logged.
    std::panic::set_hook(Box::new(|panic| {
        observe::error("panic")
            .text(
                "detail",
                &panic
                    .location()
                    .map(ToString::to_string)
                    .unwrap_or_default(),
            )
            .send()
    }));
    METRICS.config_current.set(1);
    start_tasks(&gateway).await;
    let process = Arc::new(Process::new(gateway.clone()));
    let threads = gateway
        .config
        .server
        .threads
        .or(std::thread::available_parallelism().ok())
        .map_or(1, Into::into);
    listen::start(&process, threads, copies)
        .map_err(|error| format!("cannot start the request threads: {error}"))?;
    let admin = tokio::spawn(admin::serve(admin_socket, process.clone()));
    let asked = Arc::new(Notify::new());
    tokio::task::spawn_local(Reloader::new(process.clone(), files).run(asked.clone()));
    drop(gateway);

    for (listener, address) in listening.iter().zip(&bound) {
        observe::info("listening")
            .text("address", &address.to_string())
            .text(
                "scheme",
                if listener.tls.is_some() {
                    "https"
                } else {
                    "http"
                },
            )
            .send();
    }
    observe::info("started")
        .text("admin", &bound[listening.len()].to_string())
        .number("pid", std::process::id().into())
        .text("version", env!("CARGO_PKG_VERSION"))
        .send();
    let _ = sd_notify::notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
    predecessor.into_iter().for_each(Predecessor::relieve);
    on_ready(&bound[..listening.len()]);

    let replaced = loop {
        tokio::select! {
            _ = hangup.recv() => asked.notify_one(),
            _ = terminate.recv() => break false,
            _ = interrupt.recv() => break false,
            _ = upgrade.recv() => match handover::to_successor(&program, &sockets).await {
                Ok(()) => break true,
                Err(error) => observe::error("upgrade failed").text("detail", &error.to_string()).send(),
            },
        }
    };
    let server = process.proxy.gateway.load().config.server.clone();
    observe::info("draining").send();
    if replaced {
        // The successor answers the probes, on the same socket.
        admin.abort();
    } else {
        process.announce_stop();
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        sleep(server.drain_delay.0).await;
    }
    process.proxy.drain.begin();
    drop(sockets);
    let drained = async {
        while {
            sleep(Duration::from_millis(20)).await;
            !process.proxy.is_idle()
        } {}
    };
    tokio::select! {
        _ = timeout(server.drain_timeout.0, drained) => {}
        _ = interrupt.recv() => {}
    }
    observe::info("stopped")
        .number("unfinished", process.proxy.requests.get() as u64)
        .send();
    Ok(())
}

/// Each connection takes a descriptor, and the usual soft limit is 1,024.
fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}
