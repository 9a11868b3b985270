//! What L1 holds under one key.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::Valued;
use crate::policy::rfc::Vary;
use crate::runtime::clock::Timestamp;
use crate::store::cached_entry::CachedEntry;
use crate::store::packed::Packed;

#[derive(Clone)]
pub(super) enum Variants {
    /// The key's only entry.
    Packed(Arc<Packed>),
    /// The newest first. It is never empty.
    Unpacked(Box<[Arc<CachedEntry>]>),
}

impl Valued for Variants {
    fn weight(&self) -> usize {
        match self {
            Self::Packed(only) => only.weight(),
            Self::Unpacked(all) => all.iter().map(|variant| variant.weight()).sum(),
        }
    }

    fn cost(&self) -> Duration {
        match self {
            Self::Packed(only) => only.cost(),
            Self::Unpacked(all) => {
                all.first().map_or(Duration::ZERO, |newest| newest.entry.meta.cost)
            }
        }
    }

    fn keep_until(&self) -> Timestamp {
        match self {
            Self::Packed(only) => only.keep_until,
            Self::Unpacked(all) => {
                all.iter().map(|one| one.entry.meta.lifetime.keep_until()).max().unwrap_or_default()
            }
        }
    }
}

impl Variants {
    /// In the smaller form if they can be. `None` if there are none.
    pub fn of(entries: Box<[Arc<CachedEntry>]>) -> Option<Self> {
        match &*entries {
            [] => None,
            [only] => Some(Packed::of(only).map_or(Self::Unpacked(entries), Self::Packed)),
            _ => Some(Self::Unpacked(entries)),
        }
    }

    /// The newest first.
    pub fn entries(&self) -> Box<[Arc<CachedEntry>]> {
        match self {
            Self::Packed(only) => only.unpack().into_iter().collect(),
            Self::Unpacked(all) => all.clone(),
        }
    }

    /// The entry for a request, or else what the key is known to vary on.
    pub fn find(&self, request: &HeaderMap) -> Result<Arc<CachedEntry>, Vary> {
        match self {
            Self::Packed(only) => choose(only.unpack().as_slice(), request),
            Self::Unpacked(all) => choose(all, request),
        }
    }
}

/// Of those that suit the request, the one that varies on the most, and then the newest.
fn choose(all: &[Arc<CachedEntry>], request: &HeaderMap) -> Result<Arc<CachedEntry>, Vary> {
    let rank = |one: &&Arc<CachedEntry>| (one.entry.meta.vary.0.len(), one.entry.meta.began);
    let found = all.iter().filter(|one| one.entry.suits(request)).max_by_key(rank);
    let widest = || all.iter().max_by_key(rank).map(|one| one.entry.meta.vary.clone());
    found.cloned().ok_or_else(|| widest().unwrap_or_default())
}
