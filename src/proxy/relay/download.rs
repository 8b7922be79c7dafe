//! The response's way to the client.

use std::pin::pin;

use http::header::UPGRADE;
use http::{Method, StatusCode};

use super::state::{ERROR_BODY_TIMEOUT, Finished, Relay, Side, Stop};
use crate::base::clock;
use crate::envelope::{MAX_ERROR_BODY, Reason};
use crate::request::{Reply, nominated, tokens};
use crate::transport::{
    BodyReader, Chunk, NoResponse, PendingResponse, TransportError, UpstreamResponse,
};
use crate::upstream::Endpoint;

/// Further ones are not passed on.
const MAX_INFORMATIONAL: usize = 16;
impl Relay<'_> {
    pub(super) async fn download(
        &self,
        awaited: &mut PendingResponse<'_>,
        endpoint: &Endpoint,
    ) -> Result<Finished, Stop> {
        let (exchange, to_head, started) = (
            self.exchange,
            self.head.method == Method::HEAD,
            clock::monotonic(),
        );
        let left = |TransportError| Stop::ClientLeft;
        let mut informational = 0;
        let mut answer = loop {
            let answer = awaited
                .next(to_head)
                .await
                .map_err(|unanswered| match unanswered {
                    NoResponse::Broken => {
                        failed("the backend closed the connection, or sent no valid head")
                    }
                    NoResponse::Declined => Stop::Declined(
                        Reason::UpstreamFailed.because("the backend declined the request"),
                    ),
                })?;
            informational += 1;
            match answer.status.as_u16() {
                101 if self.upgrades()
                    && tokens(&answer.headers, UPGRADE)
                        .any(|token| token.eq_ignore_ascii_case(b"websocket")) =>
                {
                    break answer;
                }
                101 | 600.. => return Err(failed("the backend's status makes no sense here")),
                200.. => break answer,
                102.. if informational <= MAX_INFORMATIONAL => {
                    let fields = answer.fields().filter(|(name, ..)| exchange.returns(name));
                    let headers = fields
                        .map(|(name, _, value)| (name.clone(), value.clone()))
                        .collect();
                    self.responder.informational(answer.status, &headers);
                }
                // The gateway sends its own 100.
                _ => continue,
            }
            self.responder.flush().await.map_err(left)?;
        };
        let (status, answered) = (
            exchange.true_status(answer.status, &answer.headers),
            clock::monotonic(),
        );
        self.status.set(Some(status));
        self.upstream.note_success(endpoint);
        self.upstream
            .latency
            .observe((answered - started).as_secs_f64());
        let reusable_until = answer
            .keeps_for
            .map(|life| answered + life.min(self.upstream.config.idle_timeout.0));
        if exchange.rewrites(status) {
            let (reply, whole) = Box::pin(self.rewrite(&mut answer, status)).await;
            return Ok(Finished {
                rewritten: Some(reply),
                reusable_until: reusable_until.filter(|_| whole),
            });
        }

        self.responding.set(true);
        let sent = (
            &answer.headers,
            answer.fields().filter(|(name, ..)| exchange.returns(name)),
        );
        let empty = matches!(answer.body, BodyReader::Empty);
        let mut writer = self
            .responder
            .head(exchange, status, sent, answer.length, empty)
            .map_err(left)?;
        loop {
            self.wait(&self.download_awaits, Side::Client);
            let flushed = || self.wait(&self.download_awaits, Side::Backend);
            let chunk = writer
                .while_flushing(pin!(answer.body.next()), flushed)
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

    /// The error in the route's format, and whether the backend's own was read to its end.
    async fn rewrite(
        &self,
        answer: &mut UpstreamResponse<'_>,
        status: StatusCode,
    ) -> (Box<Reply>, bool) {
        self.wait(&self.download_awaits, Side::Backend);
        let read = async {
            let mut body = Vec::new();
            loop {
                match answer.body.next().await.ok()? {
                    Chunk::End(_) => return Some(body),
                    Chunk::Data(data) if body.len() + data.len() <= MAX_ERROR_BODY => {
                        body.extend_from_slice(&data)
                    }
                    Chunk::Data(_) => return None,
                }
            }
        };
        let time_limit = ERROR_BODY_TIMEOUT.min(self.upstream.config.timeout.0);
        let body = tokio::time::timeout(time_limit, read).await.ok().flatten();
        nominated(&answer.headers)
            .iter()
            .for_each(|name| drop(answer.headers.remove(name)));
        (
            self.exchange
                .rewritten(status, &answer.headers, body.as_deref())
                .into(),
            body.is_some(),
        )
    }
}

fn failed(detail: &'static str) -> Stop {
    Stop::Failed(Reason::UpstreamFailed.because(detail))
}
