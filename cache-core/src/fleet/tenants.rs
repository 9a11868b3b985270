//! Counts by tenant. Callers choose their tenants, so these stay out of the metrics' labels.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use crate::message::outcome::Outcome;
use crate::message::tenant::Tenant;

/// Tenants beyond this many are counted together, as `*`.
const MAX_TENANTS: usize = 1000;

/// Hits and misses by tenant. Clones count together.
#[derive(Clone, Default)]
pub struct TenantStats(Arc<Mutex<BTreeMap<Arc<str>, Counts>>>);

/// One tenant's requests on this node.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    /// Answered from the cache, stale answers included.
    pub hits: u64,
    /// Needed their own call to the origin.
    pub misses: u64,
    /// Answered by another request's call.
    pub coalesced: u64,
}

impl TenantStats {
    pub(crate) fn count(&self, tenant: &Tenant, outcome: Outcome) {
        let mut all = self.0.lock();
        let fits = all.len() < MAX_TENANTS || all.contains_key(tenant.label());
        let counts =
            all.entry(if fits { Arc::clone(tenant.label()) } else { "*".into() }).or_default();
        match outcome {
            Outcome::Hit { .. } | Outcome::Rescued { .. } => counts.hits += 1,
            Outcome::Collapsed { .. } => counts.coalesced += 1,
            _ => counts.misses += 1,
        }
    }

    /// The counts so far, by each tenant's label.
    pub fn snapshot(&self) -> BTreeMap<Arc<str>, Counts> {
        self.0.lock().clone()
    }
}
