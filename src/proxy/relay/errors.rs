//! Reads a backend's error before the client is sent anything, to rewrite it or to find that it
//! must pass.

use std::time::Duration;

use http::StatusCode;
use tokio::time::{Instant, timeout_at};

use super::state::{Relay, Side};
use crate::config::route::UpstreamErrors;
use crate::envelope::{BackendError, Extent, MAX_ERROR_BODY, Verdict};
use crate::request::{Reply, nominated};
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

    /// Reads one more part. It is false once the body has ended, or there is no more room or time.
    async fn grow(&mut self, body: &mut BodyReader<'_>, deadline: Instant) -> bool {
        if self.end.is_some() || self.data.len() > MAX_ERROR_BODY {
            return false;
        }

        match timeout_at(deadline, body.next()).await {
            Ok(Ok(Chunk::Data(data))) => {
                self.data.extend_from_slice(&data);
                true
            }
            Ok(end) => {
                self.end = Some(end);
                false
            }
            Err(_elapsed) => false,
        }
    }

    /// The body, if all of it has been read.
    fn whole(&self) -> Option<&[u8]> {
        matches!(self.end, Some(Ok(_))).then_some(&self.data)
    }
}

impl Relay<'_> {
    /// For an error that the route [may rewrite](crate::policy::Exchange::may_rewrite).
    pub(super) async fn read_error(
        &self,
        response: &mut UpstreamResponse<'_>,
        status: StatusCode,
    ) -> ErrorOutcome {
        self.wait(&self.download_awaits, Side::Backend);
        let started = Instant::now();
        let mut ahead = ReadAhead::default();

        if self.exchange.policy.errors.upstream == UpstreamErrors::Auto {
            let error = self.exchange.backend_error(status, &response.headers);
            let deadline = started + self.backend_timeout();
            if is_fixed_by_protocol(&error, &mut ahead, &mut response.body, deadline).await {
                return ErrorOutcome::Passes(ahead);
            }
        }

        let deadline = started + ERROR_BODY_TIMEOUT.min(self.upstream.config.timeout.0);
        while ahead.grow(&mut response.body, deadline).await {}

        for name in nominated(&response.headers) {
            response.headers.remove(name);
        }
        let body = ahead.whole();
        let reply = self.exchange.rewritten(status, &response.headers, body);
        ErrorOutcome::Rewritten {
            reply: reply.into(),
            drained: body.is_some(),
        }
    }

    /// Longer than [`Self::read_error`] can take, so that its own deadlines come first.
    pub(super) fn error_timeout(&self) -> Duration {
        self.backend_timeout() + 2 * ERROR_BODY_TIMEOUT
    }
}

/// Reads no more of the body than it takes to tell.
async fn is_fixed_by_protocol(
    error: &BackendError<'_>,
    ahead: &mut ReadAhead,
    body: &mut BodyReader<'_>,
    deadline: Instant,
) -> bool {
    if error.judge_head().is_some() {
        return true;
    }

    let (mut parts, mut judged_length) = (0, 0);
    while ahead.grow(body, deadline).await {
        parts += 1;
        if parts > EAGERLY_JUDGED_PARTS && ahead.data.len() <= 2 * judged_length {
            continue;
        }

        judged_length = ahead.data.len();
        match error.judge_body(&ahead.data, Extent::Growing) {
            Verdict::Fixed(_) => return true,
            Verdict::Ordinary => return false,
            Verdict::Undecided => {}
        }
    }
    error.judge_body(&ahead.data, Extent::Final) != Verdict::Ordinary
}
