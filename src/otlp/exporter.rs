//! Sends batches of spans to the collector, from the control thread (OTLP 1.x, "OTLP/HTTP").

use std::io::Write;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::future::LocalBoxFuture;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Method, StatusCode};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use prost::Message;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::rejection::Rejection;
use super::settings::ExportSettings;
use crate::base::{BackgroundTask, sha256};
use crate::config::{ConfigError, KeyPath, Loader};
use crate::observe::{self, METRICS, Status};
use crate::outbound::{Answer, FetchError, HttpClient, parse_retry_after};
use crate::trace::{DropReason, SpanQueue, text_attribute};

/// It doubles after each try.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// The most that a `Retry-After` is believed.
const LONGEST_RETRY_AFTER: Duration = Duration::from_mins(5);
/// How long the end of the process waits for the last spans.
const FLUSH_WITHIN: Duration = Duration::from_secs(3);

/// Set as the process ends. Each running exporter holds a receiver, those of replaced configs too.
static STOPPING: LazyLock<watch::Sender<bool>> = LazyLock::new(watch::Sender::default);

/// Sends the spans that are still queued, for a bounded time.
pub async fn flush() {
    STOPPING.send_replace(true);
    if timeout(FLUSH_WITHIN, STOPPING.closed()).await.is_err() {
        observe::warn("spans were not exported")
            .text("detail", "the collector did not take them in time")
            .send();
    }
}

/// One collector, and the spans that wait for it.
pub struct Exporter {
    pub status: Status,
    pub(super) queue: Arc<SpanQueue>,
    settings: ExportSettings,
    /// `None` offline.
    http: Option<HttpClient>,
}

#[derive(Debug, thiserror::Error)]
enum ExportError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("no answer in time")]
    Timeout,
    #[error("the collector answered {status}")]
    Status {
        status: StatusCode,
        retry_after: Option<Duration>,
    },
}

impl ExportError {
    /// How long to wait before the next try. `None` if the batch must not be sent again.
    fn pause(&self, usual: Duration) -> Option<Duration> {
        match self {
            Self::Fetch(_) | Self::Timeout => Some(usual),
            Self::Status {
                status,
                retry_after,
            } => matches!(status.as_u16(), 429 | 502..=504)
                .then(|| retry_after.map_or(usual, |asked| asked.max(usual))),
        }
    }
}

impl Exporter {
    /// It outlives a reload, with its queue, unless its settings or its CA change.
    pub(super) fn keep(
        loader: &mut Loader,
        mut settings: ExportSettings,
    ) -> Result<Arc<Self>, ConfigError> {
        let protobuf = HeaderValue::from_static("application/x-protobuf");
        settings.headers.insert(CONTENT_TYPE, protobuf);
        if settings.gzip {
            let gzip = HeaderValue::from_static("gzip");
            settings.headers.insert(CONTENT_ENCODING, gzip);
        }

        let (at, ca) = (KeyPath::top("tracing"), settings.ca.as_deref());
        let mut http = None;
        if !loader.is_offline() {
            let client = HttpClient::new(loader, &at, ca, settings.timeout, Default::default());
            http = Some(client?);
        }

        let digest = sha256(format!("{settings:?}").as_bytes());
        let key = (digest, ca.map(|ca| loader.digest(ca)));
        Ok(loader.keep_running(key, || Self {
            status: Status::new("collector", &settings.url.origin().ascii_serialization()),
            queue: Arc::new(SpanQueue::new(settings.limits)),
            settings,
            http,
        }))
    }

    pub(super) fn origin(&self) -> String {
        self.settings.url.origin().ascii_serialization()
    }

    /// Whether no more spans will come: the process is ending, or no config or request is left
    /// that uses this exporter.
    fn is_closing(self: &Arc<Self>) -> bool {
        *STOPPING.borrow() || (Arc::strong_count(self) == 1 && Arc::strong_count(&self.queue) == 1)
    }

    async fn export_until_closed(self: &Arc<Self>, http: &HttpClient) {
        let mut losses = LossLog::default();

        while !self.is_closing() {
            tokio::select! {
                () = self.queue.filled() => {}
                () = pause(self.settings.delay) => {}
            }
            let batch = self.queue.take_batch();
            if batch.is_empty() {
                continue;
            }

            let outcome = self.export(http, batch).await;
            losses.note(self.queue.has_overflowed(), outcome.as_ref().ok());

            // A wait that was too long for this batch still holds for the next.
            if let Some(asked) = outcome.err().and_then(|error| error.pause(Duration::ZERO)) {
                pause(asked).await;
            }
        }

        // Once one batch has failed, the rest would only take as long to fail.
        loop {
            let batch = self.queue.take_batch();
            if batch.is_empty() || self.export(http, batch).await.is_err() {
                return DropReason::ExportFailed.count(self.queue.discard());
            }
        }
    }

    /// Sends and counts one batch.
    async fn export(
        self: &Arc<Self>,
        http: &HttpClient,
        batch: Vec<Span>,
    ) -> Result<Rejection, ExportError> {
        let spans = batch.len();
        let outcome = self.send_with_retries(http, self.encode(batch)).await;
        let answer = outcome.inspect_err(|_| DropReason::ExportFailed.count(spans))?;

        let mut rejected = Rejection::parse(answer.body().as_deref().unwrap_or_default(), spans);
        // The collector could quote it in any form, so no search for it would be sure.
        if self.settings.may_send_secret {
            rejected.cause.clear();
        }

        DropReason::Rejected.count(rejected.spans);
        METRICS
            .spans_exported
            .inc_by((spans - rejected.spans) as u64);
        Ok(rejected)
    }

    fn encode(&self, spans: Vec<Span>) -> Bytes {
        let resource = self.settings.resource.iter();
        let resource = Resource {
            attributes: Vec::from_iter(resource.map(|(key, value)| text_attribute(key, value))),
            ..Default::default()
        };
        let scope = InstrumentationScope {
            name: "portcullis".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            ..Default::default()
        };
        let request = ExportTraceServiceRequest {
            resource_spans: vec![ResourceSpans {
                resource: Some(resource),
                scope_spans: vec![ScopeSpans {
                    scope: Some(scope),
                    spans,
                    ..Default::default()
                }],
                ..Default::default()
            }],
        };

        let body = request.encode_to_vec();
        if !self.settings.gzip {
            return body.into();
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        let compressed = encoder.write_all(&body).and_then(|()| encoder.finish());
        compressed.expect("writing to memory").into()
    }

    async fn send_with_retries(
        self: &Arc<Self>,
        http: &HttpClient,
        body: Bytes,
    ) -> Result<Answer, ExportError> {
        let deadline = Instant::now() + self.settings.retry_for;
        let mut usual = FIRST_PAUSE;

        loop {
            let is_last = self.is_closing();
            let sent = timeout_at(deadline, self.send(http, body.clone())).await;
            let error = match sent.unwrap_or(Err(ExportError::Timeout)) {
                Ok(answer) => {
                    self.status.report(Ok(()));
                    return Ok(answer);
                }
                Err(error) => error,
            };
            self.status.report(Err(&error.to_string()));

            // The jitter keeps a fleet of gateways from coming back all at once.
            let left = deadline.saturating_duration_since(Instant::now());
            match error.pause(usual.mul_f64(0.8 + 0.4 * fastrand::f64())) {
                Some(wait) if wait < left && !is_last => pause(wait).await,
                _ => return Err(error),
            }
            usual = MAX_PAUSE.min(2 * usual);
        }
    }

    async fn send(&self, http: &HttpClient, body: Bytes) -> Result<Answer, ExportError> {
        let (url, headers) = (&self.settings.url, self.settings.headers.clone());
        let answer = http
            .exchange(Method::POST, url, headers, Some(body))
            .await?;
        if answer.status().is_success() {
            return Ok(answer);
        }

        let asked = answer.headers().get(RETRY_AFTER);
        let asked = asked.and_then(|value| parse_retry_after(value, SystemTime::now()));
        Err(ExportError::Status {
            status: answer.status(),
            retry_after: asked.map(|wait| wait.min(LONGEST_RETRY_AFTER)),
        })
    }
}

impl BackgroundTask for Exporter {
    /// It holds `self` to the end, to send what is queued when a reload replaces it.
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        let running = STOPPING.subscribe();
        Box::pin(async move {
            if let Some(http) = &self.http {
                self.export_until_closed(http).await;
            }
            drop(running);
        })
    }

    fn is_settled(&self) -> bool {
        true
    }
}

/// Waits that long, or until the process is ending.
async fn pause(wait: Duration) {
    let mut stopping = STOPPING.subscribe();
    tokio::select! {
        () = sleep(wait) => {}
        _ = stopping.wait_for(|stopping| *stopping) => {}
    }
}

/// Logs the start and the end of a time in which spans are lost though the collector may be up.
#[derive(Default)]
struct LossLog {
    last_loss: Option<Instant>,
}

impl LossLog {
    /// How long there must be no loss for that time to be over.
    const CALM: Duration = Duration::from_secs(60);

    fn note(&mut self, has_overflowed: bool, rejected: Option<&Rejection>) {
        let cause = if has_overflowed {
            "the queue is full".into()
        } else if let Some(Rejection { spans: 1.., cause }) = rejected {
            let colon = if cause.is_empty() { "" } else { ": " };
            format!("the collector rejects some{colon}{cause}")
        } else {
            if self
                .last_loss
                .take_if(|at| at.elapsed() > Self::CALM)
                .is_some()
            {
                observe::info("spans are no longer dropped").send();
            }
            return;
        };

        if self.last_loss.replace(Instant::now()).is_none() {
            observe::warn("spans are dropped")
                .text("detail", &cause)
                .send();
        }
    }
}
