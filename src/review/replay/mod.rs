//! Judges the requests of a log by a config, through the stages that serve traffic.
//!
//! A line is written when its request ends, and limits count requests as they begin. So lines wait
//! in a bounded heap, and are judged in the order of their starts.

mod judge;
mod report;
mod request;
mod timed;

use std::collections::{BinaryHeap, HashMap};
use std::io;

use judge::Judge;
pub use report::{Refused, Report};
use request::LoggedRequest;
use timed::Timed;

use super::log_file::{self, LogFile};
use crate::envelope::Reason;
use crate::observe::Entry;
use crate::policy::Gateway;
use crate::review::why::Stage;

/// Of the lines that wait. It is some 40,000 usual ones.
const MAX_WAITING_BYTES: usize = 24 << 20;
/// What a waiting line takes beside its text.
const LINE_OVERHEAD: usize = 256;
/// A `would refuse` line comes just before its access line, if there is one.
const MAX_SHADOWED: usize = 1024;

pub fn replay(gateway: &Gateway, log: &mut LogFile) -> io::Result<Report> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()?;

    runtime.block_on(async {
        let routes = gateway.routes();
        let (mut judge, mut queue) = (Judge::new(gateway, &routes), Queue::default());
        while let Some(line) = log.next_line()? {
            let is_access_line = log_file::parse(line).is_some_and(|it| queue.add(it, line.len()));
            judge.report.skipped_lines += u64::from(!is_access_line);

            while queue.bytes > MAX_WAITING_BYTES {
                queue.judge_earliest(&mut judge).await;
            }
        }

        while !queue.waiting.is_empty() {
            queue.judge_earliest(&mut judge).await;
        }
        Ok(judge.report)
    })
}

#[derive(Default)]
struct Queue {
    waiting: BinaryHeap<Timed<(Event, usize)>>,
    bytes: usize,
    added: u64,
    /// By request id, why shadow mode let a request go on as nobody's.
    shadowed: HashMap<String, Entry>,
}

enum Event {
    Request(Box<LoggedRequest>),
    Restart,
}

impl Queue {
    /// Returns whether it is an access line.
    fn add(&mut self, entry: Entry, length: usize) -> bool {
        if entry.is_shadowed {
            self.note_shadowed(entry);
            return false;
        }

        let (at, event, length) = if entry.is_access_line() {
            let shadowed = self.shadowed.remove(&entry.request_id);
            let length = length * (1 + usize::from(shadowed.is_some()));
            let Some(request) = LoggedRequest::new(entry, shadowed) else {
                return false;
            };
            (request.started, Event::Request(request.into()), length)
        } else if entry.message == "started"
            && let Some(at) = request::time_of(&entry)
        {
            (at, Event::Restart, length)
        } else {
            return false;
        };

        let is_request = matches!(event, Event::Request(_));
        self.added += 1;
        self.bytes += length + LINE_OVERHEAD;
        self.waiting.push(Timed {
            at,
            order: self.added,
            item: (event, length + LINE_OVERHEAD),
        });
        is_request
    }

    fn note_shadowed(&mut self, entry: Entry) {
        let reason = entry.reason.as_deref().and_then(Reason::named);
        if reason.is_none_or(|reason| Stage::of(reason) == Stage::Limit) {
            return;
        }
        if self.shadowed.len() == MAX_SHADOWED {
            self.shadowed.clear();
        }
        let id = entry.request_id.clone();
        self.shadowed.entry(id).or_insert(entry);
    }

    async fn judge_earliest(&mut self, judge: &mut Judge<'_>) {
        let Some(Timed { item, .. }) = self.waiting.pop() else {
            return;
        };
        self.bytes -= item.1;
        match item.0 {
            Event::Request(request) => judge.judge(*request).await,
            Event::Restart => judge.note_restart(),
        }
    }
}
