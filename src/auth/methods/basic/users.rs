//! The users of one file, and the work that a password costs.
//!
//! A refusal costs the same whoever is named: one hash of each cost that the file has. A user's own
//! hash is one of them, and the rest are decoys, whose verdicts count for nothing.

use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;

use super::htpasswd::Entry;
use crate::auth::slow_hash::SlowHash;

pub struct Users {
    hashes: HashMap<String, SlowHash>,
    /// One hash of each cost.
    decoys: Vec<SlowHash>,
    /// The cost of every hash that has been computed.
    #[cfg(test)]
    pub computed: parking_lot::Mutex<Vec<String>>,
}

impl Users {
    pub fn new(entries: Vec<Entry>) -> Self {
        let mut by_cost = BTreeMap::new();
        for entry in &entries {
            by_cost.entry(entry.hash.cost()).or_insert(&entry.hash);
        }
        let decoys = by_cost.into_values().cloned().collect();

        let hashes = entries.into_iter().map(|entry| (entry.user, entry.hash));
        Self {
            hashes: hashes.collect(),
            decoys,
            #[cfg(test)]
            computed: Default::default(),
        }
    }

    pub fn hash_of(&self, user: &str) -> Option<&SlowHash> {
        self.hashes.get(user)
    }

    /// Whether this is the user's password. It blocks for as long as the hashes take.
    pub fn verify(&self, user: &str, password: &str) -> bool {
        let own = self.hash_of(user);
        if own.is_some_and(|own| self.compute(own, password)) {
            return true;
        }

        let paid = own.map(SlowHash::cost);
        for decoy in &self.decoys {
            if paid != Some(decoy.cost()) {
                black_box(self.compute(decoy, password));
            }
        }
        false
    }

    fn compute(&self, hash: &SlowHash, password: &str) -> bool {
        #[cfg(test)]
        self.computed.lock().push(hash.cost().into());
        hash.verify(password.as_bytes())
    }
}
