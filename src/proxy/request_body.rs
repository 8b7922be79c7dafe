//! A client's request body, as checks read it and as it is forwarded.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::StatusCode;

use super::responder::{Responder, ResponseSink};
use crate::base::headers::HeaderList;
use crate::base::heap::allocation_size;
use crate::capacity::{MemoryPermit, Need, Overloaded, Share};
use crate::config::server::Server;
use crate::envelope::{Reason, Refusal};
use crate::request::BodySource;
use crate::transport::{BodyReader, Chunk, TransportError, footprint};

/// The longest unwanted body, and the longest wait for it, that keeping a connection is worth.
const MAX_DISCARDED: u64 = 64 << 10;
const DISCARD_TIMEOUT: Duration = Duration::from_millis(250);

/// Up to this much of a body fits in its request's own footprint.
const SMALL_BODY: usize = 4 << 10;

/// A buffer doubles up to this size, and then grows by as much or by a quarter.
const MAX_DOUBLING: usize = 1 << 20;

/// The request's body. What a check has read is kept, and is forwarded before the rest.
pub struct RequestBody<'a> {
    reader: BodyReader<'a>,
    responder: &'a Responder<'a>,
    server: &'a Server,
    pub length: Option<u64>,
    held: Bytes,
    /// What has gone to a backend since, while that is little enough to be sent again.
    sent: Option<Vec<u8>>,
    pub trailers: Option<Box<HeaderList>>,
    /// The client cut it short, or framed it wrongly.
    pub broke: bool,
    /// The client left while its request waited.
    pub abandoned: bool,
    may_half_close: bool,
    share: &'a Share<'a>,
    memory: &'a MemoryPermit,
    flow: Flow,
}

/// How much of a body has gone to a backend without being held.
#[derive(Clone, Copy)]
enum Flow {
    Bytes(usize),
    /// So much that the buffers on its way have grown, and are counted.
    Counted,
}

impl<'a> RequestBody<'a> {
    pub fn new(
        reader: BodyReader<'a>,
        length: Option<u64>,
        responder: &'a Responder<'a>,
        server: &'a Server,
        share: &'a Share<'a>,
        memory: &'a MemoryPermit,
    ) -> Self {
        responder.body_read.set(matches!(reader, BodyReader::Empty));
        Self {
            reader,
            responder,
            server,
            length,
            held: Bytes::new(),
            trailers: None,
            sent: Some(Vec::new()),
            broke: false,
            abandoned: false,
            may_half_close: false,
            share,
            memory,
            flow: Flow::Bytes(0),
        }
    }

    /// Whether the request has no body at all.
    pub fn is_empty(&self) -> bool {
        self.length == Some(0) && self.responder.body_read.get()
    }

    pub fn can_be_sent_again(&self) -> bool {
        self.sent.is_some()
    }

    /// All that has been read so far, unless some of it has been let go.
    pub fn so_far(&self) -> Option<Bytes> {
        let sent = self.sent.as_ref()?;
        if sent.is_empty() {
            return Some(self.held.clone());
        }
        Some([&self.held[..], sent].concat().into())
    }

    /// Notes a part that goes to a backend, keeping up to `room` bytes in all for another attempt
    /// if there is memory to spare.
    pub fn note_sent(&mut self, part: &[u8], room: usize) {
        if let Flow::Bytes(bytes) = &mut self.flow {
            *bytes += part.len();
        }

        let Some(sent) = &mut self.sent else { return };
        let (needed, had) = (sent.len() + part.len(), sent.capacity());
        if needed > room {
            return self.forget_sent();
        }
        if needed > had {
            let capacity = needed.next_power_of_two();
            let need = if capacity <= SMALL_BODY {
                Need::Basic
            } else {
                Need::Spare
            };
            if self.memory.take(capacity - had, need).is_err() {
                return self.forget_sent();
            }
            sent.reserve_exact(capacity - sent.len());
        }
        sent.extend_from_slice(part);
    }

    /// Lets go of what was kept for another attempt.
    pub fn forget_sent(&mut self) {
        if let Some(sent) = self.sent.take() {
            self.memory.give_back(sent.capacity());
        }
    }

    /// The next part that is not held.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let broken = |TransportError| {
            Reason::MalformedRequest.because("The request body is cut short or malformed")
        };
        if self.responder.body_read.get() {
            return Ok(None);
        }

        // The client is told to go on only once its body is wanted (RFC 9110 §10.1.1).
        if self.responder.expects_continue.take() {
            self.responder
                .informational(StatusCode::CONTINUE, &HeaderList::new());
            self.responder.flush().await.map_err(broken)?;
        }

        if matches!(self.flow, Flow::Bytes(bytes) if bytes > SMALL_BODY) {
            self.take_memory(footprint::UPLOAD)?;
            self.flow = Flow::Counted;
        }

        let chunk = self.reader.next().await;
        if chunk.is_err() && self.reader.is_overloaded() {
            return Err(Overloaded::Memory.into());
        }
        self.broke |= chunk.is_err();
        match chunk.map_err(broken)? {
            Chunk::End(trailers) => {
                self.trailers = trailers;
                self.rest();
                self.responder.body_read.set(true);
                Ok(None)
            }
            Chunk::Data(bytes) => Ok(Some(bytes)),
        }
    }

    /// Reads past a small body that nobody wants, so that the connection can serve on.
    pub async fn discard(&mut self) {
        if !self.responder.body_read.get()
            && !self.responder.expects_continue.get()
            && self.length.is_some_and(|length| length <= MAX_DISCARDED)
        {
            self.drain(DISCARD_TIMEOUT).await;
        }
    }

    /// Gives back what the body needed on its way, as the response may last for hours.
    fn rest(&mut self) {
        if let Flow::Counted = std::mem::replace(&mut self.flow, Flow::Bytes(0)) {
            self.memory.give_back(footprint::UPLOAD);
        }
        // It is the connection that counts trailers.
        if let (ResponseSink::Http1 { io, .. }, None) = (self.responder.sink, &self.trailers) {
            io.rest();
        }
    }

    fn take_memory(&self, bytes: usize) -> Result<(), Overloaded> {
        self.memory.assign(self.share.holder());
        let need = footprint::need_at(self.memory.held() + bytes);
        self.memory.take(bytes, need)
    }

    async fn drain(&mut self, time_limit: Duration) {
        let timer = self.responder.timer;
        timer
            .within(
                time_limit,
                Box::pin(async { while let Ok(Some(_)) = self.next().await {} }).as_mut(),
            )
            .await;
    }

    async fn gather(&mut self, limit: usize, all: &mut Vec<u8>) -> Result<(), Refusal> {
        while self.length.unwrap_or(0).max(all.len() as u64) <= limit as u64 {
            let timer = self.responder.timer;
            let time_limit = self.server.body_timeout.0;
            let Some(next) = timer.within(time_limit, pin!(self.next())).await else {
                return Err(Reason::ClientTimeout.because("the request body stalled"));
            };
            let Some(bytes) = next? else {
                return Ok(());
            };

            // What was read is kept even so, as shadow mode forwards it.
            let most = self.length.map_or(limit, |length| length as usize);
            let room = self.make_room(all, bytes.len(), most);
            all.reserve_exact(bytes.len());
            all.extend_from_slice(&bytes);
            room?;
        }
        Err(Refusal::too_large(limit))
    }

    /// Grows `all` to take `more` bytes, with no spare room past `most`. It is the buffer's
    /// capacity that is counted, as that is what it takes.
    fn make_room(&mut self, all: &mut Vec<u8>, more: usize, most: usize) -> Result<(), Refusal> {
        let (needed, had) = (all.len() + more, all.capacity());
        if needed <= had {
            return Ok(());
        }

        let step = had.min(MAX_DOUBLING).max(had / 4);
        let capacity = (had + step).min(most).max(needed);
        self.hold(allocation_size(capacity) - allocation_size(had))?;
        all.reserve_exact(capacity - all.len());
        Ok(())
    }
}

impl BodySource for RequestBody<'_> {
    fn whole(&mut self, limit: usize) -> LocalBoxFuture<'_, Result<Bytes, Refusal>> {
        Box::pin(async move {
            let mut all = Vec::new();
            let outcome = self.gather(limit, &mut all).await;
            self.held = all.into();
            outcome.map(|()| self.held.clone())
        })
    }

    fn hold(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.share.buffer(bytes, self.server.max_buffered.0)?;
        Ok(self.take_memory(bytes)?)
    }

    fn allow_half_close(&mut self) {
        self.may_half_close = matches!(self.responder.sink, ResponseSink::Http1 { .. });
    }

    fn abandoned(&mut self) -> LocalBoxFuture<'_, Refusal> {
        // Over HTTP/1, a client that has left looks the same as one that has only stopped sending.
        if self.may_half_close {
            return Box::pin(std::future::pending());
        }

        Box::pin(async move {
            self.responder.hung_up().await;
            self.abandoned = true;
            Reason::MalformedRequest.because("The client left while its request waited")
        })
    }
}
