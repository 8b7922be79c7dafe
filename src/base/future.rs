//! Futures on the heap.

use std::pin::Pin;

/// As `Box::pin`, for a large future. That would make it on the stack and then copy it whole, though
/// nearly all of it is still unused.
#[inline(always)]
pub fn pin_in_place<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}
