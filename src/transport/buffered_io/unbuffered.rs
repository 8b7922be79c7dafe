//! A connection as HTTP/2 uses it, which does its own buffering.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::BufferedIo;

impl AsyncRead for &BufferedIo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let inner = &mut *self.0.inner.borrow_mut();
        if inner.input.is_empty() {
            let read = ready!(Pin::new(&mut inner.transport).poll_read(cx, buffer));
            inner.transport.note_delivered();
            return Poll::Ready(read);
        }

        let length = inner.input.len().min(buffer.remaining());
        buffer.put_slice(&inner.input.split_to(length));
        if inner.input.is_empty() {
            inner.shrink();
        }
        Poll::Ready(Ok(()))
    }
}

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
