//! Wall-clock time for expiry, which nodes share, and monotonic time for waits, which they do not.

use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Microseconds since the Unix epoch. Arithmetic saturates, since origins choose the operands.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Timestamp(u64);

impl Timestamp {
    /// Later than any other time.
    pub const MAX: Self = Self(u64::MAX);

    /// The time this many microseconds after the Unix epoch.
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    /// The microseconds since the Unix epoch.
    pub const fn as_micros(self) -> u64 {
        self.0
    }

    /// The time from `earlier` to `self`, or zero if `earlier` is later.
    pub const fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

fn micros(duration: Duration) -> u64 {
    u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, micros))
    }
}

impl From<Timestamp> for SystemTime {
    /// Capped at the end of the year 9999, past which date formatters panic.
    fn from(time: Timestamp) -> Self {
        const LAST_SECOND: Duration = Duration::from_secs(253_402_300_799);
        UNIX_EPOCH + Duration::from_micros(time.0).min(LAST_SECOND)
    }
}

/// The system clock, which a test can move forward. Clones move together.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    ahead: Arc<AtomicU64>,
}

impl Clock {
    /// The wall-clock time.
    pub fn now(&self) -> Timestamp {
        Timestamp::from(SystemTime::now()) + Duration::from_micros(self.ahead.load(Relaxed))
    }

    /// The monotonic clock, which setting the system's time does not move.
    pub(crate) fn instant(&self) -> Instant {
        Instant::now() + Duration::from_micros(self.ahead.load(Relaxed))
    }

    /// Moves this clock and its clones forward.
    pub fn advance(&self, by: Duration) {
        self.ahead.fetch_add(micros(by), Relaxed);
    }
}
