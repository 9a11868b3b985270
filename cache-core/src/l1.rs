//! The cache in memory: bounded by bytes, each key with a few variants side by side.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use minibar_config as config;
use moka::notification::RemovalCause;
use moka::ops::compute::Op;
use moka::sync::Cache;

use crate::clock::Clock;
use crate::key::Key;
use crate::metrics;
use crate::resident::Resident;
use crate::rfc::Vary;

pub(crate) const MAX_VARIANTS: usize = 8;

/// The newest first. All vary on the same headers.
type Variants = Arc<[Arc<Resident>]>;

pub(crate) struct L1(Option<Cache<Key, Variants, foldhash::fast::RandomState>>);

struct UntilLastExpires(Clock);

impl moka::Expiry<Key, Variants> for UntilLastExpires {
    fn expire_after_create(&self, _: &Key, variants: &Variants, _: Instant) -> Option<Duration> {
        let last = variants.iter().map(|variant| variant.entry.meta.lifetime.keep_until()).max();
        last.map(|last| last.since(self.0.now()))
    }

    fn expire_after_update(
        &self,
        key: &Key,
        variants: &Variants,
        at: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        self.expire_after_create(key, variants, at)
    }
}

impl L1 {
    pub fn new(settings: &config::L1, clock: Clock) -> Self {
        let weight = |all: &Variants| all.iter().map(|variant| variant.weight()).sum::<usize>();
        let builder = Cache::builder()
            .max_capacity(*settings.max_size as u64)
            .weigher(move |_, variants| weight(variants).try_into().unwrap_or(u32::MAX))
            .time_to_idle(settings.idle)
            .expire_after(UntilLastExpires(clock))
            .eviction_listener(|_, _, cause| {
                let cause = match cause {
                    RemovalCause::Replaced => return,
                    RemovalCause::Expired => "expired",
                    RemovalCause::Explicit => "purged",
                    RemovalCause::Size => "size",
                };
                metrics::L1_EVICTIONS.with_label_values(&[cause]).inc();
            });
        Self(settings.enabled.then(|| builder.build_with_hasher(<_>::default())))
    }

    /// The variant for this request, or else what the key is known to vary on.
    pub fn get(&self, key: &Key, request: &HeaderMap) -> Result<Arc<Resident>, Vary> {
        let variants = self.0.as_ref().and_then(|map| map.get(key)).ok_or_else(Vary::default)?;
        let vary = &variants.first().ok_or_else(Vary::default)?.entry.meta.vary;
        let wanted = vary.variant(request);
        variants
            .iter()
            .find(|one| one.entry.meta.variant == wanted)
            .cloned()
            .ok_or_else(|| vary.clone())
    }

    /// Keeps a variant whose fetch began later, so that a slow fetch overwrites nothing newer.
    pub fn insert(&self, key: Key, new: &Arc<Resident>) {
        let meta = &new.entry.meta;
        self.change(key, |old| {
            let alike = || old.iter().filter(|other| other.entry.meta.vary == meta.vary);
            let rival = alike().find(|other| other.entry.meta.variant == meta.variant);
            let newest = rival.filter(|rival| rival.entry.meta.began > meta.began).unwrap_or(new);
            let others = alike().filter(|other| other.entry.meta.variant != meta.variant);
            std::iter::once(newest).chain(others).take(MAX_VARIANTS).cloned().collect()
        });
    }

    pub fn remove(&self, key: Key, dead: &Resident) {
        self.change(key, |old| {
            old.iter().filter(|other| !std::ptr::eq(Arc::as_ptr(other), dead)).cloned().collect()
        });
    }

    /// Counts a rendition that one of the key's variants has gained.
    pub fn reweigh(&self, key: Key) {
        self.change(key, |old| old.into());
    }

    fn change(&self, key: Key, change: impl FnOnce(&[Arc<Resident>]) -> Variants) {
        let Some(map) = &self.0 else { return };
        map.entry(key).and_compute_with(|old| {
            match change(old.as_ref().map_or(&[], |old| old.value())) {
                none if none.is_empty() => Op::Remove,
                variants => Op::Put(variants),
            }
        });
    }

    /// Evicts what is due, and brings the gauges up to date.
    pub fn tidy(&self) {
        let Some(map) = &self.0 else { return };
        map.run_pending_tasks();
        metrics::L1_BYTES.set(map.weighted_size() as i64);
        metrics::L1_ENTRIES.set(map.entry_count() as i64);
    }
}
