//! Coalescing parts on one node: each id is fetched once, by the first search that misses it.
//!
//! A search first starts the fetch of the ids that it has claimed, and only then waits for the
//! others. No fetch waits for another on its node, so two searches cannot wait for each other.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::Call;
use crate::message::outcome::Stored;
use crate::policy::key::Key;
use crate::store::cached_entry::CachedEntry;
use crate::store::purge::Count;

/// What a fetch leaves for those who wait for one id.
#[derive(Clone)]
pub(crate) enum PartResult {
    /// It was in L1 or L2 after all, and no purge up to this count had ended it.
    Found(Arc<CachedEntry>, Count),
    Fetched(Arc<CachedEntry>, Stored, Arc<Call>),
    /// The call gave no part for it.
    Lacking(Arc<Call>),
    /// The fetch gave up, or panicked.
    Abandoned,
}

pub(crate) type PartFlight = Arc<SetOnce<PartResult>>;

#[derive(Clone, Default)]
pub(super) struct PartFlights(Arc<Mutex<HashMap<Key, PartFlight>>>);

/// The duty to fetch one part. Dropping it frees the waiters.
pub(super) struct PartGuard {
    flight: PartFlight,
    /// `None` if no other search can join it.
    listed: Option<(PartFlights, Key)>,
}

impl PartFlights {
    /// The flight of each key, with its guard if it is new. All are taken in one step, so that two
    /// searches for the same ids do not share them out between two calls.
    pub fn lead_or_join(
        &self,
        keys: impl Iterator<Item = Key>,
    ) -> Vec<(PartFlight, Option<PartGuard>)> {
        let mut flights = self.0.lock();
        let take = |key| match flights.get(&key) {
            Some(under_way) => (Arc::clone(under_way), None),
            None => {
                let flight = PartFlight::default();
                flights.insert(key, Arc::clone(&flight));
                (Arc::clone(&flight), Some(PartGuard { flight, listed: Some((self.clone(), key)) }))
            }
        };
        keys.map(take).collect()
    }
}

impl PartGuard {
    pub fn alone() -> (PartFlight, Option<Self>) {
        let flight = PartFlight::default();
        (Arc::clone(&flight), Some(Self { flight, listed: None }))
    }

    /// Ends the flight before it wakes the waiters, so that one which tries again starts a new one.
    pub fn finish(mut self, result: PartResult) {
        self.end(result);
    }

    fn end(&mut self, result: PartResult) {
        if let Some((flights, key)) = self.listed.take() {
            flights.0.lock().remove(&key);
        }
        _ = self.flight.set(result);
    }
}

impl Drop for PartGuard {
    fn drop(&mut self) {
        self.end(PartResult::Abandoned);
    }
}
