//! The request's trace: what the backend is told of it, and what it may hold.

use super::exchange::Exchange;
use crate::auth::Authenticator;
use crate::config::{KeyPath, Source};
use crate::request::{HeaderSink, StepResult};
use crate::trace::{SpanId, TRACEPARENT, TraceParent};

impl Exchange<'_> {
    /// The request's own span, or with tracing off the caller's.
    pub fn trace_parent(&self) -> Option<TraceParent> {
        match &self.traced {
            Some(trace) => Some(trace.own),
            None => TraceParent::of(self.request.head.headers),
        }
    }

    /// Whether the gateway's own trace context takes the place of this header of the client's.
    pub(super) fn restates_context(&self, name: &str) -> bool {
        self.traced
            .as_ref()
            .is_some_and(|trace| trace.replaces(name))
    }

    /// Adds `traceparent`, unless the route sets or removes it. `attempt` is the span that sends it.
    pub fn add_trace_context(&self, attempt: Option<SpanId>, out: &mut impl HeaderSink) {
        if let Some(trace) = &self.traced
            && self.passes(TRACEPARENT.as_str())
        {
            out.add(&TRACEPARENT, &trace.header(attempt));
        }
    }

    /// Whether a credential may be in the path, which then stays out of the spans.
    pub fn has_secret_path(&self) -> bool {
        let reads_path = |auth: &Authenticator| {
            let mut sources = auth.method.sources().iter();
            sources.any(|source| matches!(source, Source::Path(_)))
        };

        match self.route {
            Some(_) => self
                .policy
                .authenticators
                .iter()
                .any(|auth| reads_path(auth)),
            // It may have missed its route by the method alone.
            None => self
                .gateway
                .authenticators
                .values()
                .any(|auth| reads_path(auth)),
        }
    }

    pub fn explain_tracing(&self) {
        let (Some(trace), Some(tracer)) = (&self.traced, &self.gateway.tracing.tracer) else {
            return;
        };
        self.request.trace("tracing", StepResult::Note, || {
            let start = if trace.is_continued() {
                "continues the caller's trace"
            } else {
                "starts a trace"
            };
            let section = self.gateway.config.tracing.as_ref();
            let text = format!("{start}; spans go {}", tracer.describe());
            (text, section.map(|_| KeyPath::top("tracing")))
        });
    }
}
