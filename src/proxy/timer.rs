//! A deadline that is cheap to move.
//!
//! A request moves its deadline several times, nearly always later. So the runtime's timer is set
//! only when the deadline comes sooner, and when it rings early it is simply set again.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

pub struct Timer {
    deadline: Cell<Instant>,
    sleep: RefCell<Option<Pin<Box<Sleep>>>>,
}

impl Timer {
    pub fn new() -> Self {
        Self { deadline: Cell::new(Instant::now()), sleep: RefCell::new(None) }
    }

    pub fn set(&self, wait: Duration) {
        self.deadline.set(Instant::now() + wait);
    }

    /// `None` if the deadline passes first. `work` may move the deadline as it goes.
    pub async fn bound<T>(&self, mut work: Pin<&mut impl Future<Output = T>>) -> Option<T> {
        poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => self.poll_expired(cx).map(|()| None),
        })
        .await
    }

    pub async fn within<T>(&self, wait: Duration, work: impl Future<Output = T>) -> Option<T> {
        self.set(wait);
        self.bound(pin!(work)).await
    }

    fn poll_expired(&self, cx: &mut Context<'_>) -> Poll<()> {
        let (deadline, mut slot) = (self.deadline.get(), self.sleep.borrow_mut());
        let sleep = slot.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if deadline < sleep.deadline() {
            sleep.as_mut().reset(deadline);
        }
        loop {
            ready!(sleep.as_mut().poll(cx));
            if sleep.deadline() >= deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
    }
}
