//! A client's HTTP/2 connection. Each stream is a task on the connection's thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::server::SendResponse;
use pingora_core::protocols::http::{authority, v2};
use pingora_http::RequestHeader;
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep, timeout};

use super::cancels::{EarlyCancels, MAX_AT_ONCE};
use super::connection::Connection;
use super::linger::LINGER;
use super::request::{self, ReceivedRequest};
use super::responder::{Responder, ResponseSink};
use crate::base::clock;
use crate::base::pin_in_place;
use crate::capacity::{MemoryPermit, Need, Overloaded};
use crate::config::server::Server;
use crate::envelope::{Reason, Refusal};
use crate::observe::METRICS;
use crate::transport::limits::{CONNECTION_WINDOW, MAX_STREAMS, SMALL_FRAMES, STREAM_WINDOW};
use crate::transport::{
    BodyReader, BufferedIo, ClientHead, Http2Meter, Inboxes, Timer, check_head_size,
    content_length, footprint,
};

/// How often a connection that has been sent GOAWAY is looked at.
const CLOSING_CHECK: Duration = Duration::from_secs(1);

/// Accepts streams until the client leaves, the connection falls idle or the gateway drains.
pub async fn serve(connection: &Rc<Connection>, io: &BufferedIo, memory: &MemoryPermit) {
    let server = connection.state.gateway.load().config.server.clone();
    memory.note_ordinary(footprint::HTTP2);
    let has_memory = memory.take(footprint::HTTP2, Need::Basic);
    if has_memory.is_err() && memory.take(footprint::HTTP2, Need::Refusal).is_err() {
        return METRICS.shed.inc();
    }

    // Above our own limit, so that a head just past it gets the envelope and not a bare 431.
    let max_header_list = 2 * server.max_head.0;
    let meter = Http2Meter::new(io, memory.another(), max_header_list);
    let mut options = v2::server::default_h2_options();
    options
        .max_header_list_size(max_header_list as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_AT_ONCE)
        .data_frame_budget(SMALL_FRAMES)
        .max_send_buffer_size(128 << 10);
    let Ok(Ok(mut streams)) = timeout(server.head_timeout.0, options.handshake(&meter)).await
    else {
        return;
    };

    // Each stream's task holds a clone.
    let last_active = Rc::new(Cell::new(clock::monotonic()));
    let mut draining = pin!(connection.state.drain.wait());
    let mut closing = false;
    let mut cancels = EarlyCancels::default();
    let mut inboxes = Inboxes::default();

    // One that there is no room for has only the time to ask once.
    let is_unwelcome = connection.overloaded.is_some() || has_memory.is_err();
    let idle_timeout = if is_unwelcome {
        LINGER
    } else {
        server.idle_timeout.0
    };
    let mut check = pin!(sleep(idle_timeout));

    loop {
        let next = poll_fn(|cx| {
            let stream = streams.poll_accept(cx);
            if stream.is_pending() {
                inboxes.collect();
                meter.end_batch()?;
            }
            stream.map(Ok::<_, Overloaded>)
        });
        let close = tokio::select! {
            biased;
            stream = next => {
                let Ok(stream) = stream else {
                    METRICS.shed.inc();
                    return calm_down(&mut streams);
                };
                let Some(Ok((request, mut response))) = stream else { return };
                let cancelled = is_reset(&mut response);
                if cancelled && cancels.is_flood_with_one_more(clock::monotonic()) {
                    return calm_down(&mut streams);
                }

                let server = &connection.state.gateway.load().config.server;
                let memory = MemoryPermit::new(server.client_memory(), connection.peer.ip);
                let Some(mut received) = receive(request, server, memory, &mut inboxes) else {
                    METRICS.shed.inc();
                    response.send_reset(h2::Reason::REFUSED_STREAM);
                    continue;
                };
                received.cancelled = cancelled;

                let connection = connection.clone();
                let last_active = last_active.clone();
                tokio::task::spawn_local(pin_in_place(|| async move {
                    one_request(&connection, &mut received, response).await;
                    last_active.set(clock::monotonic());
                }));
                false
            }
            () = &mut draining, if !closing => true,
            () = &mut check => {
                let busy = Rc::strong_count(&last_active) > 1;
                let idle_at = last_active.get() + idle_timeout;
                let left = idle_at.saturating_sub(clock::monotonic());
                if closing && !busy && (left.is_zero() || !streams.has_streams()) {
                    return;
                }

                let pause = if closing {
                    CLOSING_CHECK
                } else if busy {
                    idle_timeout
                } else {
                    left
                };
                check.as_mut().reset(Instant::now() + pause);
                !busy && left.is_zero()
            }
        };

        if !closing && (close || is_unwelcome) {
            closing = true;
            streams.graceful_shutdown();
            check.as_mut().reset(Instant::now() + CLOSING_CHECK);
        }
    }
}

/// Ends a connection that asks too much (RFC 9113 §10.5). It does not wait for a client that does
/// not read, as all that the connection holds would stay for as long.
fn calm_down(streams: &mut h2::server::Connection<&Http2Meter<'_>, Bytes>) {
    streams.abrupt_shutdown(h2::Reason::ENHANCE_YOUR_CALM);
    let _ = unconstrained(poll_fn(|cx| streams.poll_closed(cx))).now_or_never();
}

fn is_reset(stream: &mut SendResponse<Bytes>) -> bool {
    let mut context = Context::from_waker(Waker::noop());
    stream.poll_reset(&mut context).is_ready()
}

/// Counts a new stream's memory, before another is accepted. `None` if there is no room even to
/// refuse it.
fn receive(
    request: http::Request<h2::RecvStream>,
    server: &Server,
    memory: MemoryPermit,
    inboxes: &mut Inboxes,
) -> Option<ReceivedRequest<'static>> {
    let (parts, body) = request.into_parts();
    let sent = RequestHeader::from(parts);
    let mut head = ClientHead::from(&sent);
    let mut refusal = check_head_size(head.target(), &head.headers, server.max_head.0)
        .and_then(|()| check(&sent))
        .err();

    let stated = content_length(&head.headers);
    if refusal.is_none() && stated.is_err() {
        refusal = Some(Reason::MalformedRequest.because("The Content-Length is not valid"));
    }

    let size = footprint::of_request(head.target(), &head.headers);
    let need = footprint::need_at(size);
    memory.note_ordinary(footprint::REQUEST);
    let has_memory = memory.take(size, need);
    if let Err(cap) = has_memory {
        refusal.get_or_insert(cap.into());
        if need == Need::Basic {
            memory.take(size, Need::Refusal).ok()?;
        } else {
            head = head.outline();
            memory.take(footprint::REQUEST, Need::Refusal).ok()?;
        }
    }

    // With no memory, not even the rest of a refused body is waited for.
    let (length, body) = if body.is_end_stream() || has_memory.is_err() {
        (Some(0), BodyReader::Empty)
    } else {
        let inbox = inboxes.open(body, memory.another());
        (stated.unwrap_or_default(), BodyReader::Inbox(inbox))
    };
    Some(ReceivedRequest {
        head,
        refusal,
        cancelled: false,
        length,
        body,
        memory,
    })
}

async fn one_request(
    connection: &Connection,
    received: &mut ReceivedRequest<'_>,
    response: SendResponse<Bytes>,
) {
    let gateway = connection.state.gateway.load_full();
    let timer = Timer::default();
    let stream = RefCell::new(response);
    let responder = Responder::new(
        ResponseSink::Http2(&stream),
        &timer,
        &connection.state.drain,
        true,
    );

    let served = request::serve(connection, &gateway, received, &responder).await;
    if served.is_err() && !responder.failure_told.get() {
        stream.borrow_mut().send_reset(h2::Reason::INTERNAL_ERROR);
    }
}

/// Holds a head to what the HTTP/1 parser would have demanded of it.
fn check(head: &RequestHeader) -> Result<(), Refusal> {
    // RFC 9113 §8.3.1.
    Reason::MalformedRequest.unless(
        authority::validate_request_authority(head).is_ok(),
        "Host and :authority do not agree",
    )?;
    Reason::MalformedRequest.unless(
        !head.raw_path().iter().any(|byte| *byte <= b' '),
        "The URL has a space or a control character",
    )
}
