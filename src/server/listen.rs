//! Listening sockets, and the request threads that their connections go to.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalRuntime};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{JoinSet, spawn_local};

use super::connection::{self, Accepted};
use super::process::Process;
use crate::base::heap::{Urgency, return_free_memory};
use crate::capacity::{MemoryPermit, Need, Overloaded};
use crate::observe::{self, METRICS};
use crate::transport::{footprint, run_outbox};
use crate::upstream::tend_pool;

/// Connections past `max_connections` that are kept long enough to be sent a 503.
const OVERFLOW: usize = 256;
const BACKLOG: i32 = 4096;

/// A request thread, as the accepting thread sees it.
struct Worker {
    inbox: UnboundedSender<Accepted>,
    /// Each of its connections holds a clone.
    load: Arc<()>,
}

pub fn runtime() -> io::Result<LocalRuntime> {
    Builder::new_current_thread()
        .enable_all()
        .build_local(Default::default())
}

/// `[::]` takes IPv4 too, unless `only_v6`.
pub fn bind(address: SocketAddr, only_v6: bool) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Outlasts a want of file descriptors: connections wait in the backlog until some are free.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut reported = false;
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut reported, true) {
                    observe::error("cannot accept connections")
                        .text("detail", &error.to_string())
                        .send();
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

/// Starts the request threads. The first also accepts, and gives each connection to
/// the least busy.
pub fn start(
    process: &Arc<Process>,
    threads: usize,
    listeners: Vec<std::net::TcpListener>,
) -> io::Result<()> {
    let mut workers = Vec::new();
    let mut inboxes = Vec::new();
    for _ in 0..threads {
        let (sender, receiver) = unbounded_channel();
        workers.push(Worker {
            inbox: sender,
            load: Arc::default(),
        });
        inboxes.push(receiver);
    }

    let mut acceptor = Some(Acceptor { listeners, workers });
    let (report, started) = std::sync::mpsc::channel();
    for (index, inbox) in inboxes.into_iter().enumerate() {
        let process = process.clone();
        let acceptor = acceptor.take();
        let report = report.clone();

        let thread = std::thread::Builder::new().name(format!("request-{index}"));
        thread.spawn(move || {
            let outcome = runtime().and_then(|runtime| {
                runtime.block_on(async {
                    if let Some(acceptor) = acceptor {
                        acceptor.start(&process)?;
                    }
                    let _ = report.send(Ok(()));
                    work(process, inbox).await
                })
            });
            let _ = report.send(outcome);
        })?;
    }
    started.iter().take(threads).collect()
}

/// What the first request thread needs to accept connections for all of them.
struct Acceptor {
    listeners: Vec<std::net::TcpListener>,
    workers: Vec<Worker>,
}

impl Acceptor {
    fn start(self, process: &Arc<Process>) -> io::Result<()> {
        let workers: Rc<[Worker]> = self.workers.into();
        for (index, listener) in self.listeners.into_iter().enumerate() {
            let listener = TcpListener::from_std(listener)?;
            spawn_local(dispatch(process.clone(), listener, index, workers.clone()));
        }
        Ok(())
    }
}

/// A request thread's life: it serves the connections that it is given, and tidies up each second.
async fn work(process: Arc<Process>, mut inbox: UnboundedReceiver<Accepted>) -> ! {
    spawn_local(run_outbox());
    spawn_local(async move {
        // Dropping the set ends its connections.
        let mut connections = JoinSet::new();
        let mut cut = std::pin::pin!(process.proxy.drain.wait_for_cut());
        loop {
            tokio::select! {
                Some(accepted) = inbox.recv() => {
                    connections.spawn_local(connection::serve(process.clone(), accepted));
                }
                Some(_) = connections.join_next() => {}
                () = &mut cut => return,
            }
        }
    });

    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        tend_pool();
        return_free_memory(Urgency::WhenIdle);
    }
}

/// Accepts one listener's connections until the drain begins.
async fn dispatch(
    process: Arc<Process>,
    listener: TcpListener,
    index: usize,
    workers: Rc<[Worker]>,
) {
    let mut draining = std::pin::pin!(process.proxy.drain.wait());
    loop {
        let (socket, from) = tokio::select! {
            biased;
            () = &mut draining => return,
            accepted = accept(&listener) => accepted,
        };
        METRICS.accepted.inc();

        let gateway = process.proxy.gateway.load();
        let server = &gateway.config.server;
        let most = server.max_connections.get();
        let capacity = &process.proxy.capacity;
        let (open, has_room) = capacity.connect(from.ip(), most);
        if !has_room && capacity.connections.used() > most.saturating_add(OVERFLOW) {
            METRICS.shed.inc();
            continue;
        }

        let has_tls = process.listeners.load()[index].tls.is_some();
        let size = footprint::CONNECTION + if has_tls { footprint::TLS } else { 0 };
        let memory = MemoryPermit::new(server.client_memory(), from.ip());
        memory.note_ordinary(size);
        let has_memory = memory.take(size, Need::Basic);
        if has_memory.is_err() && memory.take(size, Need::Refusal).is_err() {
            METRICS.shed.inc();
            continue;
        }
        let overloaded = if has_room {
            has_memory.err()
        } else {
            Some(Overloaded::Connections)
        };

        let least_busy = workers
            .iter()
            .min_by_key(|worker| Arc::strong_count(&worker.load));
        if let Some(worker) = least_busy
            && let Ok(socket) = socket.into_std()
        {
            let _ = worker.inbox.send(Accepted {
                socket,
                ip: from.ip(),
                listener: index,
                overloaded,
                memory,
                counted: (open, worker.load.clone()),
            });
        }
    }
}
