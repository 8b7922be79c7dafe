//! One upstream's places, as all request threads share them.
//!
//! A place is always owned by a [`Place`] or a [`Waiter`], and each gives it back when dropped. So
//! none is lost to a panic, a timeout or a client that leaves.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::turns::{Joined, Limits, Ticket, Turns};
use crate::capacity::CallerId;

/// A waiter is sent to when it has been given a place, and dropped when it is shed.
type SharedTurns = Turns<CallerId, oneshot::Sender<()>>;

/// The requests in flight to an upstream, and those that wait. It lasts as long as the upstream's
/// name has a `max_requests`, whatever else a reload changes.
pub struct Places(Mutex<SharedTurns>);

/// The right to have one request in flight.
pub struct Place {
    places: Arc<Places>,
    key: CallerId,
}

/// A request in the queue. It leaves when dropped.
pub struct Waiter {
    places: Arc<Places>,
    key: CallerId,
    ticket: Ticket,
    granted: oneshot::Receiver<()>,
}

/// What a request finds when it asks for a place.
pub enum Arrival {
    Placed(Place),
    Queued(Waiter),
    Refused,
}

impl Places {
    pub(super) fn new(limits: Limits) -> Self {
        Self(Mutex::new(Turns::new(limits)))
    }

    pub fn in_flight(&self) -> usize {
        self.0.lock().in_flight()
    }

    pub fn waiting(&self) -> usize {
        self.0.lock().waiting()
    }

    pub(super) fn resize(&self, limits: Limits) {
        let mut turns = self.0.lock();
        turns.resize(limits);
        pass_on(&mut turns);
    }

    pub(super) fn arrive(self: &Arc<Self>, key: CallerId) -> Arrival {
        let places = self.clone();
        let mut turns = self.0.lock();
        if turns.take_free_place(key) {
            return Arrival::Placed(Place { places, key });
        }

        let (grant, granted) = oneshot::channel();
        match turns.join(key, grant) {
            Joined::Waiting(ticket) | Joined::Displacing(ticket, _) => Arrival::Queued(Waiter {
                places,
                key,
                ticket,
                granted,
            }),
            Joined::Refused => Arrival::Refused,
        }
    }
}

/// Gives each free place to a waiter. That is still listening, since it needs the lock to leave.
fn pass_on(turns: &mut SharedTurns) {
    while let Some(grant) = turns.serve_next() {
        let _ = grant.send(());
    }
}

impl Waiter {
    /// Waits for its turn. `None` if it is shed first.
    pub(super) async fn place(mut self) -> Option<Place> {
        (&mut self.granted).await.ok()?;
        Some(Place {
            places: self.places.clone(),
            key: self.key,
        })
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if self.granted.is_terminated() {
            return;
        }

        // Its turn may have come, on another thread, just as it gave up.
        let mut turns = self.places.0.lock();
        if turns.leave(self.key, self.ticket).is_none() && self.granted.try_recv().is_ok() {
            turns.release(self.key);
            pass_on(&mut turns);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut turns = self.places.0.lock();
        turns.release(self.key);
        pass_on(&mut turns);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn one_place() -> Arc<Places> {
        Arc::new(Places::new(Limits {
            places: 1,
            waiting: 2,
        }))
    }

    fn waiter(places: &Arc<Places>, key: &str) -> Waiter {
        match places.arrive(CallerId::named(key)) {
            Arrival::Queued(waiter) => waiter,
            _ => panic!("{key} does not wait"),
        }
    }

    #[test]
    fn a_place_that_its_waiter_never_took_goes_to_the_next() {
        let places = one_place();
        let first = places.arrive(CallerId::named("a"));
        let [second, third] = ["b", "c"].map(|key| waiter(&places, key));

        drop(first);
        drop(second);
        let place = third.place().now_or_never().flatten();
        assert!(place.is_some());
        assert_eq!((places.in_flight(), places.waiting()), (1, 0));

        drop(place);
        assert_eq!(places.in_flight(), 0);
    }

    #[test]
    fn a_panic_gives_back_a_place_and_a_turn() {
        let places = one_place();
        let held = (places.arrive(CallerId::named("a")), waiter(&places, "b"));

        let thread = std::thread::spawn(move || {
            let _held = held;
            panic!("in the middle of a request");
        });

        assert!(thread.join().is_err());
        assert_eq!((places.in_flight(), places.waiting()), (0, 0));
    }

    #[test]
    fn threads_that_come_and_go_leave_no_place_taken() {
        let places = one_place();

        std::thread::scope(|scope| {
            for key in 0..4 {
                let places = &places;
                scope.spawn(move || {
                    for _ in 0..5000 {
                        if let Arrival::Queued(waiter) = places.arrive(CallerId::named(key)) {
                            waiter.place().now_or_never();
                        }
                        assert!(places.in_flight() <= 1);
                    }
                });
            }
        });

        assert_eq!((places.in_flight(), places.waiting()), (0, 0));
    }
}
