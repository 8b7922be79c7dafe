//! A connection with a buffer each way, which can be read and written at the same time.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::task::unconstrained;

use super::socket::{PeerState, Transport};
use crate::capacity::{MemoryPermit, Need};

/// Smaller writes are gathered into one system call; larger ones go out without being copied.
const GATHER: usize = 16 << 10;
/// A connection has buffers of this size, until a read fills one.
const SMALL: usize = 4 << 10;
const LARGE: usize = 64 << 10;

/// One connection. Its methods take `&self`, so that one task can read while its write is blocked.
pub struct BufferedIo(Rc<Shared>);

/// The outbox's hold on a connection, which does not keep it open.
pub(super) struct WeakIo(Weak<Shared>);

struct Shared {
    writer: Cell<Writer>,
    inner: RefCell<Inner>,
}

/// Who is to write what a connection has gathered.
#[derive(Clone, Copy, PartialEq)]
pub enum Writer {
    /// Nothing that was handed over is left.
    Nobody,
    Outbox,
    /// The outbox could not, so the connection's task must flush.
    Owner,
}

struct Inner {
    transport: Box<dyn Transport>,
    read_size: usize,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of `output` has gone.
    written: usize,
    /// The kernel reports a reset once, to a read or to a write, and then reads as if all had ended
    /// well.
    failed: bool,
    /// Closing the socket sends a reset.
    resets: bool,
    /// On a client's connection, what its message takes beyond the small buffers.
    memory: Option<Box<MemoryPermit>>,
    /// The part of that which is for `input`.
    input_room: usize,
    overloaded: bool,
}

/// Why a head or a line could not be read whole.
#[derive(Debug, thiserror::Error)]
pub enum Unfinished {
    #[error("it is longer than its limit")]
    TooLong,
    #[error("the connection closed before its end")]
    Closed,
    #[error("there is no memory for it")]
    Overloaded,
}

impl BufferedIo {
    pub fn new(transport: Box<dyn Transport>) -> Self {
        let inner = RefCell::new(Inner {
            transport,
            read_size: SMALL,
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            failed: false,
            resets: false,
            memory: None,
            input_room: 0,
            overloaded: false,
        });
        let writer = Writer::Nobody.into();
        Self(Rc::new(Shared { writer, inner }))
    }

    /// A client's connection, which grows only as far as `memory` can.
    pub fn within(transport: Box<dyn Transport>, memory: MemoryPermit) -> Self {
        let io = Self::new(transport);
        io.0.inner.borrow_mut().memory = Some(memory.into());
        io
    }

    /// Counts `bytes` as held until the connection rests. `false` if there is no room.
    pub(super) fn hold(&self, bytes: usize) -> bool {
        let inner = &mut *self.0.inner.borrow_mut();
        let has_room = bytes == 0 || inner.take(bytes, Need::Bulk);
        inner.overloaded |= !has_room;
        has_room
    }

    /// Whether a message has been given up for want of memory.
    pub(super) fn is_overloaded(&self) -> bool {
        self.0.inner.borrow().overloaded
    }

    /// Waits until there is something to read. `false` at the end of the stream.
    fn poll_input(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut inner = self.0.inner.borrow_mut();
        if inner.input.is_empty() {
            inner.poll_more(cx)
        } else {
            Poll::Ready(true)
        }
    }

    /// Waits for the first byte of a message, past any blank lines (RFC 9112 §2.2). `false` at the
    /// end of the stream.
    pub fn poll_message(&self, cx: &mut Context<'_>) -> Poll<bool> {
        while ready!(self.poll_input(cx)) {
            let input = &mut self.0.inner.borrow_mut().input;
            let blank = input
                .iter()
                .take_while(|byte| matches!(byte, b'\r' | b'\n'));
            input.advance(blank.count());
            if !input.is_empty() {
                return Poll::Ready(true);
            }
        }
        Poll::Ready(false)
    }

    /// Whether an unused connection is still open and silent. It costs no system call, as the
    /// runtime already knows whether the socket has anything to say.
    pub fn is_quiet(&self) -> bool {
        // A task that has used up its turn is told to wait, which would pass for silence.
        unconstrained(poll_fn(|cx| self.poll_input(cx)))
            .now_or_never()
            .is_none()
    }

    /// Whether the stream's end was the peer's own doing, and no fault.
    pub fn ended_well(&self) -> bool {
        !self.0.inner.borrow().failed
    }

    /// Resolves when the peer closes, unless it has sent its next request.
    pub async fn closed(&self) {
        poll_fn(|cx| {
            if self.poll_message(cx) == Poll::Ready(false) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
        .await;
    }

    /// Resolves when the peer closes, even behind bytes that are still unread. The connection must
    /// not be used meanwhile.
    #[expect(clippy::await_holding_refcell_ref, reason = "nothing else uses it")]
    pub async fn hung_up(&self) {
        self.0.inner.borrow().transport.hung_up().await;
    }

    /// Whether the peer has closed, even behind bytes that are still unread.
    pub fn peer_state(&self) -> PeerState {
        self.0.inner.borrow().transport.peer_state()
    }

    /// A whole head, with the blank line that ends it.
    pub async fn head(&self, limit: usize) -> Result<BytesMut, Unfinished> {
        poll_fn(|cx| self.poll_message(cx)).await;
        self.until(limit, end_of_head).await
    }

    /// A whole line, with its end.
    pub async fn line(&self, limit: usize) -> Result<BytesMut, Unfinished> {
        self.until(limit, |input| Some(memchr::memchr(b'\n', input)? + 1))
            .await
    }

    /// Takes all up to where `end` finds a mark of at most three bytes. Each byte is scanned once,
    /// however slowly they arrive.
    fn until(
        &self,
        limit: usize,
        end: impl Fn(&[u8]) -> Option<usize>,
    ) -> impl Future<Output = Result<BytesMut, Unfinished>> {
        let mut scanned = 0;
        poll_fn(move |cx| {
            let mut inner = self.0.inner.borrow_mut();
            loop {
                match end(&inner.input[scanned..]).map(|end| scanned + end) {
                    end if end.unwrap_or(inner.input.len()) > limit => {
                        return Poll::Ready(Err(Unfinished::TooLong));
                    }
                    Some(end) => return Poll::Ready(Ok(inner.input.split_to(end))),
                    None => scanned = inner.input.len().saturating_sub(2),
                }

                let length = inner.input.len();
                let grown = (length + inner.read_size).next_power_of_two();
                if length > SMALL && !inner.make_input_room(grown, Need::Bulk) {
                    inner.overloaded = true;
                    inner.shrink();
                    return Poll::Ready(Err(Unfinished::Overloaded));
                }
                if !ready!(inner.poll_more(cx)) {
                    return Poll::Ready(Err(Unfinished::Closed));
                }
            }
        })
    }

    /// Whatever has arrived, up to `most` bytes; empty at the end of the stream.
    pub fn some(&self, most: u64) -> impl Future<Output = Bytes> {
        poll_fn(move |cx| {
            ready!(self.poll_input(cx));
            let input = &mut self.0.inner.borrow_mut().input;
            let length = most.min(input.len() as u64) as usize;
            Poll::Ready(input.split_to(length).freeze())
        })
    }

    pub fn put_back(&self, mut bytes: BytesMut) {
        let input = &mut self.0.inner.borrow_mut().input;
        bytes.extend_from_slice(input);
        *input = bytes;
    }

    /// Lets go of the room that a large message needed.
    pub fn rest(&self) {
        let mut inner = self.0.inner.borrow_mut();
        if inner.input_room > 0 && inner.input.is_empty() {
            inner.shrink();
        }
        if let Some(memory) = &inner.memory {
            memory.give_back(memory.held() - inner.input_room);
        }
    }

    /// Moves `head` out of a large buffer, which it would hold on to for as long as its request.
    pub fn detach(&self, head: BytesMut) -> BytesMut {
        if self.0.inner.borrow().input_room == 0 {
            return head;
        }
        self.rest();
        BytesMut::from(&head[..])
    }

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

    pub(super) fn leave_to(&self, writer: Writer) {
        self.0.writer.set(writer);
    }

    pub(super) fn downgrade(&self) -> WeakIo {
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
    pub(super) fn upgrade(&self) -> Option<BufferedIo> {
        self.0.upgrade().map(BufferedIo)
    }
}

/// Just past the first empty line.
fn end_of_head(input: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', input).find_map(|at| match input[at + 1..] {
        [b'\n', ..] => Some(at + 2),
        [b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

impl Inner {
    fn take(&self, bytes: usize, need: Need) -> bool {
        let memory = self.memory.as_ref();
        memory.is_none_or(|memory| memory.take(bytes, need).is_ok())
    }

    fn make_input_room(&mut self, bytes: usize, need: Need) -> bool {
        let has_room = bytes <= self.input_room || self.take(bytes - self.input_room, need);
        if has_room {
            self.input_room = self.input_room.max(bytes);
        }
        has_room
    }

    /// Lets go of the input's buffer, and of anything in it.
    fn shrink(&mut self) {
        (self.read_size, self.input) = (SMALL, BytesMut::new());
        let room = std::mem::take(&mut self.input_room);
        if let Some(memory) = &self.memory {
            memory.give_back(room);
        }
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        // Back to the buffer's start where that is free, as the same few cache lines then serve
        // every message.
        let rewound = self.input.is_empty() && self.input.try_reclaim(self.read_size);
        if !rewound && self.input.capacity() - self.input.len() < self.read_size / 2 {
            self.input.reserve(self.read_size);
        }

        let read = ready!(pin!(self.transport.read_buf(&mut self.input)).poll(cx));
        self.failed |= read.is_err();
        self.transport.note_delivered();

        // Room for two, as what was read may still hold on to one buffer when the next is made.
        if self.input.len() == self.input.capacity() && self.make_input_room(2 * LARGE, Need::Spare)
        {
            self.read_size = LARGE;
        }
        Poll::Ready(matches!(read, Ok(1..)))
    }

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

// For HTTP/2, which does its own buffering.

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
