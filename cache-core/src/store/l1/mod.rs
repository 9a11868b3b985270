//! The cache in memory: bounded by bytes, each key with a few variants side by side.

mod history;
mod hot_set;
mod map;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use minibar_config::{self as config, Admit};

pub(crate) use self::hot_set::HotSet;
pub use self::map::{Departure, PriorityMap, Valued};
use crate::policy::key::Key;
use crate::policy::rfc::Vary;
use crate::runtime::clock::{Clock, Timestamp};
use crate::runtime::metrics;
use crate::store::cached_entry::CachedEntry;
use crate::store::entry::Meta;

pub(crate) const MAX_VARIANTS: usize = 8;

/// The entries of one key, newest first. It is never empty.
struct Variants(Box<[Arc<CachedEntry>]>);

impl Valued for Variants {
    fn weight(&self) -> usize {
        self.0.iter().map(|variant| variant.weight()).sum()
    }

    fn cost(&self) -> Duration {
        self.0.first().map_or(Duration::ZERO, |newest| newest.entry.meta.cost)
    }

    fn keep_until(&self) -> Timestamp {
        let ends = self.0.iter().map(|variant| variant.entry.meta.lifetime.keep_until());
        ends.max().unwrap_or_default()
    }
}

impl Variants {
    /// Of those that suit the request, the one that varies on the most, and then the newest.
    fn find(&self, request: &HeaderMap) -> Result<Arc<CachedEntry>, Vary> {
        let rank = |one: &&Arc<CachedEntry>| (one.entry.meta.vary.0.len(), one.entry.meta.began);
        let found = self.0.iter().filter(|one| one.entry.suits(request)).max_by_key(rank);
        let widest = || self.0.iter().max_by_key(rank).map(|one| one.entry.meta.vary.clone());
        found.cloned().ok_or_else(|| widest().unwrap_or_default())
    }
}

pub(crate) struct L1 {
    map: PriorityMap<Variants>,
    settings: config::L1,
    hot: Arc<HotSet>,
    clock: Clock,
}

impl L1 {
    pub fn new(settings: &config::L1, hot: Arc<HotSet>, clock: Clock) -> Self {
        let count = |why: Departure| {
            metrics::L1_EVICTIONS.with_label_values(&[<&str>::from(why)]).inc();
        };
        let capacity = if settings.enabled { *settings.max_size } else { 0 };
        let map = PriorityMap::new(capacity, clock.now(), count);
        Self { map, settings: settings.clone(), hot, clock }
    }

    /// The variant for a client's request, which adds to the key's popularity.
    pub fn touch(&self, key: &Key, request: &HeaderMap) -> Option<Arc<CachedEntry>> {
        self.map.touch(key, |variants| variants.find(request).ok())?
    }

    /// The variant for this request, or else what the key is known to vary on.
    pub fn get(&self, key: &Key, request: &HeaderMap) -> Result<Arc<CachedEntry>, Vary> {
        self.map.peek(key, |variants| variants.find(request)).unwrap_or(Err(Vary::default()))
    }

    /// The newest first.
    pub fn variants(&self, key: &Key) -> Box<[Arc<CachedEntry>]> {
        self.map.peek(key, |variants| variants.0.clone()).unwrap_or_default()
    }

    /// How much supplier time the key saves for each byte. See [`PriorityMap::priority`].
    pub fn priority(&self, key: &Key) -> f32 {
        self.map.priority(key)
    }

    /// Stores an entry. If the same variant is held from a fetch that began later, that one stays,
    /// so a slow fetch overwrites nothing newer.
    pub fn insert(&self, key: Key, new: &Arc<CachedEntry>) {
        if !self.settings.enabled {
            return;
        } else if !self.admits(&key) {
            return self.map.change(key, |_| false, |_| None);
        }
        let (meta, now) = (&new.entry.meta, self.clock.now());
        // A reply that varies on less must not hide a fresh one that varies on more. A push does.
        let stays = |other: &Meta| match other.vary == meta.vary {
            true => other.variant != meta.variant,
            false => {
                meta.version.is_none()
                    && other.vary.includes(&meta.vary)
                    && other.lifetime.fresh_until() > now
            }
        };
        self.change(key, |old| {
            let rival = old.iter().find(|other| other.entry.meta.variant == meta.variant);
            let newest = rival.filter(|rival| rival.entry.meta.began > meta.began).unwrap_or(new);
            let others = old.iter().filter(|other| stays(&other.entry.meta));
            std::iter::once(newest).chain(others).take(MAX_VARIANTS).cloned().collect()
        });
    }

    /// Removes `dead`, or an older copy of the same variant.
    pub fn remove(&self, key: Key, dead: &CachedEntry) {
        let Meta { variant, began, .. } = dead.entry.meta;
        let stays = |other: &Meta| other.variant != variant || other.began > began;
        self.change(key, |old| old.iter().filter(|one| stays(&one.entry.meta)).cloned().collect());
    }

    /// Counts a rendition that one of the key's variants has gained.
    pub fn reweigh(&self, key: Key) {
        self.change(key, |old| old.into());
    }

    fn admits(&self, key: &Key) -> bool {
        self.settings.admit == Admit::All || self.hot.contains(key)
    }

    fn change(
        &self,
        key: Key,
        change: impl FnOnce(&[Arc<CachedEntry>]) -> Box<[Arc<CachedEntry>]>,
    ) {
        let changed = |old: Option<&Variants>| {
            Some(Variants(change(old.map_or(&[], |old| &old.0)))).filter(|new| !new.0.is_empty())
        };
        self.map.change(key, |key| self.hot.contains(key), changed);
    }

    /// Evicts some of what is due, and brings the gauges up to date.
    pub fn sweep(&self) {
        self.map.sweep(self.clock.now(), |key, unused| {
            self.admits(key) && (unused < self.settings.idle || self.hot.contains(key))
        });
        metrics::L1_BYTES.set(self.map.bytes() as i64);
        metrics::L1_ENTRIES.set(self.map.count() as i64);
    }
}
