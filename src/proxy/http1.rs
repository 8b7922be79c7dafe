//! A client's HTTP/1 connection.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use http::Version;
use tokio::task::unconstrained;

use super::connection::{Connection, End};
use super::request::{self, ReceivedRequest};
use super::responder::{Responder, ResponseSink};
use crate::base::clock;
use crate::base::pin_in_place;
use crate::capacity::{MemoryPermit, Overloaded};
use crate::envelope::{Reason, Refusal};
use crate::policy::Gateway;
use crate::transport::{
    BodyReader, BufferedIo, ClientHead, Framing, Timer, TransportError, Unfinished, Writer,
    footprint, persists,
};

/// While draining, a connection that was in use this recently may have a request on its way. It is
/// left open that long, and the request is answered with `Connection: close`.
const DRAIN_GRACE: Duration = Duration::from_millis(750);

/// Serves requests one after another (RFC 9112 §9.3), and says how the connection is to end.
pub async fn serve(connection: &Connection, io: &BufferedIo) -> End {
    let timer = Timer::default();
    // Polled once, it will wake this task, and from then on a flag can be read in its place.
    let mut draining = pin!(unconstrained(connection.state.drain.wait()));
    poll_fn(|cx| Poll::Ready(draining.as_mut().poll(cx).is_ready())).await;

    let mut idle_timeout = connection.state.gateway.load().config.server.head_timeout.0;
    let mut first = true;
    loop {
        if let Err(end) = next_request(connection, io, &timer, idle_timeout).await {
            return end;
        }

        let gateway = connection.state.gateway.load_full();
        let server = &gateway.config.server;
        let head = match timer
            .within(server.head_timeout.0, pin!(io.head(server.max_head.0)))
            .await
        {
            Some(Ok(head))
                if first && !connection.peer.tls && head.starts_with(b"PRI * HTTP/2.0\r\n") =>
            {
                io.put_back(head);
                return End::Http2;
            }
            Some(Ok(head)) => Ok(io.detach(head)),
            Some(Err(Unfinished::Closed)) => return End::Close,
            Some(Err(Unfinished::Overloaded)) => Err(Overloaded::Memory.into()),
            Some(Err(Unfinished::TooLong)) => Err(Reason::HeadTooLarge.because(format!(
                "The request's head is larger than {}",
                server.max_head
            ))),
            None => Err(Reason::ClientTimeout.because("the request's head stalled")),
        };

        // Boxed, so that an idle connection does not hold a request's state.
        let request = pin_in_place(|| one_request(connection, &gateway, io, &timer, head));
        let Ok(end) = request.await else {
            return End::Abandon;
        };
        if let Some(end) = end {
            let flushed = flush(connection, io, &timer).await;
            return flushed.err().unwrap_or(end);
        }
        io.hand_over().await;
        io.rest();

        first = false;
        idle_timeout = server.idle_timeout.0;
    }
}

/// Waits until the last response has left, and the first byte of a request has come.
async fn next_request(
    connection: &Connection,
    io: &BufferedIo,
    timer: &Timer,
    idle_timeout: Duration,
) -> Result<(), End> {
    loop {
        let idle_since = clock::monotonic();
        let mut was_draining = None;
        let received = poll_fn(|cx| {
            if io.writer() == Writer::Owner {
                return Poll::Ready(true);
            }

            let is_draining = connection.state.drain.has_begun();
            if was_draining.replace(is_draining) != Some(is_draining) {
                let wait = if is_draining {
                    DRAIN_GRACE
                } else {
                    idle_timeout
                };
                timer.set_at(idle_since + wait);
            }
            io.poll_message(cx)
        });
        if timer.within(idle_timeout, pin!(received)).await != Some(true) {
            return Err(End::Close);
        }

        if io.writer() == Writer::Nobody {
            return Ok(());
        }
        flush(connection, io, timer).await?;
    }
}

async fn flush(connection: &Connection, io: &BufferedIo, timer: &Timer) -> Result<(), End> {
    let time_limit = connection.state.gateway.load().config.server.body_timeout.0;
    match timer.within(time_limit, pin!(io.flush())).await {
        Some(Ok(())) => Ok(()),
        _ => Err(End::Abandon),
    }
}

/// Leaves the end of the response to be flushed. `None` if the connection can serve another.
async fn one_request(
    connection: &Connection,
    gateway: &Gateway,
    io: &BufferedIo,
    timer: &Timer,
    bytes: Result<BytesMut, Refusal>,
) -> Result<Option<End>, TransportError> {
    let mut received = ReceivedRequest {
        head: ClientHead::default(),
        refusal: None,
        cancelled: false,
        length: Some(0),
        body: BodyReader::Empty,
        memory: MemoryPermit::new(gateway.config.server.client_memory(), connection.peer.ip),
    };
    let length = bytes.as_ref().map_or(0, BytesMut::len);
    match bytes.and_then(ClientHead::parse) {
        Ok((head, Framing::Sized(0))) => received.head = head,
        Ok((head, framing)) => {
            received.head = head;
            received.length = framing.length();
            received.body = BodyReader::Http1(io, framing, None);
        }
        Err(refusal) => received.refusal = Some(refusal),
    }

    // The white space of a head is held too.
    let size = footprint::of_request(received.head.target(), &received.head.headers)
        .max(footprint::of_head(length));
    received.memory.note_ordinary(footprint::REQUEST);
    if let Err(cap) = received.memory.take(size, footprint::need_at(size)) {
        received.refusal.get_or_insert(cap.into());
    }

    let version_11 = received.head.version == Version::HTTP_11;
    let unread = received.refusal.is_some();
    let responder = Responder::new(
        ResponseSink::Http1 { io, version_11 },
        timer,
        &connection.state.drain,
        persists(&received.head.headers, version_11),
    );
    request::serve(connection, gateway, &mut received, &responder).await?;

    if responder.keep_alive.get() {
        Ok(None)
    } else if unread {
        Ok(Some(End::Linger))
    } else if !responder.body_read.get() {
        Ok(Some(End::LingerForBody))
    } else {
        Ok(Some(End::Close))
    }
}
