//! A connection with a buffer each way, and handles that can read and write it at the same time.

use std::any::Any;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, BytesMut};
use http::HeaderName;
use parking_lot::Mutex;
use pingora_core::protocols::{self as pingora, raw_connect::ProxyDigest};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::policy::{Field, Fields};

/// Smaller writes are gathered into one system call; larger ones go out without being copied.
const GATHER: usize = 16 << 10;

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Any {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Any> Transport for T {}

#[derive(Clone)]
pub struct Wire(Arc<Mutex<Inner>>);

struct Inner {
    transport: Box<dyn Transport>,
    read_size: usize,
    input: BytesMut,
    output: Vec<u8>,
    written: usize,
    /// While set, a reader gets this many more bytes and then the end.
    ration: Option<usize>,
}

pub enum HeadError {
    TooLarge,
    Closed,
}

impl Wire {
    pub fn new(transport: Box<dyn Transport>, read_size: usize) -> Self {
        Self(Arc::new(Mutex::new(Inner {
            transport,
            read_size,
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            ration: None,
        })))
    }

    /// Waits until there is something to read. `false` at the end of the stream.
    pub fn poll_input(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut inner = self.0.lock();
        if inner.input.is_empty() { inner.poll_more(cx) } else { Poll::Ready(true) }
    }

    /// Whether an unused connection is still open and silent. It costs no system call, as the runtime
    /// already knows whether the socket has anything to say.
    pub fn is_quiet(&self) -> bool {
        self.poll_input(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Resolves when the peer closes, unless it has sent its next request.
    pub async fn closed(&self) {
        poll_fn(|cx| if self.poll_input(cx) == Poll::Ready(false) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Waits for a whole head and returns its length. Each byte is scanned once, however it arrives.
    pub async fn head(&self, limit: usize) -> Result<usize, HeadError> {
        let (mut scanned, mut skipped) = (0, 0);
        poll_fn(|cx| {
            let mut inner = self.0.lock();
            loop {
                let blank = inner.input.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
                inner.input.advance(blank);
                skipped += blank;
                let input = &inner.input[..];
                let end =
                    memchr::memchr_iter(b'\n', &input[scanned..]).find_map(|at| match input[scanned + at + 1..] {
                        [b'\n', ..] => Some(scanned + at + 2),
                        [b'\r', b'\n', ..] => Some(scanned + at + 3),
                        _ => None,
                    });
                match end {
                    _ if end.unwrap_or(input.len()) + skipped > limit => return Poll::Ready(Err(HeadError::TooLarge)),
                    Some(end) => return Poll::Ready(Ok(end)),
                    None => scanned = input.len().saturating_sub(2),
                }
                if !ready!(inner.poll_more(cx)) {
                    return Poll::Ready(Err(HeadError::Closed));
                }
            }
        })
        .await
    }

    pub fn starts_with(&self, bytes: &[u8]) -> bool {
        self.0.lock().input.starts_with(bytes)
    }

    pub fn take(&self, length: usize) -> BytesMut {
        self.0.lock().input.split_to(length)
    }

    /// Whatever has arrived; empty at the end of the stream.
    pub async fn take_some(&self) -> BytesMut {
        poll_fn(|cx| self.poll_input(cx)).await;
        self.0.lock().input.split()
    }

    pub fn put_back(&self, mut bytes: BytesMut) {
        let mut inner = self.0.lock();
        bytes.extend_from_slice(&inner.input);
        inner.input = bytes;
    }

    pub fn ration(&self, bytes: Option<usize>) {
        self.0.lock().ration = bytes;
    }

    /// Adds to what the next flush writes.
    pub fn queue(&self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.0.lock().output);
    }

    pub async fn send(&self, mut bytes: &[u8]) -> io::Result<()> {
        poll_fn(|cx| {
            let inner = &mut *self.0.lock();
            while inner.output.len() - inner.written + bytes.len() > GATHER {
                let queued = &inner.output[inner.written..];
                let written = nonzero(ready!(
                    Pin::new(&mut inner.transport)
                        .poll_write_vectored(cx, &[IoSlice::new(queued), IoSlice::new(bytes)])
                ))?;
                bytes = &bytes[written.saturating_sub(queued.len())..];
                inner.advance(written);
            }
            inner.output.extend_from_slice(bytes);
            Poll::Ready(Ok(()))
        })
        .await
    }

    pub async fn flush(&self) -> io::Result<()> {
        poll_fn(|cx| {
            let inner = &mut *self.0.lock();
            while !inner.output.is_empty() {
                let written =
                    nonzero(ready!(Pin::new(&mut inner.transport).poll_write(cx, &inner.output[inner.written..])))?;
                inner.advance(written);
            }
            Pin::new(&mut inner.transport).poll_flush(cx)
        })
        .await
    }

    /// Ends the writing side.
    pub async fn finish(&self) -> io::Result<()> {
        self.flush().await?;
        poll_fn(|cx| Pin::new(&mut self.0.lock().transport).poll_shutdown(cx)).await
    }

    /// Makes the close an error for the peer. Under TLS, closing without `finish` already is one.
    pub fn reset(&self) {
        if let Some(socket) = (&*self.0.lock().transport as &dyn Any).downcast_ref::<tokio::net::TcpStream>() {
            let _ = socket2::SockRef::from(socket).set_linger(Some(std::time::Duration::ZERO));
        }
    }

    pub fn stream(&self) -> pingora::Stream {
        Box::new(self.clone())
    }
}

fn nonzero(written: io::Result<usize>) -> io::Result<usize> {
    written.and_then(|written| if written == 0 { Err(io::ErrorKind::WriteZero.into()) } else { Ok(written) })
}

impl Inner {
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.input.capacity() - self.input.len() < self.read_size / 2 {
            self.input.reserve(self.read_size);
        }
        pin!(self.transport.read_buf(&mut self.input)).poll(cx).map(|read| matches!(read, Ok(1..)))
    }

    fn advance(&mut self, written: usize) {
        self.written += written;
        if self.written >= self.output.len() {
            self.written = 0;
            self.output.clear();
            self.output.shrink_to(4096);
        }
    }
}

impl Fields for Vec<u8> {
    fn copy(&mut self, (_, spelling, value): Field<'_>) {
        put_line(self, spelling, value.as_bytes());
    }

    fn add(&mut self, name: &HeaderName, value: &[u8]) {
        put_line(self, name.as_str().as_bytes(), value);
    }
}

fn put_line(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.reserve(name.len() + value.len() + 4);
    for part in [name, b": ", value, b"\r\n"] {
        out.extend_from_slice(part);
    }
}

impl AsyncRead for Wire {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.lock();
        if inner.input.is_empty() && inner.ration.is_none() {
            return Pin::new(&mut inner.transport).poll_read(cx, buffer);
        }
        let length = inner.input.len().min(buffer.remaining()).min(inner.ration.unwrap_or(usize::MAX));
        buffer.put_slice(&inner.input[..length]);
        inner.input.advance(length);
        inner.ration = inner.ration.map(|ration| ration - length);
        Poll::Ready(Ok(()))
    }
}

/// For HTTP/2, which does its own buffering.
impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0.lock().transport).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0.lock().transport).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().transport).poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().transport).poll_shutdown(cx)
    }
}

// What Pingora asks of a stream. The connection's owner closes it and knows its peer.

impl std::fmt::Debug for Wire {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Wire")
    }
}

#[async_trait::async_trait]
impl pingora::Shutdown for Wire {
    async fn shutdown(&mut self) {}
}

impl pingora::UniqueID for Wire {
    fn id(&self) -> pingora::UniqueIDType {
        0
    }
}

impl pingora::GetTimingDigest for Wire {
    fn get_timing_digest(&self) -> Vec<Option<pingora::TimingDigest>> {
        Vec::new()
    }
}

impl pingora::GetProxyDigest for Wire {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl pingora::GetSocketDigest for Wire {
    fn get_socket_digest(&self) -> Option<Arc<pingora::SocketDigest>> {
        None
    }
}

impl pingora::Ssl for Wire {}
impl pingora::Peek for Wire {}
