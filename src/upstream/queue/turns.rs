//! The order of a fair queue. It knows nothing of threads or of time.
//!
//! - A free place goes to the waiting key that holds the fewest. So keys share the backend's time,
//!   and not only its count of requests.
//! - Among those, it goes to the key that has gone longest without a place.
//! - One key's requests keep their order.
//! - A full queue sheds the newest request of the key with the most waiting.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

/// How many requests may be in flight, and how many may wait.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub places: usize,
    pub waiting: usize,
}

/// Names a waiting request. A later one has a greater ticket.
pub type Ticket = u64;

/// The places in flight, and the waiters `W` for them, by key `K`.
pub struct Turns<K, W> {
    limits: Limits,
    in_flight: usize,
    waiting: usize,
    /// Only keys that hold a place or wait for one.
    lanes: HashMap<K, Lane<W>>,
    /// The waiting keys by places held, then by `since`. The first is served next.
    next: BTreeSet<(usize, u64, K)>,
    /// The waiting keys by length, then by places held. The last is shed from.
    longest: BTreeSet<(usize, usize, K)>,
    /// Counts events, to put them in order.
    clock: u64,
}

/// One key's requests.
struct Lane<W> {
    held: usize,
    /// When the key came, or last took or gave back a place.
    since: u64,
    waiters: BTreeMap<Ticket, W>,
}

/// What becomes of a request that has to wait.
#[derive(Debug, PartialEq)]
pub enum Joined<W> {
    Waiting(Ticket),
    /// It waits, and this other waiter has been shed to make room.
    Displacing(Ticket, W),
    Refused,
}

impl<K: Copy + Ord + Hash, W> Turns<K, W> {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            in_flight: 0,
            waiting: 0,
            lanes: HashMap::new(),
            next: BTreeSet::new(),
            longest: BTreeSet::new(),
            clock: 0,
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// Nobody loses a place or a turn to lower limits. Call [`Self::serve_next`] for higher ones.
    pub fn resize(&mut self, limits: Limits) {
        self.limits = limits;
    }

    /// Takes a place, if one is free and nobody waits for it.
    pub fn take_free_place(&mut self, key: K) -> bool {
        let is_free = self.in_flight < self.limits.places && self.waiting == 0;
        if is_free {
            self.edit(key, |lane, _| lane.held += 1);
        }
        is_free
    }

    pub fn join(&mut self, key: K, waiter: W) -> Joined<W> {
        // Those who still wait under earlier limits are not shed for a request that cannot wait.
        if self.limits.waiting == 0 {
            return Joined::Refused;
        }

        let mut shed = None;
        if self.waiting >= self.limits.waiting {
            shed = self.shed_for(key);
            if shed.is_none() {
                return Joined::Refused;
            }
        }

        let ticket = self.edit(key, |lane, now| {
            lane.waiters.insert(now, waiter);
            now
        });
        match shed {
            Some(other) => Joined::Displacing(ticket, other),
            None => Joined::Waiting(ticket),
        }
    }

    /// Takes a request out of the queue. `None` if it has been served or shed already.
    pub fn leave(&mut self, key: K, ticket: Ticket) -> Option<W> {
        self.edit(key, |lane, _| lane.waiters.remove(&ticket))
    }

    /// Gives back a place that `key` holds. Call [`Self::serve_next`] to pass it on.
    pub fn release(&mut self, key: K) {
        self.edit(key, |lane, now| {
            lane.held -= 1;
            lane.since = now;
        });
    }

    /// Gives a free place to the waiter whose turn it is.
    pub fn serve_next(&mut self) -> Option<W> {
        if self.in_flight >= self.limits.places {
            return None;
        }

        let &(_, _, key) = self.next.first()?;
        self.edit(key, |lane, now| {
            let (_, waiter) = lane.waiters.pop_first()?;
            lane.held += 1;
            lane.since = now;
            Some(waiter)
        })
    }

    /// Sheds a waiter of the longest key, unless one more would make `newcomer` as long.
    fn shed_for(&mut self, newcomer: K) -> Option<W> {
        let &(length, held, longest) = self.longest.last()?;
        let would_be = match self.lanes.get(&newcomer) {
            Some(lane) => (lane.waiters.len() + 1, lane.held),
            None => (1, 0),
        };
        if would_be >= (length, held) {
            return None;
        }

        let (_, waiter) = self.edit(longest, |lane, _| lane.waiters.pop_last())?;
        Some(waiter)
    }

    /// Every change of a lane goes through here, which keeps the totals and both orders true.
    fn edit<T>(&mut self, key: K, change: impl FnOnce(&mut Lane<W>, u64) -> T) -> T {
        self.clock += 1;
        let lane = self.lanes.entry(key).or_insert_with(|| Lane {
            held: 0,
            since: self.clock,
            waiters: BTreeMap::new(),
        });

        self.in_flight -= lane.held;
        self.waiting -= lane.waiters.len();
        self.next.remove(&(lane.held, lane.since, key));
        self.longest.remove(&(lane.waiters.len(), lane.held, key));

        let outcome = change(lane, self.clock);

        self.in_flight += lane.held;
        self.waiting += lane.waiters.len();
        if !lane.waiters.is_empty() {
            self.next.insert((lane.held, lane.since, key));
            self.longest.insert((lane.waiters.len(), lane.held, key));
        } else if lane.held == 0 {
            self.lanes.remove(&key);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A request is named by its key and a digit, such as "a1".
    type Named = Turns<char, &'static str>;

    fn key(request: &str) -> char {
        request.chars().next().unwrap()
    }

    /// The queue after these arrivals, and the requests that it turned away.
    fn after(places: usize, waiting: usize, arrivals: &'static str) -> (Named, String) {
        let mut turns = Turns::new(Limits { places, waiting });
        let mut lost = Vec::new();

        for request in arrivals.split(' ') {
            if turns.take_free_place(key(request)) {
                continue;
            }
            match turns.join(key(request), request) {
                Joined::Waiting(_) => {}
                Joined::Displacing(_, other) => lost.push(other),
                Joined::Refused => lost.push(request),
            }
        }
        (turns, lost.join(" "))
    }

    /// The order in which waiters get the one place that `holder` gives back.
    fn served(turns: &mut Named, mut holder: char) -> String {
        let mut order = Vec::new();
        loop {
            turns.release(holder);
            let Some(request) = turns.serve_next() else {
                return order.join(" ");
            };
            holder = key(request);
            order.push(request);
        }
    }

    #[test]
    fn keys_take_turns_and_each_keeps_its_order() {
        for (arrivals, expected) in [
            ("a0 a1 a2 a3", "a1 a2 a3"),
            ("a0 a1 a2 a3 b1", "b1 a1 a2 a3"),
            ("a0 a1 a2 a3 b1 b2 c1", "b1 c1 a1 b2 a2 a3"),
            ("a0 c1 c2 b1 b2", "c1 b1 c2 b2"),
        ] {
            let (mut turns, _) = after(1, 10, arrivals);
            assert_eq!(served(&mut turns, 'a'), expected, "{arrivals}");
        }
    }

    #[test]
    fn a_freed_place_goes_to_the_key_that_holds_the_fewest() {
        let (mut turns, _) = after(3, 10, "a0 a1 b0 a2 b1 b2");

        assert_eq!(served(&mut turns, 'b'), "b1 b2 a2");
    }

    #[test]
    fn a_full_queue_sheds_the_newest_of_the_longest() {
        for (size, arrivals, expected) in [
            (0, "a0 a1 b1", "a1 b1"),
            (3, "a0 a1 a2 a3 a4", "a4"),
            (3, "a0 a1 a2 a3 b1 c1 d1 e1", "a3 a2 a1 e1"),
            (4, "x0 a1 a2 a3 a4 b1 b2 b3", "a4 a3 b3"),
            (3, "x0 a1 a2 b1 b2", "b2"),
            (1, "a0 a1 b1 a2", "a1 a2"),
        ] {
            assert_eq!(after(1, size, arrivals).1, expected, "{arrivals}");
        }
    }

    #[test]
    fn new_limits_take_nothing_away() {
        let (mut turns, _) = after(2, 10, "a0 a1 b1 c1");
        let limits = |places| Limits { places, waiting: 0 };

        turns.resize(limits(1));
        turns.release('a');
        assert_eq!((turns.serve_next(), turns.waiting()), (None, 2));

        turns.resize(limits(3));
        let admitted = [(); 3].map(|()| turns.serve_next());
        assert_eq!(admitted, [Some("b1"), Some("c1"), None]);

        let (mut turns, _) = after(1, 10, "a0 a1 a2");
        turns.resize(limits(1));
        assert_eq!(turns.join('b', "b1"), Joined::Refused);
    }

    proptest! {
        #![proptest_config(crate::seeded(200))]

        #[test]
        fn the_limits_hold_and_nothing_is_left_behind(
            steps in prop::collection::vec((0..4u8, 0..5u8, any::<usize>()), 0..200),
        ) {
            let mut turns = Turns::new(Limits { places: 3, waiting: 6 });
            let (mut holders, mut waiters) = (Vec::new(), BTreeMap::new());

            for (id, (action, key, pick)) in steps.into_iter().enumerate() {
                match action {
                    0 if !holders.is_empty() => {
                        turns.release(holders.swap_remove(pick % holders.len()));
                    }
                    1 if !waiters.is_empty() => {
                        let id = *waiters.keys().nth(pick % waiters.len()).unwrap();
                        let (key, ticket) = waiters.remove(&id).unwrap();
                        prop_assert_eq!(turns.leave(key, ticket), Some(id));
                    }
                    _ if turns.take_free_place(key) => holders.push(key),
                    _ => match turns.join(key, id) {
                        Joined::Waiting(ticket) => drop(waiters.insert(id, (key, ticket))),
                        Joined::Displacing(ticket, other) => {
                            waiters.insert(id, (key, ticket));
                            prop_assert!(waiters.remove(&other).is_some());
                        }
                        Joined::Refused => prop_assert_eq!(waiters.len(), 6),
                    },
                }
                while let Some(id) = turns.serve_next() {
                    holders.push(waiters.remove(&id).unwrap().0);
                }

                prop_assert_eq!(turns.in_flight(), holders.len());
                prop_assert_eq!(turns.waiting(), waiters.len());
                prop_assert!(holders.len() <= 3 && waiters.len() <= 6);
                prop_assert!(waiters.is_empty() || holders.len() == 3);
            }

            for (key, ticket) in waiters.into_values() {
                turns.leave(key, ticket);
            }
            for key in holders {
                turns.release(key);
            }
            prop_assert!(turns.lanes.is_empty());
            prop_assert!(turns.next.is_empty() && turns.longest.is_empty());
        }
    }
}
