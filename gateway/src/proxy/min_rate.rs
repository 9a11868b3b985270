//! The least pace of a client, so that dripping a body holds a supplier's place for a bounded time.

use std::io;
use std::time::{Duration, Instant};

use minibar_config::Limits;

#[derive(Clone, Copy)]
pub struct MinTransferRate {
    /// How much longer the client may keep the gateway waiting.
    credit: Duration,
    bytes_a_second: f64,
}

impl MinTransferRate {
    pub fn new(limits: &Limits) -> Self {
        Self { credit: limits.client_timeout, bytes_a_second: *limits.min_rate as f64 }
    }

    /// Notes that moving `bytes` has taken from `began` until now.
    pub(super) fn record(&mut self, began: Instant, bytes: usize) -> io::Result<()> {
        let earned = Duration::from_secs_f64(bytes as f64 / self.bytes_a_second);
        self.credit =
            (self.credit + earned).checked_sub(began.elapsed()).ok_or(io::ErrorKind::TimedOut)?;
        Ok(())
    }
}
