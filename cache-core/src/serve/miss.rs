//! A request that L1 could not answer: it leads a fetch, or waits on one.

use std::sync::{Arc, OnceLock};

use tokio::sync::oneshot;

use super::{PartCount, Reply, Route, Served};
use crate::fetch::{
    Audience, Fetch, Flight, FlightGuard, FlightResult, Held, Leader, LeaderReply, Order, Purpose,
    Waiting,
};
use crate::message::compression;
use crate::message::origin::{Hints, OriginError};
use crate::message::outcome::{Miss, Outcome, Tier};
use crate::message::request::{Request, RequestRef};
use crate::policy::key::Identity;
use crate::policy::rfc::{Directives, Usability, Variant};
use crate::policy::split::Search;
use crate::store::cached_entry::CachedEntry;
use crate::store::tiers::Arrival;

/// Fetches that a request waits on before it makes its own.
const MAX_JOINS: usize = 3;

/// A request that L1 could not answer at once.
pub struct Pending {
    route: Arc<Route>,
    identity: Identity,
    /// Set if it is to be answered from parts. `identity` is then that of the search.
    search: Option<Arc<Search>>,
    asked: Directives,
    purpose: Purpose,
    arrival: Arrival,
    miss: Miss,
    variant: Variant,
    joins: usize,
    /// The entry that it has been answered from.
    answered_from: OnceLock<Arc<CachedEntry>>,
}

/// What L1 has to offer.
enum InL1 {
    Usable(Arc<CachedEntry>, Outcome),
    UsableWhileRefreshing(Arc<CachedEntry>, Outcome),
    Unusable(Option<Arc<CachedEntry>>),
}

impl Pending {
    pub(crate) fn new(
        route: &Arc<Route>,
        identity: Identity,
        search: Option<Arc<Search>>,
        asked: Directives,
        purpose: Purpose,
    ) -> Self {
        let (arrival, variant) = (route.context.tiers.arrival(), Variant::default());
        let route = Arc::clone(route);
        Self {
            route,
            identity,
            search,
            asked,
            purpose,
            arrival,
            miss: Miss::UriMiss,
            variant,
            joins: 0,
            answered_from: OnceLock::new(),
        }
    }

    /// Answers from Redis, from another request's call, or by its own call.
    /// If this request's own call reaches the origin, its interim replies go to `hints`.
    pub async fn resolve(
        self,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
        hints: Option<Hints>,
    ) -> Served {
        self.resolve_counted(request, forwarded, hints).await.0
    }

    /// [`Self::resolve`], and for a search that is cached in parts, how many of them were held.
    #[doc(hidden)]
    pub async fn resolve_counted(
        mut self,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
        hints: Option<Hints>,
    ) -> (Served, Option<PartCount>) {
        if let Some(search) = self.search.take() {
            let gathering = self.route.gather(search, self.asked, self.purpose);
            if let Some((served, count)) = Box::pin(gathering.answer(request, &forwarded)).await {
                self.route.count_tenant(&self.identity, request, served.outcome);
                return (served, Some(count));
            }
            // It has been read once already, so only memory can be lacking now.
            let Ok(whole) = self.route.context.policy.identify(request).await else {
                return (self.failed(OriginError::NoMemory), None);
            };
            self.identity = whole;
        }
        let served = self.resolve_whole(request, &forwarded, hints).await;
        if let (Purpose::Answer, Outcome::Hit { .. } | Outcome::Collapsed { .. }, Some(entry)) =
            (self.purpose, served.outcome, self.answered_from.get())
        {
            let now = self.route.context.store().clock.now();
            self.route.observe_hit((&self.identity, &self.asked), entry, now, &forwarded);
        }
        self.route.count_tenant(&self.identity, request, served.outcome);
        (served, None)
    }

    async fn resolve_whole(
        &mut self,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
        hints: Option<Hints>,
    ) -> Served {
        loop {
            match self.look(request) {
                InL1::Usable(entry, hit) => break self.present(entry, request, hit).await,
                InL1::UsableWhileRefreshing(entry, hit) => {
                    if !self.asked.only_if_cached
                        && let Ok(flight) =
                            self.route.context.flights.lead(self.identity.key, self.variant)
                    {
                        let fetch = self.fetch(
                            Some(Arc::clone(&entry)),
                            Audience { leader: None, flight: Some(flight) },
                        );
                        drop(fetch.spawn(forwarded()));
                    }
                    break self.present(entry, request, hit).await;
                }
                InL1::Unusable(stale) => match self.lead_flight() {
                    Ok(flight) => {
                        let (reply, answer) = oneshot::channel();
                        let mut fetch = self.fetch(
                            stale,
                            Audience { leader: Some(Leader { reply, hints }), flight },
                        );
                        if !fetch.look(request.headers, None).await {
                            let running = fetch.spawn(forwarded());
                            // Warming is to learn whether Redis has taken it.
                            if self.purpose == Purpose::Warm {
                                _ = running.await;
                            }
                        }
                        break self.as_leader(request, answer.await.ok()).await;
                    }
                    Err(flight) => match Box::pin(self.join(request, flight, stale)).await {
                        Some(served) => break served,
                        None => self.joins += 1,
                    },
                },
            }
        }
    }

    fn look(&mut self, request: RequestRef<'_>) -> InL1 {
        let (route, key) = (&self.route, self.identity.key);
        self.miss = Miss::UriMiss;
        let entry = match route.context.store().l1.get(&key, request.headers) {
            Ok(entry) => entry,
            Err(vary) => {
                if !vary.0.is_empty() {
                    self.miss = Miss::VaryMiss;
                }
                // A waiter may have learned more from a reply that L1 did not take.
                if self.joins == 0 || !vary.0.is_empty() {
                    self.variant = route.context.flight_variant(&vary, request.headers);
                }
                return InL1::Unusable(None);
            }
        };
        self.variant = route.context.flight_variant(&entry.entry.meta.vary, request.headers);
        let Some(lifetime) = route.context.tiers.lifetime(&entry) else {
            if route.context.store().purges.may_serve() {
                route.context.store().l1.remove(key, &entry);
            }
            return InL1::Unusable(None);
        };
        let now = route.context.store().clock.now();
        let hit = Outcome::Hit { tier: Tier::L1, ttl: lifetime.ttl(now) };
        self.miss = match lifetime.usability(now, &self.asked) {
            Usability::Usable => return InL1::Usable(entry, hit),
            Usability::UsableWhileRefreshing if self.purpose == Purpose::Answer => {
                return InL1::UsableWhileRefreshing(entry, hit);
            }
            Usability::UsableWhileRefreshing | Usability::Stale => Miss::Stale,
            Usability::Refused => Miss::Request,
        };
        InL1::Unusable(Some(entry))
    }

    /// Starts a flight, or returns the one to wait for. `Ok(None)` fetches without a flight.
    fn lead_flight(&self) -> Result<Option<FlightGuard>, Flight> {
        let (context, key) = (&self.route.context, self.identity.key);
        let alone = self.joins >= MAX_JOINS
            || self.asked.no_cache
            || self.asked.only_if_cached
            || context.unshared.contains_key(&key);
        if alone { Ok(None) } else { context.flights.lead(key, self.variant).map(Some) }
    }

    fn fetch(&self, stale: Option<Arc<CachedEntry>>, audience: Audience) -> Box<Fetch> {
        let order = Order {
            identity: self.identity.clone(),
            asked: self.asked,
            purpose: if audience.leader.is_some() { self.purpose } else { Purpose::Revalidate },
            lease: audience.flight.is_some().then_some(self.variant),
        };
        Fetch::new(&self.route.context, order, Held::new(stale, self.miss), audience)
    }

    async fn as_leader(&self, request: RequestRef<'_>, reply: Option<LeaderReply>) -> Served {
        let Self { route, identity: Identity { key, .. }, .. } = self;
        match reply.unwrap_or(LeaderReply::Failed(OriginError::Internal)) {
            LeaderReply::Failed(error) => self.failed(error),
            LeaderReply::Streamed(outcome, response) => {
                let response = compression::undo_unaccepted(response, request.headers);
                Served { key: *key, outcome, reply: Ok(Reply::Streamed(response)), saved: None }
            }
            LeaderReply::Whole(outcome, entry, extras) => {
                _ = self.answered_from.set(Arc::clone(&entry));
                route
                    .present(
                        *key,
                        entry,
                        request,
                        outcome,
                        route.context.store().clock.now(),
                        extras,
                    )
                    .await
            }
        }
    }

    /// `None` if the fetch left nothing that this request may have.
    async fn join(
        &mut self,
        request: RequestRef<'_>,
        mut flight: Flight,
        stale: Option<Arc<CachedEntry>>,
    ) -> Option<Served> {
        let _waiting = Waiting::begin();
        // A fetch that panicked closes the channel, and one of its waiters leads the next.
        let ended = async { flight.wait_for(Option::is_some).await.ok()?.clone() };
        let Ok(result) = tokio::time::timeout(self.route.context.wait_timeout, ended).await else {
            return Some(self.fall_back(stale, request, OriginError::Timeout).await);
        };
        match result? {
            FlightResult::Failed(error) => Some(self.fall_back(stale, request, error).await),
            FlightResult::Unshared => {
                self.joins = MAX_JOINS;
                None
            }
            FlightResult::Shared { entry, began, hit } => {
                let meta = &entry.entry.meta;
                self.variant = self.route.context.flight_variant(&meta.vary, request.headers);
                let current = self.route.context.tiers.is_current(&entry, began, self.arrival);
                // What the leader was willing to take says nothing about this request.
                let (now, lifetime) = (self.route.context.store().clock.now(), meta.lifetime);
                let suits = match (hit, lifetime.usability(now, &self.asked)) {
                    (Some(Outcome::Rescued { .. }), _) => lifetime.may_rescue(now, &self.asked),
                    (Some(Outcome::Hit { .. }), Usability::Stale | Usability::Refused) => false,
                    _ => true,
                };
                if !current || !suits || !entry.entry.suits(request.headers) {
                    return None;
                }
                let outcome = hit.unwrap_or(Outcome::Collapsed { miss: self.miss });
                Some(self.present(entry, request, outcome).await)
            }
        }
    }

    /// The stale entry, if this request allows it to stand in, and otherwise the error.
    async fn fall_back(
        &self,
        stale: Option<Arc<CachedEntry>>,
        request: RequestRef<'_>,
        error: OriginError,
    ) -> Served {
        let now = self.route.context.store().clock.now();
        match stale.and_then(|stale| Some((self.route.context.tiers.lifetime(&stale)?, stale))) {
            Some((lifetime, stale)) if lifetime.may_rescue(now, &self.asked) => {
                self.present(
                    stale,
                    request,
                    Outcome::Rescued { tier: Tier::L1, ttl: lifetime.ttl(now) },
                )
                .await
            }
            _ => self.failed(error),
        }
    }

    async fn present(
        &self,
        entry: Arc<CachedEntry>,
        to: RequestRef<'_>,
        outcome: Outcome,
    ) -> Served {
        let now = self.route.context.store().clock.now();
        _ = self.answered_from.set(Arc::clone(&entry));
        self.route.present(self.identity.key, entry, to, outcome, now, None).await
    }

    fn failed(&self, error: OriginError) -> Served {
        let outcome = Outcome::Failed { miss: self.miss };
        Served { key: self.identity.key, outcome, reply: Err(error), saved: None }
    }
}
