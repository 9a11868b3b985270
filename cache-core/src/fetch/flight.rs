//! Coalescing on one node: the first request to miss leads a flight, and the others wait for it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::message::origin::OriginError;
use crate::message::outcome::Outcome;
use crate::policy::key::Key;
use crate::policy::rfc::Variant;
use crate::runtime::metrics;
use crate::store::cached_entry::CachedEntry;
use crate::store::purge::Count;

/// What a fetch leaves for its waiters.
#[derive(Clone)]
pub(crate) enum FlightResult {
    Shared {
        entry: Arc<CachedEntry>,
        /// The purges that had been applied when the entry was last known to be good.
        began: Count,
        /// Set if the entry came from the cache, and not from this fetch's call.
        hit: Option<Outcome>,
    },
    /// The reply was for the leader alone.
    Unshared,
    Failed(OriginError),
}

/// A waiter's end of a flight. It closes without a result if the leader gives the flight up.
pub(crate) type Flight = watch::Receiver<Option<FlightResult>>;

/// A route's flights under way.
#[derive(Clone, Default)]
pub(crate) struct Flights(Arc<Mutex<HashMap<(Key, Variant), Flight>>>);

/// The right to fetch a key. Dropping it, in a panic too, frees the waiters.
pub(crate) struct FlightGuard {
    flights: Flights,
    id: (Key, Variant),
    waiters: watch::Sender<Option<FlightResult>>,
}

impl Flights {
    /// Starts a flight, or returns the one that is under way.
    pub fn lead(&self, key: Key, variant: Variant) -> Result<FlightGuard, Flight> {
        let (id, mut flights) = ((key, variant), self.0.lock());
        if let Some(under_way) = flights.get(&id) {
            return Err(under_way.clone());
        }
        let (waiters, flight) = watch::channel(None);
        flights.insert(id, flight);
        Ok(FlightGuard { flights: self.clone(), id, waiters })
    }
}

impl FlightGuard {
    /// Ends the flight before it wakes the waiters, so that one which tries again starts a new one.
    pub(super) fn finish(self, result: FlightResult) {
        let waiters = self.waiters.clone();
        drop(self);
        waiters.send_replace(Some(result));
    }
}

impl Drop for FlightGuard {
    fn drop(&mut self) {
        self.flights.0.lock().remove(&self.id);
    }
}

/// Counts a waiter in the metrics until it is dropped, which also happens if its client hangs up.
pub(crate) struct Waiting;

impl Waiting {
    pub fn begin() -> Self {
        metrics::WAITING.inc();
        Self
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        metrics::WAITING.dec();
    }
}
