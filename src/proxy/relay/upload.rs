//! The request's way to the backend.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::task::Poll;

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER};
use http::{HeaderValue, Method, Version};

use super::state::{Relay, Side, Stop};
use crate::base::pin_in_place;
use crate::envelope::{Reason, Refusal};
use crate::proxy::request_body::RequestBody;
use crate::proxy::trailers;
use crate::request::HeaderSink;
use crate::transport::{BodyWriter, PendingResponse};
use crate::upstream::{Endpoint, PooledConnection, Repeatability, Server, WindowClaim};

/// What is kept of a body, since an HTTP/2 backend may decline a request after its body has set
/// out. It is more than nginx's window lets set out, so there a body of any size can go again.
const MAX_DECLINED: usize = 256 << 10;
/// What is kept of an idempotent request's body, since an HTTP/1 connection may close under it.
const MAX_REPEATED: usize = 64 << 10;

impl Relay<'_> {
    /// Starts the request. Its body goes to the writer, and its response comes of the other half.
    pub(super) fn send_head<'l>(
        &self,
        connection: &'l PooledConnection,
        server: &Server,
        bodiless: bool,
    ) -> Result<(BodyWriter<'l>, PendingResponse<'l>), Stop> {
        let exchange = self.exchange;
        let head = self.head;
        let target = exchange.forwarded_target(self.admitted, server);
        let host = exchange.forwarded_host(self.admitted, server);
        let token = exchange
            .identity_token(self.upstream)
            .map_err(Stop::Refused)?;

        // A method that expects content states its length even when that is 0 (RFC 9110 §8.6).
        let states_length = !bodiless
            || matches!(head.method, Method::POST | Method::PUT | Method::PATCH)
            || head.headers.contains_key(CONTENT_LENGTH);
        let length = exchange.request.head.length.filter(|_| states_length);

        let wants_trailers =
            head.version != Version::HTTP_10 && trailers::are_accepted(&head.headers);
        let passes_trailer = |name: &_| exchange.passes_trailer(name);

        match connection {
            PooledConnection::Http1(io) => {
                // HTTP/2 can have both a length and trailers. HTTP/1.1 has to choose.
                let announces_trailers = !bodiless
                    && head.version == Version::HTTP_2
                    && head.headers.contains_key(TRAILER);
                let chunked = announces_trailers || exchange.request.head.length.is_none();
                io.queue(|out| {
                    out.extend_from_slice(head.method.as_str().as_bytes());
                    out.push(b' ');
                    out.extend_from_slice(target.as_bytes());
                    out.extend_from_slice(b" HTTP/1.1\r\n");
                    out.add(&HOST, host.as_bytes());
                    exchange.forwarded_headers(self.admitted, server, token.as_deref(), out);
                    exchange.add_trace_context(self.span_id(), out);
                    if let Some(upgrade) = self.upgrade {
                        upgrade.add_headers(out);
                    } else if wants_trailers {
                        // `TE` is for one hop, and must say so (RFC 9110 §10.1.4).
                        out.add(&CONNECTION, b"TE");
                        out.add(&TE, b"trailers");
                    }
                    if chunked {
                        trailers::announce(&head.headers, passes_trailer, out);
                    }
                    BodyWriter::frame(out, length.filter(|_| !chunked), chunked);
                });
                Ok((
                    BodyWriter::Http1 { io, chunked },
                    PendingResponse::Http1(io),
                ))
            }
            PooledConnection::Http2(shared) => {
                let uri = format!("{}://{host}{target}", server.scheme());
                let request = http::Request::builder()
                    .method(&head.method)
                    .uri(uri)
                    .body(());
                let mut request = request.map_err(|_| {
                    Stop::Refused(Reason::MalformedRequest.because("The URL is not valid"))
                })?;

                let out = request.headers_mut();
                exchange.forwarded_headers(self.admitted, server, token.as_deref(), out);
                exchange.add_trace_context(self.span_id(), out);
                out.extend(length.map(|length| (CONTENT_LENGTH, HeaderValue::from(length))));
                if wants_trailers {
                    out.add(&TE, b"trailers");
                }
                trailers::announce(&head.headers, passes_trailer, out);

                // A new handle is always ready: the stream itself waits if the connection has no
                // room.
                let (response, stream) = shared
                    .sender
                    .clone()
                    .send_request(request, bodiless)
                    .map_err(|_| {
                        Stop::Declined(
                            Reason::UpstreamFailed.because("the backend did not take the request"),
                        )
                    })?;
                let writer = if bodiless {
                    BodyWriter::Ended
                } else {
                    BodyWriter::Http2(stream)
                };
                Ok((writer, PendingResponse::Http2(response)))
            }
        }
    }

    /// Sends the body, then watches for the client to leave.
    pub(super) async fn upload(
        &self,
        connection: &PooledConnection,
        endpoint: &Endpoint,
        body: &mut RequestBody<'_>,
        writer: &mut BodyWriter<'_>,
    ) -> Stop {
        let mut claim = connection.claim_window(self.exchange.request.head.length);
        let sent = if body.is_empty() {
            Ok(true)
        } else {
            pin_in_place(|| self.send_watching(endpoint, body, writer, &mut claim)).await
        };
        // A backend may answer and stop reading. Its answer, or the lack of one, decides.
        let mut needs_flush = match sent {
            Ok(is_whole) => is_whole,
            Err(stop) => return stop,
        };
        if needs_flush {
            writer.hand_over().await;
        }

        // Over HTTP/1, a client that has left looks the same as one that has only stopped sending.
        let may_be_waiting =
            self.exchange.allows_half_close() && self.head.version != Version::HTTP_2;
        let mut left = pin!(async {
            if !self.responder.body_read.get() {
                Box::pin(self.departure()).await
            } else if may_be_waiting {
                pending().await
            } else {
                self.responder.gone().await
            }
        });
        poll_fn(|cx| {
            if self.responding.get() {
                body.forget_sent();
            }
            let has_left = left.as_mut().poll(cx);

            // What a client sent before it left is still passed on.
            if needs_flush
                && (has_left.is_ready() || !writer.is_in_outbox())
                && let Poll::Ready(flushed) = writer.poll_flush(cx)
            {
                needs_flush = false;
                self.uploaded.set(flushed.is_ok());
            }
            has_left
        })
        .await;
        Stop::ClientLeft
    }

    /// Whether the backend took all of the body, unless the client leaves first.
    async fn send_watching(
        &self,
        endpoint: &Endpoint,
        body: &mut RequestBody<'_>,
        writer: &mut BodyWriter<'_>,
        claim: &mut WindowClaim<'_>,
    ) -> Result<bool, Stop> {
        let sending = pin!(self.send_body(endpoint, body, writer, claim));
        let sent = self.unless_client_leaves(sending).await;
        sent.ok_or(Stop::ClientLeft)?.map_err(Stop::Refused)
    }

    /// Whether the backend took all of it.
    async fn send_body(
        &self,
        endpoint: &Endpoint,
        body: &mut RequestBody<'_>,
        writer: &mut BodyWriter<'_>,
        claim: &mut WindowClaim<'_>,
    ) -> Result<bool, Refusal> {
        let limit = self
            .exchange
            .policy
            .keys
            .max_body
            .map_or(usize::MAX, |size| size.0);
        let room = if self.upstream.config.http2 {
            MAX_DECLINED
        } else if Repeatability::of(&self.head.method) != Repeatability::Neither {
            MAX_REPEATED
        } else {
            0
        };

        let mut next = body.so_far();
        let mut total = 0usize;
        while let Some(bytes) = next {
            total = total.saturating_add(bytes.len());
            if total > limit {
                return Err(Refusal::too_large(limit));
            }
            claim.grow_to(total);
            if writer.send(bytes).await.is_err() {
                return Ok(false);
            }

            let flushed = || self.wait(&self.upload_awaits, Side::Client);
            let read = writer.while_flushing(pin!(body.next()), flushed).await;
            self.wait(&self.upload_awaits, Side::Backend);
            let Some(read) = read else { return Ok(false) };
            next = read?;
            body.note_sent(next.as_deref().unwrap_or_default(), room);
        }

        let passes = |name: &_| endpoint.takes_trailers() && self.exchange.passes_trailer(name);
        let kept = trailers::filter(&self.head.headers, body.trailers.as_deref(), passes);
        Ok(writer.finish(kept).is_ok())
    }
}
