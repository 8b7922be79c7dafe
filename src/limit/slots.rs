//! Requests in flight by key. Only keys with a request in flight take memory.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Default)]
pub struct Slots(Mutex<HashMap<u64, u32, foldhash::fast::RandomState>>);

/// Frees its slot when dropped, so however the request ends.
pub struct Slot {
    slots: Arc<Slots>,
    key: u64,
}

impl Slots {
    /// A slot, and how many more are free.
    pub fn take(self: &Arc<Self>, key: u64, most: u32) -> Option<(Slot, u32)> {
        let mut taken = self.0.lock();
        let count = taken.entry(key).or_default();
        (*count < most).then(|| {
            *count += 1;
            (
                Slot {
                    slots: self.clone(),
                    key,
                },
                most - *count,
            )
        })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.slots.0.lock().entry(self.key) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
