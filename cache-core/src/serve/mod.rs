//! Answering a request: from L1 at once, or by leading or joining a fetch.

mod callers;
mod checks;
mod miss;
mod present;
mod search;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

pub(crate) use self::callers::{Caller, RecentCallers};
pub(crate) use self::checks::{Check, Checked, Checks};
pub use self::miss::Pending;
pub use self::present::StoredReply;
pub use self::search::PartCount;
use crate::fetch::{FetchContext, Purpose};
use crate::fleet::hot::Hot;
use crate::fleet::tenants::TenantStats;
use crate::message::origin::{OriginError, OriginResponse};
use crate::message::outcome::{Bypass, Outcome, Tier};
use crate::message::request::{Request, RequestRef};
use crate::policy::key::{Identity, Key};
use crate::policy::rfc::{self, Directives, Usability};

/// One cached route, as requests and background jobs use it.
pub(crate) struct Route {
    pub context: Arc<FetchContext>,
    pub hot: Arc<Hot>,
    pub tenants: TenantStats,
    /// `None` without `refresh_ahead`.
    pub callers: Option<RecentCallers>,
    pub checks: Checks,
}

/// The answer to a request, and how it came about.
pub struct Served {
    /// The request's key.
    pub key: Key,
    /// What `Cache-Status`, the log and the metrics are to say.
    pub outcome: Outcome,
    /// The reply, or why there is none.
    pub reply: Result<Reply, OriginError>,
    /// What the reply's fetch took, if this request was spared it.
    pub saved: Option<Duration>,
}

/// A reply for one caller.
pub enum Reply {
    /// An entry, just as every caller of one coding gets it.
    Stored(StoredReply),
    /// Made for this caller.
    Whole(StatusCode, HeaderMap, Bytes),
    /// Still arriving, in the origin's coding.
    Streamed(OriginResponse),
}

/// What a look in memory found.
pub enum Lookup {
    /// L1 had a fresh entry.
    Hit(Served),
    /// It had none, or the request is a search that is cached in parts.
    /// [`Pending::resolve`] goes on from there.
    Miss(Pending),
}

impl Route {
    /// Counts the request, and answers it if L1 can.
    pub async fn look(
        self: &Arc<Self>,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
    ) -> Result<Lookup, Bypass> {
        let (context, store) = (&*self.context, self.context.store());
        let search = match context.policy.settings.split {
            Some(_) => Box::pin(self.search(request)).await?,
            None => None,
        };
        let identity = match &search {
            Some(search) => search.identity.clone(),
            None => context.policy.identify(request).await?,
        };
        let (key, asked) =
            (identity.key, Directives::of_request(&context.policy.settings, request.headers));
        if store.purges.is_superseded() {
            return Err(Bypass::Superseded);
        } else if asked.no_store && !asked.only_if_cached {
            return Err(Bypass::NoStore);
        } else if search.is_some() {
            return Ok(Lookup::Miss(Pending::new(self, identity, search, asked, Purpose::Answer)));
        }
        let now = store.clock.now();
        let held = store.l1.touch(&key, request.headers);
        let lifetime = held.as_ref().and_then(|entry| context.tiers.lifetime(entry));
        let lifetime =
            lifetime.filter(|lifetime| lifetime.usability(now, &asked) == Usability::Usable);

        let locate = || context.policy.keys.locate(request.target);
        let may_be_hot = self.hot.count(&key, lifetime.is_none(), &context.policy.name, locate);
        if let Some(callers) = &self.callers
            && (may_be_hot
                || held.as_ref().is_some_and(|held| !held.has_caller() && self.hot.contains(&key)))
        {
            callers.remember(&identity, held.as_deref(), forwarded());
        }
        if held.is_none()
            && rfc::is_conditional(request.headers)
            && !asked.only_if_cached
            && context.unshared.contains_key(&key)
        {
            return Err(Bypass::Conditional);
        }
        let Some((entry, lifetime)) = held.zip(lifetime) else {
            return Ok(Lookup::Miss(Pending::new(self, identity, None, asked, Purpose::Answer)));
        };
        let outcome = Outcome::Hit { tier: Tier::L1, ttl: lifetime.ttl(now) };
        self.count_tenant(&identity, request, outcome);
        self.observe_hit((&identity, &asked), &entry, now, &forwarded);
        Ok(Lookup::Hit(self.present(key, entry, request, outcome, now, None).await))
    }

    fn count_tenant(&self, identity: &Identity, request: RequestRef<'_>, outcome: Outcome) {
        if let Some(tenant) = identity.payer(request) {
            self.tenants.count(tenant, outcome);
        }
    }
}
