//! Work that runs beside requests, such as refreshing a key set or checking a server's health.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

/// How long a new task may take to get its first answer before traffic goes ahead without it.
pub const FIRST_ANSWER: Duration = Duration::from_secs(2);

/// Something that a config needs running on the control thread.
///
/// A load hands over each task that it made anew, and the server starts it. A task whose settings
/// did not change is carried over to the next config, and runs on undisturbed.
pub trait BackgroundTask: Send + Sync {
    /// The work. It holds `self` weakly between rounds, and ends once nothing else holds it. So a
    /// reload stops a task by dropping it, but only after the last request that uses it has ended.
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()>;

    /// Whether the first round is over, well or badly. A new config waits for this before it serves.
    fn is_settled(&self) -> bool;
}
