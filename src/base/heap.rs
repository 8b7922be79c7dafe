//! What values take of the heap. A bound on a cache or a queue is a bound on this, and not on the
//! text that the values were parsed from.

use serde_json::{Map, Value};

/// One member of a JSON object: its name, its value and its hash.
const MEMBER: usize = size_of::<(String, Value)>() + size_of::<usize>();

/// The memory that a value holds outside itself.
pub trait HeapSize {
    fn heap_size(&self) -> usize;
}

/// What the allocator sets aside when it is asked for `bytes`. It has four sizes to each doubling,
/// and gives large blocks in slices of 64 KiB.
pub fn allocation_size(bytes: usize) -> usize {
    let step = (bytes.next_power_of_two() / 8).clamp(16, 64 << 10);
    bytes.next_multiple_of(step)
}

/// The most that parsing `text` as JSON can take, found without parsing it.
///
/// A list or an object that grows holds its old room and twice as much new. Punctuation inside
/// strings is counted too, which errs on the safe side.
pub fn room_for_json(text: &[u8]) -> usize {
    let count = |mark| memchr::memchr_iter(mark, text).count();
    2 * text.len() + 128 * count(b'[') + 224 * count(b'{') + 216 * count(b',') + 160 * count(b':')
}

/// As [`room_for_json`], for a form. A `%` may stand for a bracket, and so for an object.
pub fn room_for_form(text: &[u8]) -> usize {
    let count = |mark| memchr::memchr_iter(mark, text).count();
    // What follows a `;` is searched as a field is, so a form of many is heavy too.
    let fields = count(b'&') + count(b';');
    // A byte that is not UTF-8 becomes three, and is copied once.
    6 * text.len() + 376 * fields + 224 * (count(b'[') + count(b'%'))
}

/// How soon freed memory goes back to the system.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// If it has lain unused for a second.
    WhenIdle,
    Now,
}

/// mimalloc hands free pages back to the system only while more are being freed, so the memory of a
/// burst would stay for as long as things were quiet.
#[expect(unsafe_code, reason = "mimalloc has no safe call for this")]
pub fn return_free_memory(urgency: Urgency) {
    // SAFETY: it takes no pointer, touches only free memory, and may be called on any thread at any
    // time.
    unsafe { libmimalloc_sys::mi_collect(urgency == Urgency::Now) }
}

impl HeapSize for String {
    fn heap_size(&self) -> usize {
        allocation_size(self.capacity())
    }
}

impl<T: HeapSize> HeapSize for Option<T> {
    fn heap_size(&self) -> usize {
        self.as_ref().map_or(0, T::heap_size)
    }
}

impl<T: HeapSize> HeapSize for Box<T> {
    fn heap_size(&self) -> usize {
        allocation_size(size_of::<T>()) + T::heap_size(self)
    }
}

impl<T: HeapSize> HeapSize for Vec<T> {
    fn heap_size(&self) -> usize {
        let items: usize = self.iter().map(T::heap_size).sum();
        allocation_size(self.capacity() * size_of::<T>()) + items
    }
}

impl HeapSize for Map<String, Value> {
    fn heap_size(&self) -> usize {
        if self.is_empty() {
            return 0;
        }

        // The map hides its capacity. Its table doubles from four slots, and is never full.
        let slots = (self.len() * 8 / 7 + 1).next_power_of_two().max(4);
        let table = allocation_size(slots * (size_of::<usize>() + 1) + 16);
        let members: usize = self
            .iter()
            .map(|(name, value)| name.heap_size() + value.heap_size())
            .sum();
        table + allocation_size(slots * MEMBER) + members
    }
}

impl HeapSize for Value {
    fn heap_size(&self) -> usize {
        match self {
            Self::Null | Self::Bool(_) | Self::Number(_) => 0,
            Self::String(text) => text.heap_size(),
            Self::Array(items) => items.heap_size(),
            Self::Object(members) => members.heap_size(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_rounded_up_to_its_size_class() {
        for (asked, given) in [
            (0, 0),
            (1, 16),
            (72, 80),
            (288, 320),
            (1 << 20, 1 << 20),
            ((1 << 20) + 1, 17 << 16),
        ] {
            assert_eq!(allocation_size(asked), given);
        }
    }
}
