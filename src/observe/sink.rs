//! A log's destination, behind a bounded queue and a thread of its own.
//!
//! Requests only append to the queue, so a slow or full destination never stalls them. Lines wait
//! there while writes fail. Those that no longer fit are counted, and the count is logged.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

use super::{METRICS, Status};

const MAX_QUEUED: usize = 8 << 20;
/// Lines gather for this long, so that one write serves many.
const BATCH: Duration = Duration::from_millis(10);
const RETRY: Duration = Duration::from_millis(200);

/// A file that lines are written to in the background.
pub struct Sink {
    name: &'static str,
    queue: Mutex<Queue>,
    changed: Condvar,
    file: Mutex<Arc<File>>,
    dropped: IntCounter,
    status: Status,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// Lines queued or being written.
    pending: u64,
    unreported_drops: u64,
}

impl Sink {
    pub fn start(name: &'static str, file: File) -> io::Result<Arc<Self>> {
        let sink = Arc::new(Self {
            name,
            queue: Mutex::default(),
            changed: Condvar::new(),
            file: Mutex::new(Arc::new(file)),
            dropped: METRICS.log_dropped.with_label_values(&[name]),
            status: Status::new("log", name),
        });

        let writer = sink.clone();
        std::thread::Builder::new()
            .name(format!("log-{name}"))
            .spawn(move || writer.write_forever())?;
        Ok(sink)
    }

    pub fn open(path: &Path) -> io::Result<File> {
        OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o640)
            .open(path)
    }

    pub fn redirect(&self, file: File) {
        *self.file.lock() = Arc::new(file);
    }

    pub fn push(&self, line: &[u8]) {
        let mut queue = self.queue.lock();
        if queue.bytes.len() + line.len() > MAX_QUEUED {
            queue.unreported_drops += 1;
            self.dropped.inc();
            return;
        }

        if queue.bytes.is_empty() {
            self.changed.notify_all();
        }
        queue.bytes.extend_from_slice(line);
        queue.pending += 1;
    }

    /// Waits until everything is written, and returns how many lines were lost if that takes too
    /// long.
    pub fn flush(&self, time_limit: Duration) -> u64 {
        let mut queue = self.queue.lock();
        self.changed.wait_while_until(
            &mut queue,
            |queue| queue.pending > 0,
            Instant::now() + time_limit,
        );
        queue.pending + queue.unreported_drops
    }

    fn write_forever(&self) {
        let mut batch = Vec::new();
        loop {
            self.changed
                .wait_while(&mut self.queue.lock(), |queue| queue.bytes.is_empty());
            std::thread::sleep(BATCH);

            let lines = {
                let mut queue = self.queue.lock();
                std::mem::swap(&mut queue.bytes, &mut batch);
                queue.pending
            };
            self.write(&batch);
            batch.clear();
            batch.shrink_to(512 << 10);

            let drops = std::mem::take(&mut self.queue.lock().unreported_drops);
            if drops > 0 {
                super::error("log lines were dropped")
                    .text("name", self.name)
                    .number("count", drops)
                    .send();
            }

            self.queue.lock().pending -= lines;
            self.changed.notify_all();
        }
    }

    fn write(&self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let file = self.file.lock().clone();
            match (&*file).write(bytes) {
                Ok(written) => bytes = &bytes[written..],
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) =>
                {
                    std::thread::sleep(BATCH)
                }
                Err(error) => {
                    self.status.report(Err(&error.to_string()));
                    std::thread::sleep(RETRY);
                }
            }
        }

        if self.status.is_down() {
            self.status.report(Ok(()));
        }
    }
}
