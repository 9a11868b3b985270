//! A fetch: everything that happens once L1 has failed a request. It is a task of its own, so that
//! it outlives the client that started it.
//!
//! Its steps, each of which returns the next:
//!
//! 1. [`Fetch::look`] reads both tiers. It runs in the client's task, so an L2 hit starts no task.
//! 2. `await_lease` waits while another node fetches the same key.
//! 3. `call` asks the origin, and builds an entry of the reply.
//! 4. `deliver` gives that to L1, the waiters and the leader.
//! 5. `commit` writes it to Redis, and ends the lease.

mod audience;
mod call;
mod commit;
mod context;
mod deliver;
pub(crate) mod draft;
mod flight;
mod lease;
mod observe;
pub(crate) mod parts;
mod purge_on;
mod relay;
mod shadow;

use std::pin::pin;
use std::sync::Arc;

use http::HeaderMap;
use tokio::task::JoinHandle;

pub(crate) use self::audience::{Audience, Leader, LeaderExtras, LeaderReply};
use self::commit::Commit;
pub(crate) use self::context::FetchContext;
pub(crate) use self::deliver::left_out;
pub(crate) use self::flight::{Flight, FlightGuard, FlightResult, Waiting};
use self::lease::LeaseWait;
pub use self::purge_on::PurgeOn;
use self::relay::Feed;
pub use self::shadow::Shadow;
use crate::message::origin::{OriginError, Urgency};
use crate::message::outcome::{Miss, Outcome, Tier};
use crate::message::request::Request;
use crate::policy::key::Identity;
use crate::policy::rfc::{Directives, Usability, Variant, Vary};
use crate::runtime::clock::Timestamp;
use crate::runtime::metrics;
use crate::store::cached_entry::CachedEntry;
use crate::store::l2::{Lease, LeaseOutcome};
use crate::store::tiers::{Found, Sighting};

/// Why a fetch is made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A client is waiting.
    Answer,
    /// An operator wants it stored.
    Warm,
    /// A client has been given a stale entry.
    Revalidate,
    /// To replace the fresh entry whose fetch began at this time. Nothing is lost if it fails.
    Ahead(Timestamp),
    /// The same, for `verify` to compare the two.
    Check(Timestamp),
}

/// What a fetch is to get. No step changes it.
pub(crate) struct Order {
    pub identity: Identity,
    /// The request's `Cache-Control`.
    pub asked: Directives,
    pub purpose: Purpose,
    /// The variant whose lease it takes in the fleet. `None` fetches without taking a lease.
    pub lease: Option<Variant>,
}

/// What the cache has for the key, none of which will do. Only [`Fetch::look`] changes it.
pub(crate) struct Held {
    pub stale: Option<(Arc<CachedEntry>, Tier)>,
    /// Why the origin is needed.
    pub miss: Miss,
    /// What the key's stored replies vary on.
    vary: Vary,
    /// The audience has been given `stale`, within `stale_while_revalidate`.
    was_served: bool,
}

pub(crate) struct Fetch {
    context: Arc<FetchContext>,
    order: Order,
    held: Held,
    audience: Audience,
}

impl Purpose {
    fn is_ahead(self) -> bool {
        matches!(self, Self::Ahead(_) | Self::Check(_))
    }

    fn urgency(self) -> Urgency {
        match self {
            Self::Ahead(_) | Self::Check(_) => Urgency::Spare,
            Self::Warm => Urgency::Warming,
            Self::Answer | Self::Revalidate => Urgency::Live,
        }
    }

    fn count_refresh(self, route: &str, succeeded: bool) {
        let kind = match self {
            Self::Answer | Self::Warm => return,
            Self::Revalidate => "stale",
            Self::Ahead(_) => "ahead",
            Self::Check(_) => "verify",
        };
        let result = if succeeded { "done" } else { "failed" };
        metrics::REFRESHES.with_label_values(&[route, kind, result]).inc();
    }
}

impl Held {
    pub fn new(in_l1: Option<Arc<CachedEntry>>, miss: Miss) -> Self {
        let vary = in_l1.as_ref().map(|stale| stale.entry.meta.vary.clone()).unwrap_or_default();
        Self { stale: in_l1.map(|stale| (stale, Tier::L1)), miss, vary, was_served: false }
    }
}

impl Fetch {
    pub fn new(
        context: &Arc<FetchContext>,
        order: Order,
        held: Held,
        audience: Audience,
    ) -> Box<Self> {
        Box::new(Self { context: Arc::clone(context), order, held, audience })
    }

    /// Takes the steps after [`Self::look`], in a task of their own.
    pub fn spawn(self: Box<Self>, request: Request) -> JoinHandle<()> {
        let tasks = self.context.store().tasks.clone();
        tasks.spawn_job(Box::pin(self.run(request)))
    }

    async fn run(mut self: Box<Self>, request: Request) {
        let lease = match self.await_lease(&request.headers).await {
            LeaseWait::Call(lease) => lease,
            LeaseWait::Done(None) => return,
            LeaseWait::Done(Some(lease)) => return lease.release(None).await,
        };
        let steps = async {
            let mut feed = Feed::new(self.context.store().budget.share());
            let variant = self.expected_variant(&request.headers);
            let mut called = self.call(request, &mut feed).await;
            self.observe(&mut called, variant);
            let commit = self.deliver(called, feed);
            self.commit(commit, lease.as_ref()).await;
        };
        Lease::held_during(lease.as_ref(), pin!(steps)).await;
    }

    fn purpose(&self) -> Purpose {
        if self.held.was_served { Purpose::Revalidate } else { self.order.purpose }
    }

    fn is_ahead(&self) -> bool {
        self.order.purpose.is_ahead()
    }

    /// Reads L1 again, since another fetch may just have ended, and then L2. Returns true if that
    /// has made a call needless. A hit is `reported_as` that outcome, if one is given.
    pub async fn look(&mut self, request: &HeaderMap, reported_as: Option<Outcome>) -> bool {
        let (context, key, purpose) =
            (Arc::clone(&self.context), self.order.identity.key, self.purpose());
        let (store, asked) = (context.store(), self.order.asked);
        let usability = |found: &Found| found.lifetime.usability(store.clock.now(), &asked);
        let is_enough = |found: &Found| match purpose {
            Purpose::Ahead(current) | Purpose::Check(current)
                if found.resident.entry.meta.began <= current =>
            {
                false
            }
            _ => usability(found) == Usability::Usable,
        };
        let began = store.table.snapshot().count;
        let Sighting { best, is_enough, vary } =
            context.tiers.find(&key, Some(request), is_enough).await;
        if vary.0.len() > self.held.vary.0.len() {
            self.held.vary = vary;
        }
        let Some(found) = best else { return false };

        let serves_stale =
            purpose == Purpose::Answer && usability(&found) == Usability::UsableWhileRefreshing;
        let Found { resident: entry, tier, lifetime } = found;
        let ttl = lifetime.ttl(store.clock.now());
        if is_enough || serves_stale {
            store.l1.insert(key, &entry);
            let outcome = reported_as.filter(|_| is_enough).unwrap_or(Outcome::Hit { tier, ttl });
            self.audience.answer_with(Arc::clone(&entry), began, outcome);
            self.held.was_served = true;
        }
        if self
            .held
            .stale
            .as_ref()
            .is_none_or(|(stale, _)| stale.entry.meta.began < entry.entry.meta.began)
        {
            self.held.stale = Some((entry, tier));
        }
        if self.held.miss == Miss::UriMiss {
            self.held.miss = if ttl < 0 { Miss::Stale } else { Miss::Request };
        }
        is_enough
    }

    /// The stale entry, if it may stand in for a failing origin.
    fn stand_in(&self) -> Option<(Arc<CachedEntry>, Outcome)> {
        let ((stale, tier), now) = (self.held.stale.clone()?, self.context.store().clock.now());
        let lifetime = self.context.tiers.lifetime(&stale)?;
        let outcome = Outcome::Rescued { tier, ttl: lifetime.ttl(now) };
        lifetime.may_rescue(now, &self.order.asked).then_some((stale, outcome))
    }

    /// After a failure, answers with the stale entry if that is allowed, and says whether it was. A
    /// refresh ahead of time always can: its entry is still fresh, and simply stays.
    fn rescue(&mut self) -> bool {
        let began = self.context.store().table.snapshot().count;
        self.is_ahead()
            || self
                .stand_in()
                .map(|(stale, how)| self.audience.answer_with(stale, began, how))
                .is_some()
    }

    /// Tells the audience that there is no reply.
    fn fail(&mut self, error: OriginError) -> Commit {
        if self.purpose() == Purpose::Warm && matches!(error, OriginError::QuotaExceeded { .. }) {
            // Warming leaves a part of the quota to clients, so a client's own call may succeed.
            self.audience.release_waiters();
            self.audience.fail(error);
            return Commit::Nothing(Some(LeaseOutcome::Declined));
        } else if error == OriginError::NotCached || !self.rescue() {
            self.audience.fail(error);
        }
        Commit::Nothing(Some(LeaseOutcome::Error(error)))
    }
}
