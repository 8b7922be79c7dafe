//! Listening sockets, and the request threads that their connections are dealt to.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalRuntime};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::spawn_local;

use super::connection::{self, Accepted};
use super::process::Process;
use crate::observe::{self, METRICS};
use crate::proxy::Counted;
use crate::upstream::tend_pool;

/// Connections past `max_connections` that are kept long enough to be sent a 503.
const OVERFLOW: usize = 256;
const BACKLOG: i32 = 4096;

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

/// Starts the request threads. The first also accepts, and deals each connection to the least busy.
pub fn start(
    process: &Arc<Process>,
    threads: usize,
    listeners: Vec<std::net::TcpListener>,
) -> io::Result<()> {
    let (workers, inboxes): (Vec<_>, Vec<_>) = (0..threads)
        .map(|_| unbounded_channel())
        .map(|(inbox, mail)| {
            (
                Worker {
                    inbox,
                    load: Arc::default(),
                },
                mail,
            )
        })
        .unzip();
    let mut dealing = Some((workers, listeners));
    let (report, started) = std::sync::mpsc::channel();
    for (index, mut mail) in inboxes.into_iter().enumerate() {
        let (process, dealing, report) = (process.clone(), dealing.take(), report.clone());
        std::thread::Builder::new()
            .name(format!("request-{index}"))
            .spawn(move || {
                let outcome = runtime().and_then(|runtime| {
                    runtime.block_on(async {
                        if let Some((workers, listeners)) = dealing {
                            let workers: Rc<[Worker]> = workers.into();
                            for (index, listener) in listeners.into_iter().enumerate() {
                                spawn_local(deal(
                                    process.clone(),
                                    TcpListener::from_std(listener)?,
                                    index,
                                    workers.clone(),
                                ));
                            }
                        }
                        let _ = report.send(Ok(()));
                        spawn_local(async move {
                            while let Some(accepted) = mail.recv().await {
                                spawn_local(connection::serve(process.clone(), accepted));
                            }
                        });
                        loop {
                            tokio::time::sleep(Duration::from_secs(1)).await;
                            tend_pool();
                            return_free_memory();
                        }
                    })
                });
                let _ = report.send(outcome);
            })?;
    }
    started.iter().take(threads).collect()
}

/// mimalloc hands free pages back to the system only while more are being freed, so the memory of a
/// burst would stay for as long as things were quiet.
#[expect(unsafe_code, reason = "mimalloc has no safe call for this")]
fn return_free_memory() {
    // SAFETY: it takes no pointer, touches only free memory, and may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

async fn deal(process: Arc<Process>, listener: TcpListener, index: usize, workers: Rc<[Worker]>) {
    let mut draining = std::pin::pin!(process.proxy.drain.wait());
    loop {
        let (socket, from) = tokio::select! {
            biased;
            () = &mut draining => return,
            accepted = accept(&listener) => accepted,
        };
        METRICS.accepted.inc();
        let (open, most) = (
            Counted::new(process.proxy.connections.clone()),
            process
                .proxy
                .gateway
                .load()
                .config
                .server
                .max_connections
                .get(),
        );
        let worker = workers
            .iter()
            .min_by_key(|worker| Arc::strong_count(&worker.load))
            .filter(|_| !open.exceeds(most.saturating_add(OVERFLOW)));
        if let Some((worker, socket)) = worker.zip(socket.into_std().ok()) {
            let _ = worker.inbox.send(Accepted {
                socket,
                ip: from.ip(),
                listener: index,
                over_capacity: open.exceeds(most),
                place: (open, worker.load.clone()),
            });
        }
    }
}
