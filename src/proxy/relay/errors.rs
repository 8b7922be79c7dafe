//! Reads a backend's error before the client is sent anything, to rewrite it or to find that it
//! must pass.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use tokio::time::{Instant, timeout_at};

use super::metering::Metering;
use super::state::{Relay, Side};
use crate::config::route::UpstreamErrors;
use crate::envelope::{BackendError, Extent, MAX_ERROR_BODY, Verdict};
use crate::policy::Exchange;
use crate::request::{Reply, remove_nominated};
use crate::transport::{BodyReader, Chunk, TransportError, UpstreamResponse};

/// For the body of an error that is to be rewritten. Past it, the envelope goes out without.
const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(5);

/// A body is judged after each of its first parts, and from then on whenever it has doubled. So
/// one that comes in many parts is not parsed as many times.
const EAGERLY_JUDGED_PARTS: usize = 32;

/// What becomes of a backend's error.
pub enum ErrorOutcome {
    Passes(ReadAhead),
    Rewritten {
        reply: Box<Reply>,
        /// The backend's own body was read to its end, so its connection can serve again.
        drained: bool,
    },
}

/// What has been read of a body, and is still to be passed on.
#[derive(Default)]
pub struct ReadAhead {
    data: Vec<u8>,
    /// How the body ended, if it has.
    end: Option<Result<Chunk, TransportError>>,
}

impl ReadAhead {
    /// What was read ahead, and then the rest of `body`.
    pub async fn next(&mut self, body: &mut BodyReader<'_>) -> Result<Chunk, TransportError> {
        if !self.data.is_empty() {
            return Ok(Chunk::Data(std::mem::take(&mut self.data).into()));
        }
        match self.end.take() {
            Some(end) => end,
            None => body.next().await,
        }
    }
}

/// The reading of one error's body.
struct Reading<'e> {
    exchange: &'e Exchange<'e>,
    ahead: ReadAhead,
    /// Moved on by each wait for a worker, which is not the backend's time.
    started: Instant,
    has_room: bool,
}

impl Reading<'_> {
    /// Reads one more part. It is false once the body has ended, or there is no more room or time.
    async fn grow(&mut self, body: &mut BodyReader<'_>, time_limit: Duration) -> bool {
        let ahead = &mut self.ahead;
        if ahead.end.is_some() || !self.has_room {
            return false;
        }

        match timeout_at(self.started + time_limit, body.next()).await {
            Ok(Ok(Chunk::Data(data))) => {
                let had = ahead.data.capacity();
                ahead.data.extend_from_slice(&data);
                self.has_room = ahead.data.len() <= MAX_ERROR_BODY
                    && self.exchange.hold_error(had, ahead.data.capacity());
                true
            }
            Ok(end) => {
                ahead.end = Some(end);
                false
            }
            Err(_elapsed) => false,
        }
    }

    /// Reads no more of the body than it takes to tell.
    async fn is_fixed_by_protocol(
        &mut self,
        error: &BackendError<'_>,
        body: &mut BodyReader<'_>,
        time_limit: Duration,
    ) -> bool {
        if error.judge_head().is_some() {
            return true;
        }

        let (mut parts, mut judged_length) = (0, 0);
        while self.grow(body, time_limit).await {
            parts += 1;
            if parts > EAGERLY_JUDGED_PARTS && self.ahead.data.len() <= 2 * judged_length {
                continue;
            }

            judged_length = self.ahead.data.len();
            match self.judge(error, Extent::Growing).await {
                Verdict::Fixed(_) => return true,
                Verdict::Ordinary => return false,
                Verdict::Undecided => {}
            }
        }
        self.judge(error, Extent::Final).await != Verdict::Ordinary
    }

    async fn judge(&mut self, error: &BackendError<'_>, extent: Extent) -> Verdict {
        let asked = Instant::now();
        // Neither conversion copies, since the worker has let go of the bytes by its verdict.
        let data = Bytes::from(std::mem::take(&mut self.ahead.data));
        let verdict = self.exchange.judge_error(error, data.clone(), extent).await;
        self.ahead.data = data.into();

        self.started += asked.elapsed();
        verdict
    }

    /// An error that is rewritten may still state its cost.
    async fn show_to(&mut self, metering: &mut Metering<'_>) {
        let data = Bytes::from(std::mem::take(&mut self.ahead.data));
        metering.read(&Chunk::Data(data.clone())).await;
        self.ahead.data = data.into();

        if let Some(Ok(end)) = &self.ahead.end {
            metering.read(end).await;
        }
    }

    /// The body, if all of it has been read.
    fn into_whole(self) -> Option<Bytes> {
        matches!(self.ahead.end, Some(Ok(_))).then(|| self.ahead.data.into())
    }
}

impl Relay<'_> {
    /// For an error that the route [may rewrite](crate::policy::Exchange::may_rewrite).
    pub(super) async fn read_error(
        &self,
        response: &mut UpstreamResponse<'_>,
        status: StatusCode,
        metering: Option<&mut Metering<'_>>,
    ) -> ErrorOutcome {
        self.wait(&self.download_awaits, Side::Backend);
        let mut reading = Reading {
            exchange: self.exchange,
            ahead: ReadAhead::default(),
            started: Instant::now(),
            has_room: true,
        };

        if self.exchange.policy.errors.upstream == UpstreamErrors::Auto {
            let error = self.exchange.backend_error(status, &response.headers);
            let (body, time_limit) = (&mut response.body, self.backend_timeout());
            if reading.is_fixed_by_protocol(&error, body, time_limit).await {
                return ErrorOutcome::Passes(reading.ahead);
            }
        }

        let time_limit = ERROR_BODY_TIMEOUT.min(self.upstream.config.timeout.0);
        while reading.grow(&mut response.body, time_limit).await {}

        remove_nominated(&mut response.headers);
        if let Some(metering) = metering {
            reading.show_to(metering).await;
        }

        let body = reading.into_whole();
        let drained = body.is_some();
        let reply = self.exchange.rewritten(status, &response.headers, body);
        ErrorOutcome::Rewritten {
            reply: reply.await.into(),
            drained,
        }
    }

    /// Longer than [`Self::read_error`] can wait for the backend, so that its own deadlines come
    /// first. It bounds the wait for the workers.
    pub(super) fn error_timeout(&self) -> Duration {
        self.backend_timeout() + 2 * ERROR_BODY_TIMEOUT
    }
}
