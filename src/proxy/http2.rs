//! A client's HTTP/2 connection. Each stream is a task on the connection's thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use pingora_core::protocols::http::{authority, v2};
use pingora_http::RequestHeader;
use tokio::time::{Instant, sleep, timeout};

use super::cancels::{EarlyCancels, MAX_AT_ONCE};
use super::connection::Connection;
use super::request::{self, ReceivedRequest};
use super::responder::{Responder, ResponseSink};
use crate::base::clock;
use crate::envelope::{Reason, Refusal};
use crate::transport::limits::{CONNECTION_WINDOW, MAX_STREAMS, SMALL_FRAMES, STREAM_WINDOW};
use crate::transport::{BodyReader, BufferedIo, Timer, check_head_size, content_length};

/// How often a connection that has been sent GOAWAY is looked at.
const CLOSING_CHECK: Duration = Duration::from_secs(1);

/// Accepts streams until the client leaves, the connection falls idle or the gateway drains.
pub async fn serve(connection: &Rc<Connection>, io: &BufferedIo) {
    let server = connection.state.gateway.load().config.server.clone();
    let mut options = v2::server::default_h2_options();
    // Above our own limit, so that a head just past it gets the envelope and not a bare 431.
    options
        .max_header_list_size(2 * server.max_head.0 as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_AT_ONCE)
        .data_frame_budget(SMALL_FRAMES)
        .max_send_buffer_size(128 << 10);
    let Ok(Ok(mut streams)) = timeout(server.head_timeout.0, options.handshake(io)).await else {
        return;
    };

    // Each stream's task holds a clone.
    let last_active = Rc::new(Cell::new(clock::monotonic()));
    let mut draining = pin!(connection.state.drain.wait());
    let mut closing = false;
    let mut cancels = EarlyCancels::default();
    let mut check = pin!(sleep(server.idle_timeout.0));

    loop {
        let close = tokio::select! {
            biased;
            stream = streams.accept() => {
                let Some(Ok((request, mut response))) = stream else { return };
                let cancelled = is_reset(&mut response);
                if cancelled && cancels.is_flood_with_one_more(clock::monotonic()) {
                    streams.abrupt_shutdown(h2::Reason::ENHANCE_YOUR_CALM);
                    let _ = timeout(CLOSING_CHECK, poll_fn(|cx| streams.poll_closed(cx))).await;
                    return;
                }

                let connection = connection.clone();
                let last_active = last_active.clone();
                tokio::task::spawn_local(async move {
                    one_request(&connection, request, response, cancelled).await;
                    last_active.set(clock::monotonic());
                });
                false
            }
            () = &mut draining, if !closing => true,
            () = &mut check => {
                let busy = Rc::strong_count(&last_active) > 1;
                let idle_at = last_active.get() + server.idle_timeout.0;
                let left = idle_at.saturating_sub(clock::monotonic());
                if closing && !busy && (left.is_zero() || !streams.has_streams()) {
                    return;
                }

                let pause = if closing {
                    CLOSING_CHECK
                } else if busy {
                    server.idle_timeout.0
                } else {
                    left
                };
                check.as_mut().reset(Instant::now() + pause);
                !busy && left.is_zero()
            }
        };

        if !closing && (close || connection.over_capacity) {
            closing = true;
            streams.graceful_shutdown();
            check.as_mut().reset(Instant::now() + CLOSING_CHECK);
        }
    }
}

fn is_reset(stream: &mut SendResponse<Bytes>) -> bool {
    let mut context = Context::from_waker(Waker::noop());
    stream.poll_reset(&mut context).is_ready()
}

async fn one_request(
    connection: &Connection,
    request: http::Request<h2::RecvStream>,
    response: SendResponse<Bytes>,
    cancelled: bool,
) {
    let gateway = connection.state.gateway.load_full();
    let (head, body) = request.into_parts();
    let head = RequestHeader::from(head);
    let mut refusal = check(&head, gateway.config.server.max_head.0).err();

    let stated = content_length(&head.headers);
    if refusal.is_none() && stated.is_err() {
        refusal = Some(Reason::MalformedRequest.because("The Content-Length is not valid"));
    }
    let (length, body) = if body.is_end_stream() {
        (Some(0), BodyReader::Empty)
    } else {
        (stated.unwrap_or_default(), BodyReader::Http2(body))
    };

    let timer = Timer::default();
    let stream = RefCell::new(response);
    let responder = Responder::new(
        ResponseSink::Http2(&stream),
        &timer,
        &connection.state.drain,
        true,
    );
    let mut received = ReceivedRequest {
        head,
        refusal,
        cancelled,
        length,
        body,
    };

    let served = request::serve(connection, &gateway, &mut received, &responder).await;
    if served.is_err() && !responder.failure_told.get() {
        stream.borrow_mut().send_reset(h2::Reason::INTERNAL_ERROR);
    }
}

/// Holds a head to what the HTTP/1 parser would have demanded of it.
fn check(head: &RequestHeader, max_head: usize) -> Result<(), Refusal> {
    check_head_size(head.raw_path(), &head.headers, max_head)?;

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
