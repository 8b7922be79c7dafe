//! Runs of one script that a thread has ready in the same turn, sent as one command.
//!
//! A batch waits for no timer and for no earlier batch. It only lets the thread's other ready tasks
//! go first. It never reports an error reply: whoever may have caused one sends their run again
//! alone, and so gets the answer that they would have had without the batch.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use redis::{FromRedisValue, Script, Value};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::connection::{Call, EVALSHA, evalsha};
use super::error::{Failure, StoreError};
use super::replies::ErrorReply;
use super::store::Store;
use crate::trace;

/// A server does nothing else while a script runs. This many runs take it well under a millisecond.
const MAX_RUNS: usize = 64;

thread_local! {
    /// Oldest first. For each there is a task that is about to send one.
    static UNSENT: RefCell<VecDeque<Batch>> = const { RefCell::new(VecDeque::new()) };
}

struct Batch {
    store: Arc<Store>,
    script: &'static Script,
    runs: Vec<Run>,
}

/// One request's part of a batch.
struct Run {
    key: String,
    argument: Vec<u8>,
    outcome: oneshot::Sender<Outcome>,
}

enum Outcome {
    Answered(Value),
    Unanswered(Failure),
    /// The request is to send its run itself, within what is left of the batch's time.
    Alone(Instant),
}

impl Store {
    /// As [`Self::run_script`] on one key, perhaps in one command with other requests' keys.
    ///
    /// Given several keys and an argument for each, `script` must reply with an array of what it
    /// would have replied to each in turn. For a key that fails, it changes nothing and replies nil.
    pub async fn run_batched<T: FromRedisValue>(
        self: &Arc<Self>,
        script: &'static Script,
        key: &str,
        argument: &[u8],
    ) -> Result<T, StoreError> {
        let span = trace::client_span();

        let outcome = if self.settings.batches {
            let outcome = join_batch(self, script, key, argument).await;
            outcome.unwrap_or(Outcome::Unanswered(Failure::Down))
        } else {
            Outcome::Alone(self.deadline())
        };

        let reply = match outcome {
            Outcome::Answered(reply) => Ok(reply),
            Outcome::Unanswered(failure) => Err(failure),
            Outcome::Alone(deadline) => {
                let command = evalsha(script, [key].into_iter(), [argument].into_iter());
                Box::pin(self.send(Call::Script(script, &command), deadline, 1)).await
            }
        };
        self.conclude(EVALSHA, span, reply)
    }
}

fn join_batch(
    store: &Arc<Store>,
    script: &'static Script,
    key: &str,
    argument: &[u8],
) -> oneshot::Receiver<Outcome> {
    let (sender, receiver) = oneshot::channel();
    let run = Run {
        key: key.into(),
        argument: argument.into(),
        outcome: sender,
    };

    UNSENT.with_borrow_mut(|unsent| {
        let latest = unsent
            .iter_mut()
            .rfind(|batch| Arc::ptr_eq(&batch.store, store) && std::ptr::eq(batch.script, script));

        match latest {
            Some(batch) if batch.runs.len() < MAX_RUNS => batch.runs.push(run),
            _ => {
                unsent.push_back(Batch {
                    store: store.clone(),
                    script,
                    runs: vec![run],
                });
                // Every runtime has one thread, so the task finds the batch.
                tokio::spawn(send_oldest());
            }
        }
    });
    receiver
}

async fn send_oldest() {
    // The runtime polls for I/O meanwhile, so requests that have already arrived can join.
    tokio::task::yield_now().await;

    if let Some(batch) = UNSENT.with_borrow_mut(VecDeque::pop_front) {
        batch.send().await;
    }
}

impl Batch {
    async fn send(mut self) {
        // A request that has been cancelled by now spends nothing.
        self.runs.retain(|run| !run.outcome.is_closed());

        let deadline = self.store.deadline();
        let answer = Box::pin(self.ask(deadline)).await;

        let mut answer = answer.map(Vec::into_iter);
        for run in self.runs {
            let outcome = match answer.as_mut().map(Iterator::next) {
                Ok(None | Some(Value::Nil)) => Outcome::Alone(deadline),
                Ok(Some(reply)) => Outcome::Answered(reply),
                Err(failure) => Outcome::Unanswered(failure.clone()),
            };
            let _ = run.outcome.send(outcome);
        }
    }

    /// A reply for each run, or none at all if each is to go alone.
    async fn ask(&self, deadline: Instant) -> Result<Vec<Value>, Failure> {
        let session = self.store.current().ok_or(Failure::Down)?;
        let count = self.runs.len();
        if count < 2 || !session.takes_batches.load(Relaxed) {
            return Ok(Vec::new());
        }

        let keys = self.runs.iter().map(|run| &*run.key);
        let arguments = self.runs.iter().map(|run| &*run.argument);
        let command = evalsha(self.script, keys, arguments);
        let call = Call::Script(self.script, &command);

        match self.store.send(call, deadline, count as u32).await {
            Ok(Value::Array(replies)) if replies.len() == count => Ok(replies),
            // Such as CROSSSLOT, from a server that shards its keys behind one address.
            Ok(_) | Err(Failure::Reply(ErrorReply::Other)) => {
                session.takes_batches.store(false, Relaxed);
                Ok(Vec::new())
            }
            Err(Failure::Reply(_)) => Ok(Vec::new()),
            Err(failure) => Err(failure),
        }
    }
}
