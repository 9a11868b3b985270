//! A supplier's quota, held over the whole fleet. Without Redis each node keeps to its share.
//!
//! A period slides in slots, and a call counts until its slot has wholly left the period, so no
//! period ever holds more calls than the limit, wherever the supplier starts counting.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use minibar_config as config;
use parking_lot::Mutex;

use crate::Cache;
use crate::origin::OriginError;
use crate::redis::{Lane, Script};

const SLOTS: u64 = 50;

static TAKE: Script = Script::new(include_str!("quota.lua"));

pub struct Quota {
    cache: Arc<Cache>,
    upstream: String,
    /// This node's own calls, for when Redis cannot be asked.
    windows: Mutex<Vec<Window>>,
    limits: Vec<config::Quota>,
}

#[derive(Clone, Default)]
struct Window {
    /// The millisecond at which a slot stops counting, and its calls. Oldest first.
    slots: VecDeque<(u64, u64)>,
}

fn slot_millis(limit: &config::Quota) -> u64 {
    (limit.per.as_millis() as u64).div_ceil(SLOTS).max(1)
}

impl Window {
    fn wait(&mut self, now: u64, most: u64) -> u64 {
        self.slots.retain(|(ends, _)| *ends > now);
        let full = self.slots.iter().map(|(_, calls)| calls).sum::<u64>() >= most;
        self.slots.front().filter(|_| full).map_or(0, |(ends, _)| ends - now)
    }

    fn add(&mut self, now: u64, length: u64) {
        let ends = (now / length + SLOTS + 1) * length;
        match self.slots.back_mut() {
            Some((last, calls)) if *last >= ends => *calls += 1,
            _ => self.slots.push_back((ends, 1)),
        }
    }
}

impl Quota {
    pub fn new(cache: &Arc<Cache>, upstream: &str, limits: &[config::Quota]) -> Self {
        let windows = Mutex::new(vec![Window::default(); limits.len()]);
        Self {
            cache: Arc::clone(cache),
            upstream: upstream.to_owned(),
            windows,
            limits: limits.to_vec(),
        }
    }

    /// Takes one call.
    pub async fn take(&self) -> Result<(), OriginError> {
        if self.limits.is_empty() {
            return Ok(());
        }
        let (agreed, nodes) = (self.ask_fleet().await, self.cache.purges.fleet_size() as u64);
        let (now, mut windows) = (self.cache.clock.now().as_micros() / 1000, self.windows.lock());
        let own = windows
            .iter_mut()
            .zip(&self.limits)
            .map(|(window, limit)| window.wait(now, (limit.requests / nodes).max(1)));
        match agreed.or(own.max()) {
            None | Some(0) => {
                windows
                    .iter_mut()
                    .zip(&self.limits)
                    .for_each(|(window, limit)| window.add(now, slot_millis(limit)));
                Ok(())
            }
            Some(wait) => {
                Err(OriginError::QuotaExceeded { retry_after: Duration::from_millis(wait) })
            }
        }
    }

    async fn ask_fleet(&self) -> Option<u64> {
        let redis = self.cache.redis.as_ref()?;
        let name = |limit: &config::Quota| {
            format!("{}:quota:{{{}}}:{}", redis.prefix(), self.upstream, limit.per.as_millis())
        };
        let names: Vec<_> = self.limits.iter().map(name).collect();
        let limits: Vec<_> =
            self.limits.iter().map(|limit| (limit.requests, slot_millis(limit))).collect();
        let command =
            TAKE.on(&names.iter().map(String::as_str).collect::<Vec<_>>()).arg(SLOTS).arg(limits);
        redis.run(Lane::Lookup, command).await.ok()
    }
}
