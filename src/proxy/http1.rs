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
use crate::capacity::{MemoryPermit, Overloaded};
use crate::envelope::{Reason, Refusal};
use crate::policy::Gateway;
use crate::transport::{
    BodyReader, BufferedIo, ClientHead, Framing, Timer, TransportError, Unfinished, footprint,
    persists,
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
        let mut idle_since = Some(clock::monotonic());
        let received = poll_fn(|cx| {
            if let Some(since) = idle_since.take_if(|_| connection.state.drain.has_begun()) {
                timer.set((since + DRAIN_GRACE).saturating_sub(clock::monotonic()));
            }
            io.poll_message(cx)
        });
        if timer.within(idle_timeout, pin!(received)).await != Some(true) {
            return End::Close;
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
        let Ok(end) = Box::pin(one_request(connection, &gateway, io, &timer, head)).await else {
            return End::Abandon;
        };
        match (
            timer.within(server.body_timeout.0, pin!(io.flush())).await,
            end,
        ) {
            (Some(Ok(())), None) => io.rest(),
            (Some(Ok(())), Some(end)) => return end,
            _ => return End::Abandon,
        }

        first = false;
        idle_timeout = server.idle_timeout.0;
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
