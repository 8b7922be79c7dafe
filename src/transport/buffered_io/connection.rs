//! What a connection's two directions share.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use bytes::BytesMut;

use crate::capacity::MemoryPermit;
use crate::transport::socket::{PeerState, Transport};

/// A connection has buffers of this size, until a read fills one.
pub(super) const SMALL: usize = 4 << 10;

/// One connection. Its methods take `&self`, so that one task can read while its write is blocked.
pub struct BufferedIo(pub(super) Rc<Shared>);

/// The outbox's hold on a connection, which does not keep it open.
pub(crate) struct WeakIo(pub(super) Weak<Shared>);

pub(super) struct Shared {
    pub writer: Cell<Writer>,
    pub inner: RefCell<Inner>,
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

pub(super) struct Inner {
    pub transport: Box<dyn Transport>,
    pub read_size: usize,
    pub input: BytesMut,
    pub output: Vec<u8>,
    /// How much of `output` has gone.
    pub written: usize,
    /// The kernel reports a reset once, to a read or to a write, and then reads as if all had ended
    /// well.
    pub failed: bool,
    /// Closing the socket sends a reset.
    pub resets: bool,
    /// On a client's connection, what its message takes beyond the small buffers.
    pub memory: Option<Box<MemoryPermit>>,
    /// The part of that which is for `input`.
    pub input_room: usize,
    pub overloaded: bool,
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

    /// Whether the stream's end was the peer's own doing, and no fault.
    pub fn ended_well(&self) -> bool {
        !self.0.inner.borrow().failed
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
}
