//! Starts counters at zero, since `increase` and `rate` miss the event that creates a series.
//!
//! The series of a limit, an upstream, a store or a lookup are started where that is made.

use crate::envelope::Reason;
use crate::observe::METRICS;
use crate::policy::Gateway;
use crate::trace::DropReason;

/// Success, and each 5xx that the gateway itself can give.
const STATUSES: [&str; 5] = ["200", "500", "502", "503", "504"];
/// Beyond these, a route has no series until it is used. A huge config would swamp each scrape.
const MAX_ROUTES: usize = 2000;

/// For each config that is about to serve.
pub fn start_at_zero(gateway: &Gateway) {
    let routes = gateway.routes();
    let names = routes.written().map(|route| route.name.as_str());
    for route in names.take(MAX_ROUTES).chain(["none"]) {
        for status in STATUSES {
            METRICS.requests.with_label_values(&[route, status]);
        }
    }

    for reason in Reason::ALL {
        for mode in ["enforced", "shadow"] {
            METRICS.refusals.with_label_values(&[reason.name(), mode]);
        }
    }
    for reason in DropReason::ALL {
        reason.count(0);
    }
}
