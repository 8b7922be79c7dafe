//! The response's way to the client.

use std::pin::pin;

use http::header::UPGRADE;
use http::{HeaderMap, Method};

use super::errors::{ErrorOutcome, ReadAhead};
use super::state::{Finished, Relay, Side, Stop};
use crate::base::clock;
use crate::envelope::Reason;
use crate::policy::challenges_connection;
use crate::request::tokens;
use crate::transport::{
    BodyReader, Chunk, NoResponse, PendingResponse, TransportError, UpstreamResponse,
};
use crate::upstream::Endpoint;

/// Further ones are not passed on.
const MAX_INFORMATIONAL: usize = 16;

impl Relay<'_> {
    /// Waits for the response, and passes it on unless it is an error to be rewritten.
    pub(super) async fn download(
        &self,
        pending: &mut PendingResponse<'_>,
        endpoint: &Endpoint,
    ) -> Result<Finished, Stop> {
        let exchange = self.exchange;
        let to_head = self.head.method == Method::HEAD;
        let started = clock::monotonic();
        let left = |TransportError| Stop::ClientLeft;

        // Any number of interim responses may come before the final one (RFC 9110 §15.2).
        let mut informational = 0;
        let mut response = loop {
            let response = pending.next(to_head).await.map_err(unanswered)?;
            informational += 1;
            match response.status.as_u16() {
                101 if self.upgrades() && is_websocket(&response) => break response,
                101 | 600.. => return Err(failed("the backend's status makes no sense here")),
                200.. => break response,
                102.. if informational <= MAX_INFORMATIONAL => self.pass_informational(&response),
                // The gateway sends its own 100.
                _ => continue,
            }
            self.responder.flush().await.map_err(left)?;
        };

        let status = exchange.true_status(response.status, &response.headers);
        let answered = clock::monotonic();
        self.status.set(Some(status));
        self.challenged
            .set(challenges_connection(&response.headers));
        self.upstream.note_success(endpoint);
        self.upstream
            .latency
            .observe((answered - started).as_secs_f64());

        let reusable_until = response
            .keeps_for
            .map(|life| answered + life.min(self.upstream.config.idle_timeout.0));
        let mut ahead = ReadAhead::default();
        if exchange.may_rewrite(status) {
            match Box::pin(self.read_error(&mut response, status)).await {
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
        let sent = (
            &response.headers,
            response
                .fields()
                .filter(|(name, ..)| exchange.returns(name)),
        );
        let empty = matches!(response.body, BodyReader::Empty);
        let mut writer = self
            .responder
            .head(exchange, status, sent, response.length, empty)
            .map_err(left)?;

        loop {
            self.wait(&self.download_awaits, Side::Client);
            let flushed = || self.wait(&self.download_awaits, Side::Backend);
            let chunk = writer
                .while_flushing(pin!(ahead.next(&mut response.body)), flushed)
                .await
                .ok_or(Stop::ClientLeft)?;
            self.wait(&self.download_awaits, Side::Client);

            match chunk {
                Ok(Chunk::Data(data)) => writer.send(data).await.map_err(left)?,
                Ok(Chunk::End(trailers)) => break writer.finish(trailers).map_err(left)?,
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

    fn pass_informational(&self, response: &UpstreamResponse<'_>) {
        let mut headers = HeaderMap::new();
        for (name, _, value) in response.fields() {
            if self.exchange.returns(name) {
                headers.append(name, value.clone());
            }
        }
        self.responder.informational(response.status, &headers);
    }
}

fn is_websocket(response: &UpstreamResponse<'_>) -> bool {
    tokens(&response.headers, UPGRADE).any(|token| token.eq_ignore_ascii_case(b"websocket"))
}

fn unanswered(cause: NoResponse) -> Stop {
    let refusal = Reason::UpstreamFailed.because(cause.to_string());
    match cause {
        NoResponse::Broken => Stop::Failed(refusal),
        NoResponse::Declined => Stop::Declined(refusal),
    }
}

fn failed(detail: &'static str) -> Stop {
    Stop::Failed(Reason::UpstreamFailed.because(detail))
}
