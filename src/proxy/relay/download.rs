//! The response's way to the client.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

use http::Method;
use http::header::{TRAILER, UPGRADE};

use super::errors::{ErrorOutcome, ReadAhead};
use super::grpc;
use super::grpc_call::Call;
use super::metering::Metering;
use super::state::{Finished, Relay, Side, Stop};
use crate::base::clock;
use crate::capacity::{MemoryPermit, Need};
use crate::envelope::Reason;
use crate::policy::challenges_connection;
use crate::proxy::responder::ResponseSink;
use crate::proxy::trailers;
use crate::request::{remove_nominated, tokens};
use crate::transport::{
    BodyReader, BodyWriter, Chunk, NoResponse, PendingResponse, TransportError, UpstreamResponse,
    footprint,
};
use crate::upstream::{Endpoint, Server};

/// Further ones are not passed on.
const MAX_INFORMATIONAL: usize = 16;

impl<'r> Relay<'r> {
    /// Waits for the response, and passes it on unless it is an error to be rewritten. `writer`
    /// is the caller's, so that a response which is given up on can still be ended.
    pub(super) async fn download(
        &self,
        pending: &mut PendingResponse<'_>,
        writer: &mut BodyWriter<'r>,
        server: &Server,
        endpoint: &Endpoint,
    ) -> Result<Finished, Stop> {
        let exchange = self.exchange;
        let to_head = self.head.method == Method::HEAD;
        let started = clock::monotonic();
        self.responder
            .timer
            .set_at(started + self.current_timeout());
        let left = |TransportError| Stop::ClientLeft;

        // Any number of interim responses may come before the final one (RFC 9110 §15.2).
        let mut informational = 0;
        let mut response = loop {
            let response = pending.next(to_head).await;
            let response = response.map_err(|cause| self.unanswered(cause))?;
            informational += 1;
            match response.status.as_u16() {
                101 if self.switches_as_asked(&response) => break response,
                101 | 600.. => return Err(failed("the backend's status makes no sense here")),
                _ if !response.is_interim() => break response,
                102.. if informational <= MAX_INFORMATIONAL => self.pass_informational(&response),
                // The gateway sends its own 100.
                _ => continue,
            }
            self.responder.flush().await.map_err(left)?;
        };

        exchange.map_redirects(self.admitted, server, &mut response.headers);
        let status = exchange.true_status(response.status, &response.headers);
        let answered = clock::monotonic();
        self.status.set(Some(status));
        let counted = grpc::counted_status(&exchange.request.head, status, &response.headers);
        if let Some(counted) = counted {
            exchange.note_answer(counted, None);
        }
        self.challenged
            .set(challenges_connection(&response.headers));
        endpoint.note_answer(answered);
        if self.upstream.config.http2
            && let Some(software) = response.headers.get("server")
        {
            endpoint.note_software(software.as_bytes());
        }
        self.upstream
            .latency
            .observe((answered - started).as_secs_f64());

        let reusable_until = response
            .keeps_for
            .map(|life| answered + life.min(self.upstream.config.idle_timeout.0));
        let mut metering = None;
        if exchange.is_charged_afterwards() {
            metering = Box::pin(Metering::start(exchange, &response)).await;
        }

        let mut ahead = ReadAhead::default();
        if exchange.may_rewrite(status, &response.headers) {
            match Box::pin(self.read_error(&mut response, status, metering.as_deref_mut())).await {
                ErrorOutcome::Passes(read) => ahead = read,
                ErrorOutcome::Rewritten { reply, drained } => {
                    return Ok(Finished {
                        rewritten: Some(reply),
                        reusable_until: reusable_until.filter(|_| drained),
                    });
                }
            }
        }

        self.responding.set(true);
        self.grpc
            .replace(Call::of(&exchange.request.head, status, &response.headers));
        let sent = (
            &response.headers,
            response
                .headers
                .fields()
                .filter(|field| exchange.returns(field.name)),
        );
        let empty = matches!(response.body, BodyReader::Empty);
        let length = self.stated_length(&response);
        *writer = self
            .responder
            .head(exchange, status, sent, length, empty)
            .map_err(left)?;
        self.owes_grpc_status
            .set(grpc::ends_in_status(&response.headers));

        let mut received = 0usize;
        loop {
            self.wait(&self.download_awaits, Side::Client);
            let flushed = || self.wait(&self.download_awaits, Side::Backend);
            let chunk = {
                let read = pin!(ahead.next(&mut response.body));
                let read = pin!(writer.while_flushing(read, flushed));
                // Every flush waits for one turn.
                let chunk = self.counting_unread(received, 1, read).await?;
                chunk.ok_or(Stop::ClientLeft)?
            };
            self.wait(&self.download_awaits, Side::Client);

            if let (Some(call), Ok(chunk)) = (&mut *self.grpc.borrow_mut(), &chunk) {
                call.see(chunk);
                if !matches!(chunk, Chunk::Data(data) if data.is_empty()) {
                    exchange.note_answer(grpc::status_so_far(call), None);
                }
            }
            if let (Some(metering), Ok(chunk)) = (&mut metering, &chunk) {
                Box::pin(metering.read(chunk)).await;
            }
            match chunk {
                Ok(Chunk::Data(data)) => {
                    received = received.saturating_add(data.len());
                    let send = pin!(writer.send(data));
                    let sent = self.counting_unread(received, 0, send).await?;
                    sent.map_err(left)?;
                }
                Ok(Chunk::End(sent)) => {
                    let request = &self.head.headers;
                    let sent = sent.filter(|_| self.responder.takes_trailers(request));
                    let returns = |name: &_| exchange.returns_aside(name);
                    let kept = trailers::filter(&response.headers, sent.as_deref(), returns);
                    break writer.finish(kept).map_err(left)?;
                }
                Err(TransportError) => {
                    writer.flush().await.map_err(left)?;
                    return Err(failed("the backend's response was cut short"));
                }
            }
        }
        Ok(Finished {
            rewritten: None,
            reusable_until,
        })
    }

    /// Counts a response's buffers while `step` waits for the client, past its first `free_turns`.
    fn counting_unread<T>(
        &self,
        received: usize,
        mut free_turns: u8,
        mut step: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Result<T, Stop>> {
        let mut held = None;
        poll_fn(move |cx| {
            if let Poll::Ready(value) = step.as_mut().poll(cx) {
                return Poll::Ready(Ok(value));
            }

            if self.download_awaits.get() == Side::Backend {
                held = None;
            } else if free_turns > 0 {
                free_turns -= 1;
            } else if held.is_none() {
                held = Some(self.hold_unread(received)?);
            }
            Poll::Pending
        })
    }

    fn hold_unread(&self, received: usize) -> Result<Box<MemoryPermit>, Stop> {
        let memory = self.exchange.memory_permit();
        let size = footprint::of_download(received);
        memory.note_ordinary(size);
        let taken = memory.take(size, Need::Bulk);
        taken.map_err(|cap| Stop::Refused(cap.into()))?;
        Ok(memory.into())
    }

    /// A 101 must name the protocol that was offered, and no other (RFC 9110 §7.8). It counts only
    /// after the whole request, whose rest would otherwise be taken for that protocol.
    fn switches_as_asked(&self, response: &UpstreamResponse<'_>) -> bool {
        let Some(upgrade) = self.upgrade else {
            return false;
        };
        let is_offered = |token: &[u8]| token.eq_ignore_ascii_case(upgrade.name().as_bytes());
        let mut named = tokens(&response.headers, UPGRADE);

        let is_sent = self.exchange.request.head.length == Some(0) || self.uploaded.get();
        is_sent && named.next().is_some_and(is_offered) && named.all(is_offered)
    }

    /// HTTP/2 can have both a length and trailers. HTTP/1.1 has to choose (RFC 9112 §6.2).
    fn stated_length(&self, response: &UpstreamResponse<'_>) -> Option<u64> {
        let needs_chunks = matches!(response.body, BodyReader::Http2(_))
            && matches!(self.responder.sink, ResponseSink::Http1 { .. })
            && response.headers.contains_key(TRAILER)
            && self.responder.takes_trailers(&self.head.headers);
        response.length.filter(|_| !needs_chunks)
    }

    fn pass_informational(&self, response: &UpstreamResponse<'_>) {
        let mut headers = response.headers.clone();
        remove_nominated(&mut headers);
        headers.retain(|name| self.exchange.returns_aside(name));
        self.responder.informational(response.status, &headers);
    }

    fn unanswered(&self, cause: NoResponse) -> Stop {
        let refusal = Reason::UpstreamFailed.because(cause.to_string());
        match cause {
            NoResponse::Broken => Stop::Failed(refusal),
            NoResponse::Reset => {
                self.objected.set(true);
                Stop::Failed(refusal)
            }
            NoResponse::Declined => Stop::Declined(refusal),
        }
    }
}

fn failed(detail: &'static str) -> Stop {
    Stop::Failed(Reason::UpstreamFailed.because(detail))
}
