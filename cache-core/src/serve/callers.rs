//! Recent requests for hot keys, which refresh-ahead sends again. They never leave memory.

use std::sync::Arc;

use minibar_config::HotKeys;

use crate::fleet::hot::NAMED_WINDOWS;
use crate::message::request::Request;
use crate::policy::key::{Identity, Key};
use crate::policy::rfc::Variant;
use crate::store::cached_entry::CachedEntry;
use crate::store::l1::MAX_VARIANTS;

const MAX_BYTES: u64 = 16 << 20;
/// What the client's read buffer, which a request's headers keep alive, adds to it.
const REQUEST_OVERHEAD: usize = 8 << 10;

/// For each key, the latest caller of each variant.
pub(crate) struct RecentCallers(moka::sync::Cache<Key, Vec<Arc<Caller>>>);

pub(crate) struct Caller {
    variant: Variant,
    pub identity: Identity,
    /// As the origin is to see it.
    pub request: Request,
}

impl RecentCallers {
    pub fn new(settings: &HotKeys) -> Self {
        let weight = |_: &Key, callers: &Vec<Arc<Caller>>| {
            let sizes = callers.iter().map(|caller| caller.request.body.len() + REQUEST_OVERHEAD);
            sizes.sum::<usize>().try_into().unwrap_or(u32::MAX)
        };
        let life = settings.window * if settings.always.is_empty() { 1 } else { NAMED_WINDOWS };
        Self(
            moka::sync::Cache::builder()
                .max_capacity(MAX_BYTES)
                .weigher(weight)
                .time_to_live(life)
                .build(),
        )
    }

    pub fn of(&self, key: &Key) -> Option<Vec<Arc<Caller>>> {
        self.0.get(key)
    }

    /// `held` is the entry that L1 has for this caller.
    pub fn remember(&self, identity: &Identity, held: Option<&CachedEntry>, request: Request) {
        let variant = held.map(|held| held.entry.meta.variant).unwrap_or_default();
        held.inspect(|held| held.set_has_caller(true));
        let mut callers = self.of(&identity.key).unwrap_or_default();
        // A caller who missed has no known variant, and is replaced by any later one.
        callers.retain(|caller| caller.variant != variant && caller.variant != Variant::default());
        callers.insert(0, Arc::new(Caller { variant, identity: identity.clone(), request }));
        callers.truncate(MAX_VARIANTS);
        self.0.insert(identity.key, callers);
    }
}
