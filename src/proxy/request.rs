//! One request from its head to its log line, whichever HTTP version brought it.

use std::panic::AssertUnwindSafe;
use std::pin::pin;

use futures_util::FutureExt;
use http::Version;
use http::header::{EXPECT, HOST};

use super::connection::Connection;
use super::linger::linger_for_body;
use super::record::{CLIENT_LEFT, RequestEnd, record, remember};
use super::relay;
use super::request_body::RequestBody;
use super::responder::{Responder, ResponseSink};
use super::span::record_span;
use super::usage::InFlight;
use crate::base::clock::{self, Now};
use crate::capacity::{MemoryPermit, Overloaded, Share};
use crate::envelope::{Reason, Refusal};
use crate::policy::{Decision, Exchange, Gateway, RouteSlot};
use crate::request::{Reply, RequestHead, remove_nominated};
use crate::trace;
use crate::transport::{BodyReader, ClientHead, TransportError, check_request_line};

/// A request's head, and the reason if it is already known to be refused.
pub struct ReceivedRequest<'a> {
    pub head: ClientHead,
    pub refusal: Option<Refusal>,
    /// Its stream was reset before it was read, so it is only logged.
    pub cancelled: bool,
    pub length: Option<u64>,
    pub body: BodyReader<'a>,
    /// What the request and its head take. Its body adds to it.
    pub memory: MemoryPermit,
}

/// What is left to do once the policy and the relay have had a request.
enum Outcome {
    /// The backend's response has been passed on.
    Relayed,
    /// A response of the gateway's own making is still to be sent.
    Reply(Box<Reply>),
    /// The refusal in [`RequestEnd`] is still to be sent.
    Refused,
    /// The response broke off, or nobody is left to read one.
    Broken,
}

/// Judges a request, answers it and records it. `Err` if the response broke off.
pub async fn serve(
    connection: &Connection,
    gateway: &Gateway,
    received: &mut ReceivedRequest<'_>,
    responder: &Responder<'_>,
) -> Result<(), TransportError> {
    let now = Now::read();
    let server = &gateway.config.server;

    // What `Connection` names is for this hop alone (RFC 9110 §7.6.1).
    remove_nominated(&mut received.head.headers);
    let head = &received.head;
    responder.expects_continue.set(expects_continue(head));

    let mut end = RequestEnd {
        status: CLIENT_LEFT,
        refusal: received.refusal.take(),
        forwarded: false,
        grpc_status: None,
        is_abandoned: false,
    };
    let authority = authority(head);
    if end.refusal.is_none() {
        end.refusal = check(head, authority).err();
    }

    let request = RequestHead {
        method: &head.method,
        authority: authority.unwrap_or_default(),
        path: head.uri.path(),
        query: head.uri.query(),
        headers: &head.headers,
        length: received.length,
        peer: &connection.peer,
    };
    let share = Share::new(&connection.state.capacity, server.max_requests.get());
    let route = RouteSlot::new();
    let mut exchange = InFlight::from(Exchange::new(gateway, request, now, &route));
    exchange.share = Some(&share);
    if end.refusal.is_none() {
        end.refusal = enter(connection, &share, &exchange)
            .err()
            .map(Refusal::from);
    }

    let reader = std::mem::replace(&mut received.body, BodyReader::Empty);
    let mut body = RequestBody::new(
        reader,
        received.length,
        responder,
        server,
        &share,
        &received.memory,
    );

    let outcome = if received.cancelled {
        end.refusal = None;
        Outcome::Broken
    } else if end.refusal.is_some() {
        responder.keep_alive.set(false);
        Outcome::Refused
    } else {
        let caught = {
            let traced = exchange.traced.clone();
            let work = pin!(handle(
                connection,
                &mut exchange,
                head,
                &mut body,
                responder,
                &mut end
            ));
            let work = trace::within(traced, work);
            AssertUnwindSafe(work).catch_unwind().await.ok()
        };
        match caught {
            Some(outcome) => unless_client_left(outcome, &body, responder, &mut end),
            None => after_panic(responder, &mut end),
        }
    };

    let broken = matches!(outcome, Outcome::Broken);
    let sent = match own_reply(outcome, &exchange, &end) {
        Some(reply) => {
            end.status = reply.status.as_u16();
            relay::note_own_answer(&exchange.request.head, &reply, &mut end);
            exchange.note_answer(reply.status, end.refusal.as_ref());
            send_reply(&exchange, &reply, &mut body, responder).await
        }
        None if broken => Err(TransportError),
        None => Ok(()),
    };
    record_span(&exchange, &end, head.version);
    let latency = clock::monotonic() - now.monotonic;
    remember(&connection.state.refusals, &exchange, &end, latency);
    record(&exchange, &end, latency);
    exchange.is_recorded = true;

    // Some clients take the reset of a stream that they are still sending on for the loss of its
    // response, though RFC 9113 §8.1 forbids that.
    let is_http2 = matches!(responder.sink, ResponseSink::Http2(_));
    if is_http2 && sent.is_ok() && !responder.body_read.get() {
        drop(exchange);
        share.end_request();
        responder.expects_continue.set(false);
        let discard = async || matches!(body.next().await, Ok(Some(_)));
        Box::pin(linger_for_body(connection, discard)).await;
    }
    sent
}

/// Runs the policy's stages, and relays the request if they admit it.
async fn handle(
    connection: &Connection,
    exchange: &mut Exchange<'_>,
    head: &ClientHead,
    body: &mut RequestBody<'_>,
    responder: &Responder<'_>,
    end: &mut RequestEnd,
) -> Outcome {
    let admitted = match exchange.decide(body).await {
        Decision::Forward(admitted) => admitted,
        Decision::Respond(reply) => return Outcome::Reply(reply),
        Decision::Refuse(refusal) => {
            end.refusal = Some(refusal);
            return Outcome::Refused;
        }
    };

    let _judged = exchange.gateway.resources.tables.note_judged();
    match relay::relay(
        &connection.private,
        exchange,
        &admitted,
        head,
        body,
        responder,
        end,
    )
    .await
    {
        Ok(Some(rewritten)) => Outcome::Reply(rewritten),
        Ok(None) if end.refusal.is_some() => Outcome::Refused,
        Ok(None) => Outcome::Relayed,
        Err(TransportError) => Outcome::Broken,
    }
}

/// A body that broke off because its client left is nobody's fault.
fn unless_client_left(
    outcome: Outcome,
    body: &RequestBody<'_>,
    responder: &Responder<'_>,
    end: &mut RequestEnd,
) -> Outcome {
    let has_left = body.abandoned || (body.broke && responder.gone().now_or_never().is_some());
    if !has_left {
        return outcome;
    }

    end.refusal = None;
    match outcome {
        Outcome::Reply(_) => outcome,
        _ => Outcome::Broken,
    }
}

/// A panic is a 500, unless the backend has already given the request a status.
fn after_panic(responder: &Responder<'_>, end: &mut RequestEnd) -> Outcome {
    end.refusal = Some(Reason::Panic.because("the request's handling panicked"));
    responder.keep_alive.set(false);

    if end.status == CLIENT_LEFT {
        Outcome::Refused
    } else {
        Outcome::Broken
    }
}

/// The response that the gateway itself still owes the client, if any.
fn own_reply(outcome: Outcome, exchange: &Exchange<'_>, end: &RequestEnd) -> Option<Box<Reply>> {
    match outcome {
        Outcome::Reply(reply) => Some(reply),
        Outcome::Refused => Some(exchange.refusal_reply(end.refusal.as_ref()?).into()),
        Outcome::Relayed | Outcome::Broken => None,
    }
}

/// The target's own authority outweighs `Host` (RFC 9112 §3.2.2).
fn authority(head: &ClientHead) -> Option<&str> {
    if let Some(authority) = head.uri.authority() {
        return Some(authority.as_str());
    }
    let host = head.headers.get(HOST)?;
    Some(host.as_ascii().unwrap_or("?"))
}

/// An HTTP/1.0 client's expectation is ignored (RFC 9110 §10.1.1).
fn expects_continue(head: &ClientHead) -> bool {
    let Some(expectation) = head.headers.get(EXPECT) else {
        return false;
    };
    head.version != Version::HTTP_10 && expectation.as_bytes().eq_ignore_ascii_case(b"100-continue")
}

/// Whether there is room to find out whose the request is.
fn enter(connection: &Connection, share: &Share, exchange: &Exchange) -> Result<(), Overloaded> {
    if let Some(cap) = connection.overloaded {
        return Err(cap);
    }
    share.enter(exchange.request.client.ip)
}

fn check(head: &ClientHead, authority: Option<&str>) -> Result<(), Refusal> {
    check_request_line(&head.method, head.target())?;

    Reason::MalformedRequest.unless(
        head.version == Version::HTTP_10 || authority.is_some_and(|host| !host.is_empty()),
        "The request has no Host",
    )
}

async fn send_reply(
    exchange: &Exchange<'_>,
    reply: &Reply,
    body: &mut RequestBody<'_>,
    responder: &Responder<'_>,
) -> Result<(), TransportError> {
    if responder.keep_alive.get() {
        body.discard().await;
    }

    let mut writer = responder.head(
        exchange,
        reply.status,
        (&reply.headers, reply.headers.fields()),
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
