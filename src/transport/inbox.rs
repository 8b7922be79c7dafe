//! The unread part of a client's HTTP/2 body, kept where it can be counted.
//!
//! In h2, one unread byte holds on to the whole buffer that it was read into. So the connection
//! copies each frame out as it arrives. The stream's window still opens only as the body is read.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::RecvStream;

use super::error::TransportError;
use super::footprint;
use super::framing::Trailers;
use crate::base::headers::HeaderList;
use crate::capacity::{MemoryPermit, Need};

/// Small frames are joined into parts of up to this size.
const PART: usize = 16 << 10;
/// What a request's own footprint has room for.
const FREE: usize = 4 << 10;

/// One stream's body, as its request reads it.
pub struct Inbox(Rc<RefCell<Unread>>);

/// The bodies that are still arriving on one connection.
#[derive(Default)]
pub struct Inboxes(Vec<Weak<RefCell<Unread>>>);

struct Unread {
    stream: RecvStream,
    parts: VecDeque<Vec<u8>>,
    /// What the parts and the trailers take.
    size: usize,
    memory: MemoryPermit,
    state: State,
    reader: Waker,
}

/// What follows the parts.
enum State {
    Arriving,
    Ended(Trailers),
    Broken,
    /// There was no room for them, so they are lost.
    Overloaded,
}

impl Inboxes {
    pub fn open(&mut self, stream: RecvStream, memory: MemoryPermit) -> Inbox {
        let unread = Rc::new(RefCell::new(Unread {
            stream,
            parts: VecDeque::new(),
            size: 0,
            memory,
            state: State::Arriving,
            reader: Waker::noop().clone(),
        }));
        self.0.push(Rc::downgrade(&unread));
        Inbox(unread)
    }

    /// Takes all that h2 has received for them.
    pub fn collect(&mut self) {
        self.0.retain(|unread| {
            let Some(unread) = unread.upgrade() else {
                return false;
            };
            let unread = &mut *unread.borrow_mut();
            unread.collect();
            matches!(unread.state, State::Arriving | State::Overloaded)
        });
    }
}

impl Inbox {
    /// The next part, or `None` at the body's end.
    pub async fn next(&self) -> Result<Option<Bytes>, TransportError> {
        poll_fn(|cx| self.0.borrow_mut().poll_next(cx)).await
    }

    pub fn take_trailers(&self) -> Trailers {
        match &mut self.0.borrow_mut().state {
            State::Ended(trailers) => trailers.take(),
            _ => None,
        }
    }

    pub fn is_overloaded(&self) -> bool {
        matches!(self.0.borrow().state, State::Overloaded)
    }
}

impl Unread {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, TransportError>> {
        if self.parts.is_empty() {
            self.reader.clone_from(cx.waker());
            self.collect();
        }

        if let Some(part) = self.parts.pop_front() {
            self.size -= part.capacity();
            self.count();

            // The peer may send as much again (RFC 9113 §5.2).
            let released = self.stream.flow_control().release_capacity(part.len());
            released.map_err(|_| TransportError)?;
            return Poll::Ready(Ok(Some(part.into())));
        }

        match self.state {
            State::Arriving => Poll::Pending,
            State::Ended(_) => Poll::Ready(Ok(None)),
            State::Broken | State::Overloaded => Poll::Ready(Err(TransportError)),
        }
    }

    fn collect(&mut self) {
        let reader = self.reader.clone();
        let cx = &mut Context::from_waker(&reader);
        match self.state {
            State::Arriving => {
                if let Poll::Ready(end) = self.poll_end(cx) {
                    self.state = end.map_or(State::Broken, State::Ended);
                }
                self.count();
            }
            State::Overloaded => {
                while let Poll::Ready(Some(Ok(_))) = self.stream.poll_data(cx) {}
                let _ = self.stream.poll_trailers(cx);
            }
            State::Ended(_) | State::Broken => {}
        }
    }

    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Result<Trailers, h2::Error>> {
        while let Some(data) = ready!(self.stream.poll_data(cx)) {
            self.keep(&data?);
        }

        let trailers = ready!(self.stream.poll_trailers(cx))?;
        let trailers = trailers.as_ref().map(HeaderList::from);
        self.size += trailers.as_ref().map_or(0, footprint::of_fields);
        Poll::Ready(Ok(trailers.map(Box::new)))
    }

    fn keep(&mut self, data: &[u8]) {
        match self.parts.back_mut() {
            Some(last) if last.len() + data.len() <= PART => {
                self.size -= last.capacity();
                last.extend_from_slice(data);
                self.size += last.capacity();
            }
            _ => {
                self.size += data.len();
                self.parts.push_back(data.to_vec());
            }
        }
    }

    fn count(&mut self) {
        let counted = self
            .memory
            .resize(self.size.saturating_sub(FREE), Need::Bulk);
        if counted.is_err() {
            (self.parts, self.size, self.state) = (VecDeque::new(), 0, State::Overloaded);
            self.memory.clear();
        }
    }
}
