//! One node's own calls in a sliding period.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::message::tenant::TenantId;
use crate::runtime::clock::Clock;

pub(super) const SLOTS: u64 = 50;

/// A quota's period, and for one that is per tenant, the tenant. Callers without one share an id.
pub(super) type Account = (Duration, Option<TenantId>);

pub(super) type Windows = moka::sync::Cache<Account, Arc<Mutex<Window>>>;

/// This node's calls against one quota. Times are milliseconds of [`now`].
#[derive(Default)]
pub(super) struct Window {
    /// When a slot stops counting, and its calls. Oldest first.
    slots: VecDeque<(u64, u64)>,
    /// Calls that Redis has not heard of.
    pub unreported: u64,
    /// Redis last said that the fleet's quota is used up until this time.
    pub spent_until: u64,
    /// When the fleet's count must next be protected from eviction.
    pub protect_at: u64,
}

/// Monotonic milliseconds, so that setting the clock neither renews a quota nor prolongs a wait.
pub(super) fn now(clock: &Clock) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let start = *START;
    clock.instant().duration_since(start).as_millis() as u64
}

pub(super) fn slot_millis(period: Duration) -> u64 {
    (period.as_millis() as u64).div_ceil(SLOTS).max(1)
}

impl Window {
    /// The calls that still count.
    pub fn used(&mut self, now: u64) -> u64 {
        self.slots.retain(|(ends, _)| *ends > now);
        self.slots.iter().map(|(_, calls)| calls).sum()
    }

    /// The milliseconds until another call fits within `most`.
    pub fn wait(&mut self, now: u64, most: u64) -> u64 {
        let is_full = self.used(now) >= most;
        self.slots.front().filter(|_| is_full).map_or(0, |(ends, _)| ends - now)
    }

    /// Counts one call.
    pub fn add(&mut self, now: u64, period: Duration) {
        let length = slot_millis(period);
        let ends = (now / length + SLOTS + 1) * length;
        match self.slots.back_mut() {
            Some((last, calls)) if *last >= ends => *calls += 1,
            _ => self.slots.push_back((ends, 1)),
        }
    }
}
