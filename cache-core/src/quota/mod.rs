//! A supplier's quota, held over the whole fleet. Without Redis each node keeps to its share.
//!
//! A period slides in slots, and a call counts until its slot has wholly left the period, so no
//! period ever holds more calls than the limit, wherever the supplier starts counting.

mod pause;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use minibar_config as config;
use parking_lot::Mutex;

pub use self::pause::Pauses;
use crate::key::{Tenant, TenantId};
use crate::origin::{OriginError, Urgency};
use crate::redis::{Lane, Script};
use crate::{Cache, metrics};

const SLOTS: u64 = 50;

/// Windows that a node keeps for itself, counting each tenant's.
const MAX_WINDOWS: u64 = 100_000;

static TAKE: Script = Script::new(include_str!("take.lua"));

pub struct Quota {
    cache: Arc<Cache>,
    upstream: String,
    limits: Vec<config::Quota>,
    /// This node's own calls, for when Redis cannot be asked. Locked for a whole decision.
    windows: Mutex<moka::sync::Cache<Account, Arc<Mutex<Window>>>>,
}

/// A quota's period, and for one that is per tenant, the tenant. Callers without one share an id.
type Account = (Duration, Option<TenantId>);

/// One quota, as it applies to one call.
struct Allowance {
    account: Account,
    requests: u64,
    /// The part of `requests` that this call may reach.
    usable: u64,
}

#[derive(Default)]
struct Window {
    /// The millisecond at which a slot stops counting, and its calls. Oldest first.
    slots: VecDeque<(u64, u64)>,
}

impl Allowance {
    fn slot_millis(&self) -> u64 {
        (self.account.0.as_millis() as u64).div_ceil(SLOTS).max(1)
    }
}

impl Window {
    /// The milliseconds until another call fits, and the calls so far.
    fn wait(&mut self, now: u64, most: u64) -> (u64, u64) {
        self.slots.retain(|(ends, _)| *ends > now);
        let used = self.slots.iter().map(|(_, calls)| calls).sum();
        (self.slots.front().filter(|_| used >= most).map_or(0, |(ends, _)| ends - now), used)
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
        let windows = moka::sync::Cache::builder()
            .max_capacity(MAX_WINDOWS)
            .eviction_policy(moka::policy::EvictionPolicy::lru());
        let (cache, windows) = (Arc::clone(cache), Mutex::new(windows.build()));
        Self { cache, upstream: upstream.to_owned(), limits: limits.to_vec(), windows }
    }

    /// The same upstream under new limits. What it has used of a period still counts.
    pub fn with_limits(&self, limits: &[config::Quota]) -> Self {
        let windows = Mutex::new(self.windows.lock().clone());
        Self { windows, ..Self::new(&self.cache, &self.upstream, limits) }
    }

    pub fn has_limits(&self) -> bool {
        !self.limits.is_empty()
    }

    /// Takes one call. One that nobody waits for leaves a fifth of each quota to those who do.
    pub async fn take(&self, tenant: Option<&Tenant>, urgency: Urgency) -> Result<(), OriginError> {
        let allowance = |limit: &config::Quota| Allowance {
            account: (
                limit.per,
                limit.per_tenant.then(|| tenant.map(Tenant::id).unwrap_or_default()),
            ),
            requests: limit.requests,
            usable: match urgency {
                Urgency::Live => limit.requests,
                Urgency::Spare => limit.requests - limit.requests.div_ceil(5),
            },
        };
        let allowances: Vec<_> = self.limits.iter().map(allowance).collect();
        let wait = match allowances.iter().find(|allowance| allowance.usable == 0) {
            Some(none_to_spare) => none_to_spare.account.0,
            None if allowances.is_empty() => Duration::ZERO,
            None => self.decide(&allowances, self.ask_fleet(&allowances).await),
        };
        if wait.is_zero() { Ok(()) } else { Err(OriginError::QuotaExceeded { retry_after: wait }) }
    }

    /// Goes by the fleet's answer if there is one, and counts the call here in any case.
    fn decide(&self, allowances: &[Allowance], agreed: Option<(u64, Vec<u64>)>) -> Duration {
        let (now, nodes) =
            (self.cache.clock.now().as_micros() / 1000, self.cache.purges.fleet_size());
        let all = self.windows.lock();
        let own = allowances.iter().map(|one| (one, all.get_with(one.account, Arc::default)));
        let own: Vec<_> = own.collect();
        let (waits, uses): (Vec<_>, Vec<_>) = (own.iter())
            .map(|(one, window)| window.lock().wait(now, (one.usable / nodes as u64).max(1)))
            .map(|(wait, used)| (wait, used * nodes as u64))
            .unzip();
        let (wait, uses) = agreed.unwrap_or((waits.into_iter().max().unwrap_or(0), uses));
        for ((one, window), used) in own.iter().zip(uses) {
            if wait == 0 {
                window.lock().add(now, one.slot_millis());
            }
            if let (period, None) = one.account {
                let period = humantime::format_duration(period).to_string();
                let share = used.saturating_add((wait == 0).into()) as f64 / one.requests as f64;
                metrics::QUOTA_USED.with_label_values(&[&self.upstream, &period]).set(share);
            }
        }
        Duration::from_millis(wait)
    }

    async fn ask_fleet(&self, allowances: &[Allowance]) -> Option<(u64, Vec<u64>)> {
        let redis = self.cache.redis.as_ref()?;
        let name = |&Allowance { account: (period, tenant), .. }| {
            let tenant = tenant.map(|tenant| format!(":{tenant}")).unwrap_or_default();
            format!("{}:quota:{{{}}}:{}{tenant}", redis.prefix(), self.upstream, period.as_millis())
        };
        let names: Vec<_> = allowances.iter().map(name).collect();
        let limits: Vec<_> = allowances.iter().map(|one| (one.usable, one.slot_millis())).collect();
        let command =
            TAKE.on(&names.iter().map(String::as_str).collect::<Vec<_>>()).arg(SLOTS).arg(limits);
        redis.run(Lane::Lookup, command).await.ok()
    }
}
