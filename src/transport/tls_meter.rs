//! Counts what rustls holds of a client's bytes: an unfinished record, or up to 64 KiB of an
//! unfinished handshake message. It does not say, so the socket beneath it keeps the count.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::frame_scanner::FrameScanner;
use crate::capacity::{MemoryPermit, Need};

/// rustls reads in steps of this size. The first is in every session's footprint.
const STEP: usize = 4 << 10;
/// RFC 8446 §5.2.
const MAX_RECORD: usize = (16 << 10) + 256;
/// A handshake message, and the transcript's copy of it.
const MAX_HELD: usize = 128 << 10;

/// A client's socket, to be wrapped in TLS.
pub struct TlsMeter {
    pub(super) socket: TcpStream,
    memory: MemoryPermit,
    pub(super) records: HeldRecords,
}

impl TlsMeter {
    pub fn new(socket: TcpStream, memory: MemoryPermit) -> Self {
        Self {
            socket,
            memory,
            records: HeldRecords::default(),
        }
    }
}

/// Follows the records that go into rustls.
pub struct HeldRecords {
    scanner: FrameScanner<5>,
    /// What has been read, and may not have come out as plain text.
    undelivered: usize,
}

impl Default for HeldRecords {
    fn default() -> Self {
        Self {
            scanner: FrameScanner::after(0),
            undelivered: 0,
        }
    }
}

impl HeldRecords {
    pub fn note_read(&mut self, bytes: &[u8]) {
        self.undelivered = self.undelivered.saturating_add(bytes.len());
        self.scanner.scan(bytes, |[.., high, low]| {
            u16::from_be_bytes([high, low]).into()
        });
    }

    /// Plain text has come out, so no handshake message is unfinished (RFC 8446 §5.1).
    pub fn note_delivered(&mut self) {
        self.undelivered = if self.scanner.is_between_frames() {
            0
        } else {
            self.undelivered.min(MAX_RECORD)
        };
    }

    /// The memory that they take beyond the first step. The buffer doubles as it grows.
    pub fn size(&self) -> usize {
        let buffer = self.undelivered.min(MAX_HELD).next_power_of_two();
        buffer.saturating_sub(STEP)
    }
}

impl AsyncRead for TlsMeter {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        if Pin::new(&mut self.socket)
            .poll_read(cx, buffer)?
            .is_pending()
        {
            // Only what has to wait is counted.
            let held = self.records.size();
            let counted = self.memory.resize(held, Need::Bulk);
            counted.map_err(io::Error::other)?;
            return Poll::Pending;
        }

        self.records.note_read(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TlsMeter {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
