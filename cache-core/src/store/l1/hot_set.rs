//! The keys that are hot now. Hot-key detection writes the set, and L1 reads it.

use arc_swap::ArcSwap;
use foldhash::HashSet;

use crate::policy::key::Key;

#[derive(Default)]
pub(crate) struct HotSet(ArcSwap<HashSet<Key>>);

impl HotSet {
    pub fn contains(&self, key: &Key) -> bool {
        self.0.load().contains(key)
    }

    /// Copies the set, so it is for the few keys that cannot wait for the next [`Self::replace`].
    pub fn insert(&self, key: Key) {
        self.0.rcu(|keys| keys.iter().copied().chain([key]).collect::<HashSet<_>>());
    }

    pub fn replace(&self, keys: HashSet<Key>) {
        self.0.store(keys.into());
    }
}
