//! The TCP socket under a connection, and what the kernel holds in it.

use std::any::Any;
use std::io;
use std::time::Duration;

use futures_util::FutureExt;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest};
use tokio::net::TcpStream;
use tokio_rustls::{client, server};

use super::tls_meter::TlsMeter;

/// Left to itself the kernel takes megabytes ahead of a slow peer, whose progress then goes unseen
/// for so long that it looks stalled.
const MAX_UNSENT: u32 = 256 << 10;

/// How much of a connection its peer has closed.
#[derive(Clone, Copy, PartialEq)]
pub enum PeerState {
    Open,
    /// It has sent a FIN: it has left, or has only stopped sending.
    Finished,
    Reset,
}

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Any {}
impl<T: AsyncRead + AsyncWrite + Unpin + Any> Transport for T {}

pub fn prepare(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    // Not every sandbox's kernel has it.
    let _ = SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT);
    Ok(socket)
}

impl dyn Transport {
    fn socket(&self) -> Option<&TcpStream> {
        let any: &dyn Any = self;
        any.downcast_ref()
            .or_else(|| {
                let stream = any.downcast_ref::<server::TlsStream<TlsMeter>>()?;
                Some(&stream.get_ref().0.socket)
            })
            .or_else(|| {
                any.downcast_ref::<client::TlsStream<Box<dyn Transport>>>()?
                    .get_ref()
                    .0
                    .socket()
            })
    }

    /// To be called when a read has yielded something.
    pub(super) fn note_delivered(&mut self) {
        let any: &mut dyn Any = self;
        if let Some(stream) = any.downcast_mut::<server::TlsStream<TlsMeter>>() {
            stream.get_mut().0.records.note_delivered();
        }
    }

    /// Resolves when the kernel has the peer's FIN or reset, and reads nothing.
    pub async fn hung_up(&self) {
        match self.socket() {
            // Tokio wakes this interest for a closed read side, and not for plain data.
            Some(socket) => drop(socket.ready(Interest::PRIORITY).await),
            None => std::future::pending().await,
        }
    }

    /// As the runtime last heard, so it costs no system call.
    pub fn peer_state(&self) -> PeerState {
        let interest = Interest::PRIORITY | Interest::WRITABLE;
        let ready = self
            .socket()
            .and_then(|socket| socket.ready(interest).now_or_never());
        match ready {
            Some(Ok(ready)) if ready.is_write_closed() => PeerState::Reset,
            Some(Ok(ready)) if ready.is_read_closed() => PeerState::Finished,
            _ => PeerState::Open,
        }
    }

    pub fn reset_on_close(&self, resets: bool) {
        if let Some(socket) = self.socket() {
            let _ = SockRef::from(socket).set_linger(resets.then_some(Duration::ZERO));
        }
    }

    /// Whether the kernel has sent all that was written. Only for a socket that is about to close.
    pub fn has_sent_all(&self) -> bool {
        // With the mark at one byte, a socket is writable only when nothing is left unsent.
        self.socket().is_none_or(|socket| {
            SockRef::from(socket).set_tcp_notsent_lowat(1).is_err()
                || poll(
                    &mut [PollFd::new(socket, PollFlags::OUT)],
                    Some(&Timespec::default()),
                ) != Ok(0)
        })
    }
}
