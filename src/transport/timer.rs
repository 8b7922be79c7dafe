//! A deadline that is cheap to move.
//!
//! A request moves its deadline several times, nearly always later, and often with no wait between.
//! So the clock is read only when there is a wait, the runtime's timer is set only when the
//! deadline comes sooner, and when it rings early it is simply set again.
//!
//! A deadline may pass while the thread is not running, with the peer's answer unread. That is not
//! the peer's doing, so each is put off once, by as long as it went unnoticed.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

use crate::base::clock;

/// Enough for the runtime to look at its sockets again.
const MIN_GRACE: Duration = Duration::from_millis(10);
const MAX_GRACE: Duration = Duration::from_secs(1);

/// The one deadline of an HTTP/1 connection, or of an HTTP/2 stream.
#[derive(Default)]
pub struct Timer {
    deadline: Cell<Deadline>,
    alarm: RefCell<Option<Alarm>>,
}

/// The runtime's timer. Times are of the monotonic clock.
struct Alarm {
    sleep: Pin<Box<Sleep>>,
    rings_at: Duration,
    /// Whom it will wake, once it has been polled.
    wakes: Option<Waker>,
}

#[derive(Clone, Copy)]
enum Deadline {
    /// Counted from the next wait.
    After(Duration),
    At(Duration),
    PutOff(Duration),
}

impl Default for Deadline {
    fn default() -> Self {
        Self::After(Duration::ZERO)
    }
}

impl Timer {
    pub fn set(&self, wait: Duration) {
        self.deadline.set(Deadline::After(wait));
    }

    /// As [`Self::set`], for a caller who has just read the clock.
    pub fn set_at(&self, deadline: Duration) {
        self.deadline.set(Deadline::At(deadline));
    }

    /// `None` if `wait` passes first. `work` may move the deadline as it goes. It comes pinned, so
    /// that its state is not held twice.
    pub fn within<T>(
        &self,
        wait: Duration,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        self.set(wait);
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Ready(value) => Poll::Ready(Some(value)),
            Poll::Pending => self.poll_expired(cx).map(|()| None),
        })
    }

    fn poll_expired(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut deadline = match self.deadline.get() {
            Deadline::After(wait) => {
                let deadline = clock::monotonic() + wait;
                self.set_at(deadline);
                deadline
            }
            Deadline::At(deadline) | Deadline::PutOff(deadline) => deadline,
        };

        let mut slot = self.alarm.borrow_mut();
        let alarm = slot.get_or_insert_with(|| Alarm::new(deadline));
        if deadline < alarm.rings_at {
            alarm.reset(deadline);
        }

        loop {
            ready!(alarm.poll(cx));
            if alarm.rings_at >= deadline {
                if let Deadline::PutOff(_) = self.deadline.get() {
                    return Poll::Ready(());
                }
                let now = clock::monotonic();
                deadline = now + now.saturating_sub(deadline).clamp(MIN_GRACE, MAX_GRACE);
                self.deadline.set(Deadline::PutOff(deadline));
            }
            alarm.reset(deadline);
        }
    }
}

impl Alarm {
    fn new(rings_at: Duration) -> Self {
        Self {
            sleep: Box::pin(sleep(rings_at.saturating_sub(clock::monotonic()))),
            rings_at,
            wakes: None,
        }
    }

    fn reset(&mut self, rings_at: Duration) {
        let left = rings_at.saturating_sub(clock::monotonic());
        self.sleep.as_mut().reset(Instant::now() + left);
        (self.rings_at, self.wakes) = (rings_at, None);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let will_wake = |known: &Waker| known.will_wake(cx.waker());
        if !self.sleep.is_elapsed() && self.wakes.as_ref().is_some_and(will_wake) {
            return Poll::Pending;
        }

        self.wakes = Some(cx.waker().clone());
        // A peer that never pauses uses up the task's turn, and must meet its deadline all the same.
        pin!(unconstrained(self.sleep.as_mut())).poll(cx)
    }
}
