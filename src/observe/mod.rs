//! Logs, metrics and the admin listener.

pub mod admin;
mod log;
mod metrics;
mod record;
mod sink;
mod status;

pub use log::{Channel, error, flush, info, set_audit_file, start, warn};
pub use metrics::{METRICS, RouteMetrics};
pub use record::{Ending, record};
pub use status::Status;
