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

impl Effect {
    /// The effect of a change that is, or is not, `proved` to widen nothing.
    pub fn wider_unless(proved: bool) -> Self {
        if proved { Self::NoWider } else { Self::Wider }
    }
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

    /// A switch that allows something.
    pub fn wider_if_on(&mut self, key: &str, old: bool, new: bool) {
        self.switch(key, old, new, Effect::wider_unless(!new));
    }

    /// A switch that protects something.
    pub fn wider_if_off(&mut self, key: &str, old: bool, new: bool) {
        self.switch(key, old, new, Effect::wider_unless(new));
    }

    fn switch(&mut self, key: &str, old: bool, new: bool, effect: Effect) {
        if old != new {
            let state = if new { "on" } else { "off" };
            self.push(effect, format!("`{key}` is switched {state}"));
        }
    }

    /// A list whose order means nothing, and of which any other change may widen access.
    pub fn must_keep_members<T: PartialEq>(&mut self, key: &str, old: &[T], new: &[T]) {
        if !is_subset(old, new) || !is_subset(new, old) {
            self.must_stay(key, old, new);
        }
    }

    /// The effect of all the changes together.
    pub fn effect(&self) -> Effect {
        let effects = self.0.iter().map(|(effect, _)| *effect);
        effects.max().unwrap_or(Effect::NoWider)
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
