//! A client's HTTP/1 connection.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use http::Version;
use http::header::TRANSFER_ENCODING;
use pingora_core::protocols::http::v1::server::HttpSession;

use super::backend::content_length;
use super::body::Reader;
use super::connection::{Connection, End};
use super::downstream::{Outlet, Responder};
use super::request::{self, Arrival, MAX_HEADERS, blank_head};
use super::timer::Timer;
use super::wire::{HeadError, Wire};
use crate::clock;
use crate::envelope::{Reason, Refusal};
use crate::policy::{Gateway, tokens};

/// While draining, a connection that was in use this recently may have a request on its way. It is
/// left open that long, and the request is answered with `Connection: close`.
const DRAIN_GRACE: Duration = Duration::from_millis(750);

pub async fn serve(connection: &Connection, wire: &Wire) -> End {
    let timer = Timer::new();
    let mut draining = pin!(connection.process.draining().fuse());
    let mut idle_timeout = connection.process.gateway.load().config.server.head_timeout.0;
    let mut first = true;
    loop {
        let idle_since = clock::steady();
        let arrival = async {
            tokio::select! {
                biased;
                open = poll_fn(|cx| wire.poll_input(cx)) => return open,
                () = &mut draining, if !futures_util::future::FusedFuture::is_terminated(&draining) => {}
                () = std::future::ready(()), if super::process::is_draining() => {}
            }
            timer.set((idle_since + DRAIN_GRACE).saturating_sub(clock::steady()));
            poll_fn(|cx| wire.poll_input(cx)).await
        };
        if timer.within(idle_timeout, arrival).await != Some(true) {
            return End::Close;
        }
        let gateway = connection.process.gateway.load_full();
        let server = &gateway.config.server;
        let head = match timer.within(server.head_timeout.0, wire.head(server.max_head.0)).await {
            Some(Ok(_)) if first && !connection.peer.tls && wire.starts_with(b"PRI * HTTP/2.0\r\n") => {
                return End::Http2;
            }
            Some(Ok(length)) => Ok(length),
            Some(Err(HeadError::Closed)) => return End::Close,
            Some(Err(HeadError::TooLarge)) => {
                Err(Reason::HeadTooLarge.because(format!("The request's head is larger than {}", server.max_head)))
            }
            None => Err(Reason::ClientTimeout.because("the request's head stalled")),
        };
        // Boxed, so that an idle connection does not hold a request's state.
        if let Some(end) = Box::pin(one_request(connection, &gateway, wire, &timer, head)).await {
            return end;
        }
        (first, idle_timeout) = (false, server.idle_timeout.0);
    }
}

/// `None` if the connection can serve another.
async fn one_request(
    connection: &Connection,
    gateway: &Gateway,
    wire: &Wire,
    timer: &Timer,
    head_length: Result<usize, Refusal>,
) -> Option<End> {
    let mut session = HttpSession::new(wire.stream());
    let (mut head, mut length) = (blank_head(), Some(0));
    let fault = head_length.and_then(|length| parse(&mut session, wire, length)).err();
    if fault.is_none() {
        // The session settles how to read the body before its head is taken from it.
        session.is_body_done();
        std::mem::swap(&mut head, session.req_header_mut());
        length =
            if head.headers.contains_key(TRANSFER_ENCODING) { None } else { content_length(&head.headers).or(length) };
    }
    let responder = Responder {
        outlet: Outlet::Http1 { wire: wire.clone(), version_11: head.version == Version::HTTP_11 },
        timer,
        keep_alive: Cell::new(session.will_keepalive()),
        body_read: Cell::default(),
        expects_continue: Cell::default(),
        open_ended: Cell::default(),
    };
    let unread = fault.is_some();
    let body = if length == Some(0) { Reader::Empty } else { Reader::Client(&mut session) };
    request::serve(connection, gateway, &mut Arrival { head, fault, length, body }, &responder).await;

    if responder.open_ended.get() {
        return Some(End::Reset);
    }
    if !responder.keep_alive.get() {
        return Some(if unread || !responder.body_read.get() { End::Linger } else { End::Close });
    }
    if length != Some(0) {
        // Reading the body may have read into the next request.
        let Some(Ok(Some(reusable))) = session.reuse().now_or_never() else { return Some(End::Close) };
        reusable.into_parts().1.into_iter().for_each(|bytes| wire.put_back(bytes));
    }
    None
}

/// Has Pingora parse exactly the head, which has all arrived.
fn parse(session: &mut HttpSession, wire: &Wire, length: usize) -> Result<(), Refusal> {
    let malformed = Reason::MalformedRequest;
    let bytes = wire.take(length);
    Reason::HeadTooLarge.unless(
        memchr::memchr_iter(b'\n', &bytes).count() <= MAX_HEADERS + 2,
        "The request has more than 256 headers",
    )?;
    session.set_read_timeout(None);
    session.set_pipelining_enabled(true);
    session.set_pipelined_prefix(bytes);
    wire.ration(Some(0));
    let parsed = pin!(tokio::task::unconstrained(session.read_request())).now_or_never();
    wire.ration(None);
    malformed.unless(matches!(parsed, Some(Ok(Some(read))) if read >= length), "The request is not valid HTTP")?;
    let headers = &session.req_header().headers;
    if headers.contains_key(TRANSFER_ENCODING) {
        malformed
            .unless(tokens(headers, TRANSFER_ENCODING).count() == 1, "The only transfer coding accepted is chunked")?;
        // Pingora drops the length where there are both, so the raw head has to be asked.
        let has_length = |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
        malformed.unless(
            !session.get_headers_raw_bytes().split(|byte| *byte == b'\n').any(has_length),
            "The request has both Transfer-Encoding and Content-Length",
        )?;
    }
    Ok(())
}
