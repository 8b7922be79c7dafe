//! The bytes of request bodies that are held in memory for checks.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Overloaded;

/// One request's part of `server.max_buffered`, given back when dropped.
#[derive(Default)]
pub struct BufferPermit(usize);

static BUFFERED: AtomicUsize = AtomicUsize::new(0);

impl BufferPermit {
    pub fn grow(&mut self, bytes: usize, cap: usize) -> Result<(), Overloaded> {
        self.0 += bytes;
        if BUFFERED.fetch_add(bytes, Relaxed) + bytes > cap {
            return Err(Overloaded::Buffers);
        }
        Ok(())
    }
}

impl Drop for BufferPermit {
    fn drop(&mut self) {
        if self.0 > 0 {
            BUFFERED.fetch_sub(self.0, Relaxed);
        }
    }
}
