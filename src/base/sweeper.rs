//! Keeps the walk through a large table off the request threads.

use std::sync::Arc;
use std::thread;

/// A table of up to so many entries is swept in less time than a request may be kept waiting.
const SMALL_TABLE: usize = 10_000;

/// Runs the sweeps that requests find due in one table.
#[derive(Default)]
pub struct Sweeper {
    /// A thread that sweeps holds a clone, which it gives up however it ends.
    claim: Arc<()>,
    starting: parking_lot::Mutex<()>,
}

impl Sweeper {
    /// Sweeps a small table at once, and a large one on a thread of its own, unless one is at it.
    pub fn start(&self, entries: usize, sweep: impl FnOnce() + Send + 'static) {
        let Some(_starting) = self.starting.try_lock() else {
            return;
        };
        if Arc::strong_count(&self.claim) > 1 {
            return;
        }
        if entries <= SMALL_TABLE {
            return sweep();
        }

        let claim = self.claim.clone();
        let work = move || {
            sweep();
            drop(claim);
        };
        // If the system has no thread to give, a later request asks again.
        drop(thread::Builder::new().name("sweep".into()).spawn(work));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_large_table_is_swept_elsewhere_and_by_one_thread_at_a_time() {
        let (sweeper, (report, reports)) = (Sweeper::default(), channel());
        let start = |entries| {
            let (report, (hold, held)) = (report.clone(), channel::<()>());
            sweeper.start(entries, move || {
                report.send(thread::current().id()).unwrap();
                if entries > SMALL_TABLE {
                    held.recv().unwrap_err();
                }
            });
            hold
        };

        start(SMALL_TABLE);
        assert_eq!(reports.try_recv(), Ok(thread::current().id()));

        let _unfinished = start(SMALL_TABLE + 1);
        assert_ne!(reports.recv().unwrap(), thread::current().id());

        start(SMALL_TABLE);
        assert!(reports.try_recv().is_err());
    }
}
