//! Coalescing on one node: the first to miss takes the seat, and the rest wait on it.

use std::sync::Arc;

use tokio::sync::watch;

use crate::key::Key;
use crate::metrics;
use crate::origin::OriginError;
use crate::outcome::Outcome;
use crate::purge::Count;
use crate::resident::Resident;
use crate::rfc::Variant;
use crate::route::CachedRoute;

/// What a fetch leaves for its waiters.
#[derive(Clone)]
pub(crate) enum Landing {
    Shared { resident: Arc<Resident>, began: Count, hit: Option<Outcome> },
    Unshared,
    Failed(OriginError),
}

pub(crate) type Flight = watch::Receiver<Option<Landing>>;

/// The right to fetch a key. Dropping it, in a panic too, frees the waiters.
pub(crate) struct Seat {
    route: Arc<CachedRoute>,
    flight: (Key, Variant),
    waiters: watch::Sender<Option<Landing>>,
}

impl Seat {
    pub fn take(route: &Arc<CachedRoute>, flight: (Key, Variant)) -> Result<Self, Flight> {
        let mut flights = route.flights.lock();
        if let Some(taken) = flights.get(&flight) {
            return Err(taken.clone());
        }
        let (waiters, landed) = watch::channel(None);
        flights.insert(flight, landed);
        Ok(Self { route: Arc::clone(route), flight, waiters })
    }

    /// Frees the seat first, so that a waiter which tries again does not meet this fetch.
    pub(super) fn land(self, landing: Landing) {
        let waiters = self.waiters.clone();
        drop(self);
        waiters.send_replace(Some(landing));
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.route.flights.lock().remove(&self.flight);
    }
}

/// Counts a waiter for as long as it lives, since its client may hang up.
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
