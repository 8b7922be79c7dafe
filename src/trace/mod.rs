//! A request's place in a distributed trace, and its spans until they are exported.
//!
//! - A request that is not sampled has a [`Trace`], which it passes on, and makes no [`Span`].
//! - A span holds no credential and no query.
//! - Ending a span never waits. One that does not fit in the queue is dropped, and counted.

pub mod context;
mod current;
mod queue;
mod sampler;
mod span;

pub use context::{SpanId, TRACEPARENT, Trace, TraceParent};
pub use current::{Scope, client_span, wait_span, within};
pub use queue::{DropReason, QueueLimits, SpanQueue};
pub use sampler::Sampler;
pub use span::{Span, text_attribute};
