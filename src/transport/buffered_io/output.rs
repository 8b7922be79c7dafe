//! Writing to a connection, and ending it.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::connection::{BufferedIo, Inner, SMALL, WeakIo, Writer};

/// Smaller writes are gathered into one system call; larger ones go out without being copied.
const GATHER: usize = 16 << 10;

impl BufferedIo {
    /// Adds to what the next flush writes.
    pub fn queue(&self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.0.inner.borrow_mut().output);
    }

    pub fn send(&self, mut bytes: &[u8]) -> impl Future<Output = io::Result<()>> {
        poll_fn(move |cx| {
            let inner = &mut *self.0.inner.borrow_mut();
            while inner.output.len() - inner.written + bytes.len() > GATHER {
                let written = ready!(inner.poll_write(cx, bytes))?;
                bytes = &bytes[written..];
            }
            inner.output.extend_from_slice(bytes);
            Poll::Ready(Ok(()))
        })
    }

    /// Writes what is gathered, once the thread's other ready tasks have had a turn. So a busy
    /// thread does its system calls in runs: its own code stays in the processor's caches between
    /// them, and a peer on this machine is woken once for many.
    pub fn flush(&self) -> impl Future<Output = io::Result<()>> {
        let mut waited = false;
        poll_fn(move |cx| {
            let has_output = !self.0.inner.borrow().output.is_empty();
            if has_output && !std::mem::replace(&mut waited, true) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.poll_flush(cx)
        })
    }

    /// Writes what is gathered at once.
    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.inner.borrow_mut();
        while !inner.output.is_empty() {
            ready!(inner.poll_write(cx, &[]))?;
        }

        ready!(Pin::new(&mut inner.transport).poll_flush(cx))
            .inspect_err(|_| inner.failed = true)?;
        self.0.writer.set(Writer::Nobody);
        Poll::Ready(Ok(()))
    }

    pub fn writer(&self) -> Writer {
        self.0.writer.get()
    }

    pub(crate) fn leave_to(&self, writer: Writer) {
        self.0.writer.set(writer);
    }

    pub(crate) fn downgrade(&self) -> WeakIo {
        WeakIo(Rc::downgrade(&self.0))
    }

    /// Ends the writing side in good order, once the kernel has sent everything. Were the socket
    /// closed before that, one late byte from the peer would draw a reset and lose the rest.
    pub async fn finish(&self) -> io::Result<()> {
        self.flush().await?;

        let mut pause = Duration::from_millis(10);
        while !self.0.inner.borrow().transport.has_sent_all() {
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(Duration::from_secs(1));
        }

        self.reset_on_close(false);
        poll_fn(|cx| Pin::new(&mut self.0.inner.borrow_mut().transport).poll_shutdown(cx)).await
    }

    /// Makes any close but [`Self::finish`] an error for the peer, even the process's exit.
    pub fn reset_on_close(&self, resets: bool) {
        let inner = &mut *self.0.inner.borrow_mut();
        if std::mem::replace(&mut inner.resets, resets) != resets {
            inner.transport.reset_on_close(resets);
        }
    }
}

impl WeakIo {
    pub(crate) fn upgrade(&self) -> Option<BufferedIo> {
        self.0.upgrade().map(BufferedIo)
    }
}

impl Inner {
    /// One write of what is gathered and then `more`. Returns how much of `more` went.
    fn poll_write(&mut self, cx: &mut Context<'_>, more: &[u8]) -> Poll<io::Result<usize>> {
        let transport = Pin::new(&mut self.transport);
        let queued = &self.output[self.written..];
        let outcome = ready!(match more {
            [] => transport.poll_write(cx, queued),
            _ => transport.poll_write_vectored(cx, &[IoSlice::new(queued), IoSlice::new(more)]),
        });
        let Ok(written @ 1..) = outcome else {
            self.failed = true;
            return Poll::Ready(outcome.and(Err(io::ErrorKind::WriteZero.into())));
        };

        let of_more = written.saturating_sub(queued.len());
        self.written += written;
        if self.written >= self.output.len() {
            self.written = 0;
            self.output.clear();
            self.output.shrink_to(SMALL);
        }
        Poll::Ready(Ok(of_more))
    }
}

/// For HTTP/2, which does its own buffering.
impl AsyncWrite for &BufferedIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0.inner.borrow_mut().transport).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0.inner.borrow_mut().transport).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.inner.borrow_mut().transport).poll_flush(cx)
    }

    /// The connection's owner ends it, with [`BufferedIo::finish`].
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        AsyncWrite::poll_flush(self, cx)
    }
}
