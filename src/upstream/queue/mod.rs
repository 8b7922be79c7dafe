//! An upstream's `max_requests`, and the fair queue of the requests that wait for it.

mod places;
mod turns;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use prometheus::{Histogram, IntCounter};

use self::places::Places;
pub use self::places::{Arrival, Place, Waiter};
use self::turns::Limits;
use crate::base::{BackgroundTask, clock};
use crate::capacity::CallerId;
use crate::config::{ConfigError, KeyPath, Loader, upstream};
use crate::envelope::{Reason, Refusal};
use crate::observe::METRICS;

const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The way to an upstream that has a `max_requests`, under one version of its settings.
pub struct Queue {
    pub places: Arc<Places>,
    upstream: Arc<str>,
    limits: Limits,
    timeout: Duration,
    /// Whether `places` has been given these `limits`.
    is_applied: AtomicBool,
    metrics: QueueMetrics,
}

struct QueueMetrics {
    waits: Histogram,
    busy: IntCounter,
    full: IntCounter,
    timed_out: IntCounter,
}

impl Queue {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        name: &str,
        config: &upstream::Upstream,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        // Every upstream's series start at zero, so that the first rise is seen as one.
        let metrics = QueueMetrics::new(name);

        let Some(max_requests) = config.max_requests else {
            let message = "a queue needs `max_requests`, or no request would ever wait in it";
            loader.ensure(config.queue.is_none(), &at.key("queue"), message)?;
            return Ok(None);
        };

        let (waiting, timeout) = match &config.queue {
            Some(queue) => {
                let at = at.key("queue").key("timeout");
                (queue.size.get(), loader.positive(&at, queue.timeout)?)
            }
            None => (0, Duration::ZERO),
        };
        let limits = Limits {
            places: max_requests.get(),
            waiting,
        };

        let places = loader.keep(name, || Places::new(limits));
        Ok(Some(loader.keep_running((name, limits, timeout), || {
            Self {
                places,
                upstream: name.into(),
                limits,
                timeout,
                is_applied: AtomicBool::new(false),
                metrics,
            }
        })))
    }

    /// Takes a place for `key`, or else joins the queue.
    pub fn arrive(&self, key: CallerId) -> Arrival {
        let arrival = self.places.arrive(key);
        if let Arrival::Placed(_) = arrival {
            self.metrics.waits.observe(0.0);
        }
        arrival
    }

    /// Waits for a place, until the queue's `timeout`.
    pub async fn wait(&self, waiter: Waiter) -> Result<Place, Refusal> {
        let started = clock::monotonic();
        let outcome = tokio::time::timeout(self.timeout, waiter.place()).await;
        let waited = clock::monotonic() - started;
        self.metrics.waits.observe(waited.as_secs_f64());

        match outcome {
            Ok(Some(place)) => Ok(place),
            Ok(None) => Err(self.no_room()),
            Err(_) => {
                self.metrics.timed_out.inc();
                Err(self.refusal(Reason::QueueTimeout, "no place came free in time"))
            }
        }
    }

    /// Counts a request for which there is neither a place nor room to wait.
    pub fn no_room(&self) -> Refusal {
        if self.limits.waiting == 0 {
            self.metrics.busy.inc();
            self.refusal(Reason::UpstreamBusy, "its max_requests is reached")
        } else {
            self.metrics.full.inc();
            self.refusal(Reason::QueueFull, "no other key has more in the full queue")
        }
    }

    fn refusal(&self, reason: Reason, cause: &str) -> Refusal {
        let detail = format!("upstream {}: {cause}", self.upstream);
        reason.because(detail).retry_after(RETRY_AFTER)
    }
}

/// New limits are applied by a task, since only a config that is going to serve has its tasks run.
impl BackgroundTask for Queue {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        self.places.resize(self.limits);
        self.is_applied.store(true, Relaxed);
        Box::pin(async {})
    }

    fn is_settled(&self) -> bool {
        self.is_applied.load(Relaxed)
    }
}

impl QueueMetrics {
    fn new(upstream: &str) -> Self {
        let refusals = |reason: Reason| {
            let labels = [upstream, reason.name()];
            METRICS.queue_refusals.with_label_values(&labels)
        };
        Self {
            waits: METRICS.queue_wait.with_label_values(&[upstream]),
            busy: refusals(Reason::UpstreamBusy),
            full: refusals(Reason::QueueFull),
            timed_out: refusals(Reason::QueueTimeout),
        }
    }
}
