//! Reading from a connection, and counting the memory that it takes.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::task::unconstrained;

use super::connection::{BufferedIo, Inner, SMALL};
use crate::capacity::Need;

const LARGE: usize = 64 << 10;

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
    /// Counts `bytes` as held until the connection rests. `false` if there is no room.
    pub(crate) fn hold(&self, bytes: usize) -> bool {
        let inner = &mut *self.0.inner.borrow_mut();
        let has_room = bytes == 0 || inner.take(bytes, Need::Bulk);
        inner.overloaded |= !has_room;
        has_room
    }

    /// Whether a message has been given up for want of memory.
    pub(crate) fn is_overloaded(&self) -> bool {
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
}

/// For HTTP/2, which does its own buffering.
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
