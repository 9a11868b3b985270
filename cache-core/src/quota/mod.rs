//! A supplier's quota, held over the whole fleet. Without Redis each node keeps to its share.
//!
//! A period slides in slots, and a call counts until its slot has wholly left the period, so no
//! period ever holds more calls than the limit, wherever the supplier starts counting.

mod pause;

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use minibar_config as config;
use parking_lot::Mutex;

pub use self::pause::{Pause, Pauses};
use crate::key::{Tenant, TenantId};
use crate::origin::{OriginError, Urgency};
use crate::redis::{Script, TrafficClass};
use crate::{Cache, metrics};

const SLOTS: u64 = 50;

/// Windows that a node keeps for itself, counting each tenant's.
const MAX_WINDOWS: u64 = 100_000;

/// The longest period that warming waits out, and so leaves a part of to clients.
pub(crate) const WARMING_PATIENCE: Duration = Duration::from_secs(30);

/// This process, in the counts that Redis keeps.
static REPORTER: LazyLock<String> = LazyLock::new(|| format!("node{:x}", fastrand::u64(..)));

static TAKE: Script = Script::new(include_str!("take.lua"));

pub struct Quota {
    cache: Arc<Cache>,
    upstream: String,
    limits: Vec<config::Quota>,
    /// This node's own calls, for when Redis cannot be asked or has forgotten.
    windows: moka::sync::Cache<Account, Arc<Mutex<Window>>>,
}

/// A quota's period, and for one that is per tenant, the tenant. Callers without one share an id.
type Account = (Duration, Option<TenantId>);

/// One quota, as it applies to one call.
struct Allowance {
    account: Account,
    requests: u64,
    /// The part of `requests` that this call may reach.
    usable: u64,
    window: Arc<Mutex<Window>>,
}

#[derive(Default)]
struct Window {
    /// The millisecond at which a slot stops counting, and its calls. Oldest first.
    slots: VecDeque<(u64, u64)>,
    /// Calls that Redis has not heard of.
    unreported: u64,
    /// The millisecond until which the fleet has used it all, by its last answer.
    spent_until: u64,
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
        let mut limits = limits.to_vec();
        limits.sort_by_key(|limit| (limit.per, limit.per_tenant));
        let (cache, windows) = (Arc::clone(cache), windows.build());
        Self { cache, upstream: upstream.to_owned(), limits, windows }
    }

    /// The same upstream under new limits. What it has used of a period still counts.
    pub fn with_limits(&self, limits: &[config::Quota]) -> Self {
        let windows = self.windows.clone();
        Self { windows, ..Self::new(&self.cache, &self.upstream, limits) }
    }

    pub fn has_limits(&self) -> bool {
        !self.limits.is_empty()
    }

    /// Takes one call. One that no client waits for leaves a fifth of a quota to those who do.
    pub async fn take(&self, tenant: Option<&Tenant>, urgency: Urgency) -> Result<(), OriginError> {
        let allowance = |&config::Quota { requests, per, per_tenant }| {
            let account = (per, per_tenant.then(|| tenant.map(Tenant::id).unwrap_or_default()));
            let spare = requests - requests.div_ceil(5);
            let usable = match urgency {
                Urgency::Spare => spare,
                Urgency::Warming if per <= WARMING_PATIENCE => spare.max(1),
                Urgency::Live | Urgency::Warming => requests,
            };
            Allowance {
                account,
                requests,
                usable,
                window: self.windows.get_with(account, Arc::default),
            }
        };
        let allowances: Vec<_> = self.limits.iter().map(allowance).collect();
        let wait = match allowances.iter().find(|allowance| allowance.usable == 0) {
            Some(none_to_spare) => none_to_spare.account.0,
            None if allowances.is_empty() => Duration::ZERO,
            None => self.decide(&allowances, self.ask_fleet(&allowances).await),
        };
        if wait.is_zero() { Ok(()) } else { Err(OriginError::QuotaExceeded { retry_after: wait }) }
    }

    fn now(&self) -> u64 {
        self.cache.clock.now().as_micros() / 1000
    }

    /// Goes by the fleet's answer if there is one, and counts the call here in any case.
    fn decide(&self, allowances: &[Allowance], agreed: Option<(u64, Vec<u64>)>) -> Duration {
        let (now, nodes, is_alone) =
            (self.now(), self.cache.purges.fleet_size() as u64, agreed.is_none());
        // All at once, and in an order that no reload changes.
        let mut own: Vec<_> = allowances.iter().map(|one| (one, one.window.lock())).collect();
        let (waits, uses): (Vec<_>, Vec<_>) = (own.iter_mut())
            .map(|(one, window)| {
                let (wait, used) = window.wait(now, (one.usable / nodes).max(1));
                (wait.max(window.spent_until.saturating_sub(now)), used * nodes)
            })
            .unzip();
        let (wait, uses) = agreed.unwrap_or((waits.into_iter().max().unwrap_or(0), uses));
        for ((one, window), used) in own.iter_mut().zip(uses) {
            if !is_alone {
                let wait = wait.min(one.account.0.as_millis() as u64);
                window.spent_until = if used >= one.requests { now + wait } else { 0 };
            }
            if wait == 0 {
                window.add(now, one.slot_millis());
                window.unreported += u64::from(is_alone);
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
        let (redis, now) = (self.cache.redis.as_ref()?, self.now());
        let name = |&Allowance { account: (period, tenant), .. }| {
            let tenant = tenant.map(|tenant| format!(":{tenant}")).unwrap_or_default();
            format!("{}:quota:{{{}}}:{}{tenant}", redis.prefix(), self.upstream, period.as_millis())
        };
        let report = |one: &Allowance| {
            let mut window = one.window.lock();
            let (_, own) = window.wait(now, one.usable);
            (one.usable, one.slot_millis(), own, std::mem::take(&mut window.unreported).min(own))
        };
        let (names, reports): (Vec<_>, Vec<_>) =
            allowances.iter().map(|one| (name(one), report(one))).unzip();
        let command = TAKE.on(&names.iter().map(String::as_str).collect::<Vec<_>>());
        let answer =
            redis.run(TrafficClass::Lookup, command.arg((SLOTS, &*REPORTER, &reports))).await;
        if answer.is_err() {
            for (one, (.., unreported)) in allowances.iter().zip(reports) {
                one.window.lock().unreported += unreported;
            }
        }
        answer.ok()
    }
}
