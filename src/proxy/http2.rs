//! A client's HTTP/2 connection. Each stream is a task on the connection's thread.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use h2::server::SendResponse;
use pingora_core::protocols::http::{authority, v2};
use pingora_http::RequestHeader;
use tokio::time::{sleep, timeout};

use super::body::Reader;
use super::connection::Connection;
use super::downstream::{Outlet, Responder};
use super::framing::content_length;
use super::request::{self, Arrival, MAX_HEADERS};
use super::timer::Timer;
use super::wire::Wire;
use crate::clock;
use crate::envelope::Reason;

/// The memory that a connection's unread frames may take beside their data: 32,000 tiny ones.
pub const SMALL_FRAMES: usize = 8 << 20;

pub async fn serve(connection: &Rc<Connection>, wire: &Wire) {
    let server = connection.process.gateway.load().config.server.clone();
    let mut options = v2::server::default_h2_options();
    // Above our own limit, so that a head just past it gets the envelope and not a bare 431.
    options
        .max_header_list_size(2 * server.max_head.0 as u32)
        .initial_window_size(256 << 10)
        .initial_connection_window_size(1 << 20)
        .data_frame_budget(SMALL_FRAMES)
        .max_send_buffer_size(128 << 10);
    let Ok(Ok(mut streams)) = timeout(server.head_timeout.0, options.handshake(wire)).await else {
        return;
    };
    // Each stream's task holds a clone.
    let last_active = Rc::new(Cell::new(clock::steady()));
    let (mut draining, mut closing) = (pin!(connection.process.draining()), false);
    let mut check = pin!(sleep(server.idle_timeout.0));
    loop {
        let close = tokio::select! {
            biased;
            stream = streams.accept() => {
                let Some(Ok((request, response))) = stream else { return };
                let (connection, last_active) = (connection.clone(), last_active.clone());
                tokio::task::spawn_local(async move {
                    one_request(&connection, request, response).await;
                    last_active.set(clock::steady());
                });
                false
            }
            () = &mut draining, if !closing => true,
            () = &mut check => {
                let busy = Rc::strong_count(&last_active) > 1;
                let left = (last_active.get() + server.idle_timeout.0).saturating_sub(clock::steady());
                if closing && !busy && (left.is_zero() || !streams.has_streams()) {
                    return;
                }
                let pause = if closing { std::time::Duration::from_secs(1) } else if busy { server.idle_timeout.0 } else { left };
                check.as_mut().reset(tokio::time::Instant::now() + pause);
                !busy && left.is_zero()
            }
        };
        if !closing && (close || connection.over_capacity) {
            closing = true;
            streams.graceful_shutdown();
            check
                .as_mut()
                .reset(tokio::time::Instant::now() + std::time::Duration::from_secs(1));
        }
    }
}

async fn one_request(
    connection: &Connection,
    request: http::Request<h2::RecvStream>,
    response: SendResponse<Bytes>,
) {
    let gateway = connection.process.gateway.load_full();
    let (head, body) = request.into_parts();
    let head = RequestHeader::from(head);
    let size = head.raw_path().len()
        + head
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4)
            .sum::<usize>();
    let fault = Reason::HeadTooLarge
        .unless(
            size <= gateway.config.server.max_head.0 && head.headers.len() <= MAX_HEADERS,
            "The request's head is too large, or has more than 256 headers",
        )
        .and_then(|()| {
            Reason::MalformedRequest.unless(
                authority::validate_request_authority(&head).is_ok(),
                "Host and :authority do not agree",
            )
        })
        .and_then(|()| {
            Reason::MalformedRequest.unless(
                !head.raw_path().iter().any(|byte| *byte <= b' '),
                "The URL has a space or a control character",
            )
        });
    let stated = content_length(&head.headers);
    let fault = fault.and_then(|()| {
        Reason::MalformedRequest.unless(stated.is_ok(), "The Content-Length is not valid")
    });
    let (length, body) = if body.is_end_stream() {
        (Some(0), Reader::Empty)
    } else {
        (stated.unwrap_or_default(), Reader::Http2(body))
    };
    let (timer, stream) = (Timer::default(), RefCell::new(response));
    let responder = Responder::new(Outlet::Http2(&stream), &timer, true);
    let mut arrival = Arrival {
        head,
        fault: fault.err(),
        length,
        body,
    };
    if request::serve(connection, &gateway, &mut arrival, &responder)
        .await
        .is_err()
    {
        stream.borrow_mut().send_reset(h2::Reason::INTERNAL_ERROR);
    }
}
