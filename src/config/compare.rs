//! The terms in which two versions of a setting are compared, for `portcullis diff`.
//!
//! Each config struct has one comparison, which destructures it with no `..`. So a new key does not
//! compile until that comparison says what a change of it means for callers.

/// What a change does to the set of requests that get through, or to what a backend is told of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    /// Provably lets nobody do more than before.
    NoWider,
    /// Lets somebody do more, or cannot be proved not to.
    Wider,
}

/// The changes to one subject, such as a route or an authenticator, each in words.
#[derive(Debug, Default)]
pub struct Changes(Vec<(Effect, String)>);

impl Changes {
    pub fn push(&mut self, effect: Effect, text: impl Into<String>) {
        self.0.push((effect, text.into()));
    }

    /// A key of which any change may widen access.
    pub fn must_stay<T: PartialEq + ?Sized>(&mut self, key: &str, old: &T, new: &T) {
        self.wider_unless(key, old, new, false);
    }

    /// A key whose change widens access, unless it is `proved` not to.
    pub fn wider_unless<T: PartialEq + ?Sized>(
        &mut self,
        key: &str,
        old: &T,
        new: &T,
        proved: bool,
    ) {
        if old == new {
            return;
        }
        if proved {
            self.push(Effect::NoWider, format!("`{key}` changes"));
        } else {
            self.push(Effect::Wider, format!("`{key}` is loosened or replaced"));
        }
    }

    /// A key that has no bearing on who gets through, or on what a backend believes of them.
    pub fn harmless<T: PartialEq + ?Sized>(&mut self, key: &str, old: &T, new: &T) {
        self.wider_unless(key, old, new, true);
    }
}

impl IntoIterator for Changes {
    type Item = (Effect, String);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// Whether every member of `part` is in `whole`.
pub fn is_subset<T: PartialEq>(part: &[T], whole: &[T]) -> bool {
    part.iter().all(|member| whole.contains(member))
}
