//! A route's limit on each client's requests: a bucket that refills evenly over its period.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cache_core::key::{Tenant, TenantId};
use minibar_config::RateLimit;
use moka::policy::EvictionPolicy;

use crate::problem::Problem;

/// Beyond these, the client that has been quiet longest starts afresh.
const MAX_CLIENTS: u64 = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Who {
    Tenant(TenantId),
    Address(IpAddr),
}

#[derive(Clone)]
pub struct Limiter {
    limit: RateLimit,
    origin: Instant,
    /// When each client's bucket is full again, in nanoseconds from `origin`.
    full_at: moka::sync::Cache<Who, Arc<AtomicU64>>,
}

impl Limiter {
    pub fn new(limit: RateLimit, previous: Option<&Self>) -> Self {
        previous.filter(|old| old.limit == limit).cloned().unwrap_or_else(|| {
            let clients = moka::sync::Cache::builder().max_capacity(MAX_CLIENTS);
            let full_at = clients.eviction_policy(EvictionPolicy::lru()).build();
            Self { limit, origin: Instant::now(), full_at }
        })
    }

    pub fn admit(&self, tenant: Option<&Tenant>, address: IpAddr) -> Result<(), Problem> {
        let who = match (tenant, address) {
            (Some(tenant), _) => Who::Tenant(tenant.id()),
            // One subscriber has a whole /64.
            (None, IpAddr::V6(v6)) => Who::Address(Ipv6Addr::from(v6.to_bits() >> 64 << 64).into()),
            (None, v4) => Who::Address(v4),
        };
        let (now, period) =
            (self.origin.elapsed().as_nanos() as u64, self.limit.per.as_nanos() as u64);
        let after = |full_at: u64| full_at.max(now) + period / u64::from(self.limit.requests);
        let take = |full_at| Some(after(full_at)).filter(|next| *next <= now + period);
        let taken = self.full_at.get_with(who, Arc::default).fetch_update(Relaxed, Relaxed, take);
        taken.map(drop).map_err(|full_at| {
            let wait = Duration::from_nanos(after(full_at) - now - period);
            Problem::too_many("rate_limited", "this client has made too many requests", wait)
        })
    }
}
