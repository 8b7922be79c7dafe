//! One request from its head to its log line, whichever HTTP version brought it.

use std::panic::AssertUnwindSafe;
use std::pin::pin;

use futures_util::FutureExt;
use http::header::{EXPECT, HOST};
use http::{Method, Version};
use pingora_http::RequestHeader;

use crate::request::fields;

use super::connection::{Connection, LINGER};
use super::downstream::{RequestBody, Responder, ResponseSink};
use super::record::{RequestEnd, record};
use super::relay;
use super::state::Counted;
use crate::base::clock::{self, Now};
use crate::envelope::{Reason, Refusal};
use crate::policy::{Decision, Exchange, Gateway};
use crate::request::{Reply, RequestHead, nominated};
use crate::transport::limits::MAX_URL;
use crate::transport::{BodyReader, TransportError};

/// Logged when the client left before there was a status.
const CLIENT_LEFT: u16 = 499;

/// A request's head, and the reason if it is already known to be refused.
pub struct ReceivedRequest<'a> {
    pub head: RequestHeader,
    pub fault: Option<Refusal>,
    pub length: Option<u64>,
    pub body: BodyReader<'a>,
}

/// Stands in for a head that could not be read.
pub fn blank_head() -> RequestHeader {
    http::Request::new(()).into_parts().0.into()
}

/// `Err` if the response broke off.
pub async fn serve(
    connection: &Connection,
    gateway: &Gateway,
    received: &mut ReceivedRequest<'_>,
    responder: &Responder<'_>,
) -> Result<(), TransportError> {
    let (now, server) = (Now::read(), &gateway.config.server);
    let in_flight = Counted::new(&connection.state.requests);
    for name in nominated(&received.head.headers) {
        received.head.remove_header(&name);
    }
    let head = &received.head;
    let authority = head
        .uri
        .authority()
        .map(|authority| authority.as_str())
        .or_else(|| {
            head.headers
                .get(HOST)
                .map(|host| host.to_str().unwrap_or("?"))
        });
    let (path, query) = (head.uri.path(), head.uri.query());
    let request = RequestHead {
        method: &head.method,
        authority: authority.unwrap_or_default(),
        path,
        query,
        headers: &head.headers,
        length: received.length,
        peer: &connection.peer,
    };
    let fault = received
        .fault
        .take()
        .or_else(|| check(head, authority).err())
        .or_else(|| {
            let full = connection.over_capacity || in_flight.exceeds(server.max_requests.get());
            full.then(|| {
                Reason::Overloaded
                    .because("server.max_connections or server.max_requests is reached")
                    .retry_after(std::time::Duration::from_secs(1))
            })
        });
    let expects = head.version != Version::HTTP_10
        && head
            .headers
            .get(EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    responder.expects_continue.set(expects);

    let mut exchange = Exchange::new(gateway, request, now);
    let mut incoming = RequestBody::new(
        std::mem::replace(&mut received.body, BodyReader::Empty),
        received.length,
        responder,
        server,
    );
    let mut ending = RequestEnd {
        status: CLIENT_LEFT,
        refusal: fault,
        forwarded: false,
    };
    let mut own_reply = None;
    let outcome = if ending.refusal.is_some() {
        responder.keep_alive.set(false);
        Ok(())
    } else {
        let work = pin!(async {
            match exchange.decide(&mut incoming).await {
                Decision::Refuse(refusal) => ending.refusal = Some(refusal),
                Decision::Respond(reply) => own_reply = Some(reply),
                Decision::Forward(admitted) => {
                    return relay::relay(
                        &exchange,
                        &admitted,
                        head,
                        &mut incoming,
                        responder,
                        &mut ending,
                    )
                    .await
                    .map(|reply| own_reply = reply);
                }
            }
            Ok(())
        });
        AssertUnwindSafe(work)
            .catch_unwind()
            .await
            .map_or(Err(None), |done| done.map_err(Some))
    };
    let outcome = match outcome {
        Err(None) => {
            ending.refusal = Some(Reason::Panic.because("the request's handling panicked"));
            responder.keep_alive.set(false);
            if ending.status == CLIENT_LEFT {
                Ok(())
            } else {
                Err(TransportError)
            }
        }
        // A body that broke off because its client left is nobody's fault.
        _ if incoming.broke && responder.gone().now_or_never().is_some() => {
            ending.refusal = None;
            Err(TransportError)
        }
        outcome => outcome.map_err(|_| TransportError),
    };
    let reply = own_reply.or_else(|| {
        ending
            .refusal
            .as_ref()
            .filter(|_| outcome.is_ok())
            .map(|refusal| exchange.refusal_reply(refusal).into())
    });
    let outcome = match reply {
        Some(reply) => {
            ending.status = reply.status.as_u16();
            answer(&exchange, &reply, &mut incoming, responder).await
        }
        None => outcome,
    };
    record(&exchange, &ending, clock::monotonic() - now.monotonic);
    if outcome.is_ok()
        && !responder.body_read.get()
        && matches!(responder.sink, ResponseSink::Http2(_))
    {
        // Some clients take the reset of a stream that they are still sending on for the loss of its response.
        drop((exchange, in_flight));
        responder.expects_continue.set(false);
        incoming.drain(LINGER).await;
    }
    outcome
}

/// What neither parser refuses, and we do.
fn check(head: &RequestHeader, authority: Option<&str>) -> Result<(), Refusal> {
    let malformed = Reason::MalformedRequest;
    Reason::UrlTooLong.unless(
        head.raw_path().len() <= MAX_URL,
        "The URL is longer than 16 KiB",
    )?;
    malformed.unless(head.method != Method::CONNECT, "CONNECT is not supported")?;
    // Some backends read a method in any case, and routes do not.
    malformed.unless(
        !head
            .method
            .as_str()
            .bytes()
            .any(|byte| byte.is_ascii_lowercase()),
        "The method must be in upper case",
    )?;
    malformed.unless(
        head.version == Version::HTTP_10 || authority.is_some_and(|host| !host.is_empty()),
        "The request has no Host",
    )?;
    let target = head.raw_path();
    let absolute = || {
        ["http://", "https://"].iter().any(|scheme| {
            target
                .get(..scheme.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
        })
    };
    malformed.unless(
        target.starts_with(b"/") || absolute(),
        "The path must start with a slash",
    )?;
    malformed.unless(head.raw_path_is_utf8(), "The URL is not UTF-8")
}

async fn answer(
    exchange: &Exchange<'_>,
    reply: &Reply,
    incoming: &mut RequestBody<'_>,
    responder: &Responder<'_>,
) -> Result<(), TransportError> {
    if responder.keep_alive.get() {
        incoming.discard().await;
    }
    let mut writer = responder.head(
        exchange,
        reply.status,
        (&reply.headers, fields(&reply.headers)),
        Some(reply.body.len() as u64),
        reply.body.is_empty(),
    )?;
    let time_limit = exchange.gateway.config.server.body_timeout.0;
    responder
        .timer
        .within(time_limit, pin!(writer.send(reply.body.clone())))
        .await
        .unwrap_or(Err(TransportError))?;
    writer.finish(None)
}
