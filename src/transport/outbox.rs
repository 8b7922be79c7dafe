//! Writes for the tasks that have nothing left to do but wait for their peer.
//!
//! A write waits until the thread's other ready tasks have had a turn. Were its own task to make
//! it, that would be woken once more, only to wait again. So one task writes for all of them, and
//! wakes a task only if its write does not go through at once.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use tokio::task::unconstrained;

use super::buffered_io::{BufferedIo, WeakIo, Writer};

struct Outbox {
    due: Vec<(WeakIo, Waker)>,
    task: Waker,
}

thread_local! {
    static OUTBOX: RefCell<Option<Outbox>> = const { RefCell::new(None) };
}

/// Leaves every write to its own task again.
struct Closing;

impl BufferedIo {
    /// Has the outbox write what is gathered. From then on the task must heed [`Self::writer`]
    /// whenever it is polled.
    pub async fn hand_over(&self) {
        let owner = own_waker().await;
        let writer = OUTBOX.with_borrow_mut(|outbox| {
            let Some(outbox) = outbox else {
                return Writer::Owner;
            };
            if outbox.due.is_empty() {
                outbox.task.wake_by_ref();
            }
            outbox.due.push((self.downgrade(), owner));
            Writer::Outbox
        });
        self.leave_to(writer);
    }
}

/// Serves this thread's connections, for as long as it runs.
pub async fn run_outbox() {
    let task = own_waker().await;
    let due = Vec::new();
    OUTBOX.set(Some(Outbox { due, task }));
    let _closing = Closing;

    let mut batch = Vec::new();
    // A batch is as long as the tasks that have had their turns, so it needs no budget of its own.
    unconstrained(poll_fn(|_| {
        OUTBOX.with_borrow_mut(|outbox| {
            if let Some(outbox) = outbox {
                std::mem::swap(&mut outbox.due, &mut batch);
            }
        });
        batch.drain(..).for_each(write);
        Poll::Pending
    }))
    .await
}

fn own_waker() -> impl Future<Output = Waker> {
    poll_fn(|cx| Poll::Ready(cx.waker().clone()))
}

fn write((connection, owner): (WeakIo, Waker)) {
    let Some(io) = connection.upgrade() else {
        return;
    };
    if io.writer() == Writer::Nobody {
        return;
    }

    if !matches!(
        io.poll_flush(&mut Context::from_waker(&owner)),
        Poll::Ready(Ok(()))
    ) {
        io.leave_to(Writer::Owner);
        owner.wake();
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        // The thread may be ending, and its outbox gone.
        let _ = OUTBOX.try_with(RefCell::take);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;

    use tokio::io::{AsyncReadExt, duplex};
    use tokio::task::{spawn_local, yield_now};

    use super::*;

    /// Hands over "hello", to a peer that has `room`. Says how often the task was woken for it, who
    /// is left to write, and what arrived.
    async fn hand_over(room: usize) -> (u32, Writer, String) {
        let (mut peer, socket) = duplex(room);
        let io = Rc::new(BufferedIo::new(Box::new(socket)));
        io.queue(|out| out.extend(b"hello"));

        let polls = Rc::new(Cell::new(0));
        let (own_io, own_polls) = (io.clone(), polls.clone());
        let owner = spawn_local(poll_fn(move |cx| {
            if own_polls.replace(own_polls.get() + 1) == 0 {
                let _ = std::pin::pin!(own_io.hand_over()).poll(cx);
            }
            Poll::<()>::Pending
        }));
        yield_now().await;
        yield_now().await;
        let (wakes, writer) = (polls.get() - 1, io.writer());

        owner.abort();
        drop(io);
        let mut arrived = String::new();
        peer.read_to_string(&mut arrived).await.unwrap();
        (wakes, writer, arrived)
    }

    #[test]
    fn a_task_is_woken_only_for_a_write_that_is_left_to_it() {
        let runtime = tokio::runtime::Builder::new_current_thread().build_local(Default::default());
        runtime.unwrap().block_on(async {
            assert!(hand_over(5).await == (0, Writer::Owner, "".into()));

            spawn_local(run_outbox());
            assert!(hand_over(5).await == (0, Writer::Nobody, "hello".into()));
            assert!(hand_over(2).await == (1, Writer::Owner, "he".into()));
        });
    }
}
