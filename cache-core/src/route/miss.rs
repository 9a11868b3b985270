//! A request that L1 could not answer: it leads a fetch, or waits on one.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::{CachedRoute, Reply, Served};
use crate::compression;
use crate::fetch::{Fetch, Flight, Landing, Lead, Leader, Purpose, Seat, Waiting};
use crate::key::Identity;
use crate::origin::{Hints, OriginError};
use crate::outcome::{Miss, Outcome, Tier};
use crate::purge::Count;
use crate::request::{Request, RequestRef};
use crate::resident::Resident;
use crate::rfc::{Directives, Usability, Variant, Vary};

/// Fetches that a request waits on before it makes its own.
const MAX_JOINS: usize = 3;

pub struct Pending {
    route: Arc<CachedRoute>,
    identity: Identity,
    asked: Directives,
    purpose: Purpose,
    /// The purges applied when the request arrived.
    arrival: Count,
    miss: Miss,
    variant: Variant,
    joins: usize,
}

/// What L1 has to offer.
enum Held {
    Usable(Arc<Resident>, Outcome),
    UsableWhileRefreshing(Arc<Resident>, Outcome),
    Unusable(Option<Arc<Resident>>),
}

impl Pending {
    pub(crate) fn new(
        route: &Arc<CachedRoute>,
        identity: Identity,
        asked: Directives,
        purpose: Purpose,
    ) -> Self {
        let (arrival, variant) = (route.cache.table.count(), Variant::default());
        let route = Arc::clone(route);
        Self { route, identity, asked, purpose, arrival, miss: Miss::UriMiss, variant, joins: 0 }
    }

    /// If this request's own call reaches the origin, its interim replies go to `hints`.
    pub async fn resolve(
        mut self,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
        hints: Option<Hints>,
    ) -> Served {
        let served = loop {
            match self.look(request) {
                Held::Usable(resident, hit) => break self.present(resident, request, hit).await,
                Held::UsableWhileRefreshing(resident, hit) => {
                    if !self.asked.only_if_cached
                        && let Ok(seat) = Seat::take(&self.route, (self.identity.key, self.variant))
                    {
                        let fetch = self.fetch(Some(seat), Some(Arc::clone(&resident)), None);
                        drop(fetch.spawn(forwarded()));
                    }
                    break self.present(resident, request, hit).await;
                }
                Held::Unusable(stale) => match self.seat() {
                    Ok(seat) => {
                        let (reply, lead) = oneshot::channel();
                        let mut fetch = self.fetch(seat, stale, Some(Leader { reply, hints }));
                        if !fetch.look_again(request.headers, None).await {
                            let running = fetch.spawn(forwarded());
                            // Warming is to learn whether Redis has taken it.
                            if self.purpose == Purpose::Warm {
                                _ = running.await;
                            }
                        }
                        break self.lead(request, lead.await.ok()).await;
                    }
                    Err(flight) => match Box::pin(self.join(request, flight, stale)).await {
                        Some(served) => break served,
                        None => self.joins += 1,
                    },
                },
            }
        };
        self.route.count_tenant(&self.identity, request, served.outcome);
        served
    }

    fn look(&mut self, request: RequestRef<'_>) -> Held {
        let (route, key) = (&self.route, self.identity.key);
        self.miss = Miss::UriMiss;
        let resident = match route.cache.l1.get(&key, request.headers) {
            Ok(resident) => resident,
            Err(vary) => {
                if !vary.0.is_empty() {
                    self.miss = Miss::VaryMiss;
                }
                // A waiter may have learned more from a reply that L1 did not take.
                if self.joins == 0 || !vary.0.is_empty() {
                    self.variant = route.flight_variant(&vary, request.headers);
                }
                return Held::Unusable(None);
            }
        };
        self.variant = route.flight_variant(&resident.entry.meta.vary, request.headers);
        let Some(lifetime) = route.lifetime(&resident) else {
            if route.cache.purges.may_serve() {
                route.cache.l1.remove(key, &resident);
            }
            return Held::Unusable(None);
        };
        let now = route.cache.clock.now();
        let hit = Outcome::Hit { tier: Tier::L1, ttl: lifetime.ttl(now) };
        self.miss = match lifetime.usability(now, &self.asked) {
            Usability::Usable => return Held::Usable(resident, hit),
            Usability::UsableWhileRefreshing if self.purpose == Purpose::Answer => {
                return Held::UsableWhileRefreshing(resident, hit);
            }
            Usability::UsableWhileRefreshing | Usability::Stale => Miss::Stale,
            Usability::Refused => Miss::Request,
        };
        Held::Unusable(Some(resident))
    }

    /// The seat, no seat for a request that goes alone, or the fetch that has the seat.
    fn seat(&self) -> Result<Option<Seat>, Flight> {
        let Self { route, identity: Identity { key, .. }, asked, .. } = self;
        let alone = self.joins >= MAX_JOINS
            || asked.no_cache
            || asked.only_if_cached
            || route.uncacheable.contains_key(key);
        if alone { Ok(None) } else { Seat::take(route, (*key, self.variant)).map(Some) }
    }

    fn fetch(
        &self,
        seat: Option<Seat>,
        stale: Option<Arc<Resident>>,
        leader: Option<Leader>,
    ) -> Box<Fetch> {
        Box::new(Fetch {
            route: Arc::clone(&self.route),
            identity: self.identity.clone(),
            asked: self.asked,
            purpose: if leader.is_some() { self.purpose } else { Purpose::Revalidate },
            miss: self.miss,
            stale: stale.map(|stale| (stale, Tier::L1)),
            turn: seat.is_some().then_some(self.variant),
            seat,
            leader,
            parting: None,
            known_vary: Vary::default(),
        })
    }

    async fn lead(&self, request: RequestRef<'_>, lead: Option<Lead>) -> Served {
        let Self { route, identity: Identity { key, .. }, .. } = self;
        match lead.unwrap_or(Lead::Failed(OriginError::Internal)) {
            Lead::Failed(error) => self.failed(error),
            Lead::Streamed(outcome, response) => {
                let response = compression::undo_unaccepted(response, request.headers);
                Served { key: *key, outcome, reply: Ok(Reply::Streamed(response)), saved: None }
            }
            Lead::Whole(outcome, resident, own) => {
                route.present(*key, resident, request, outcome, route.cache.clock.now(), own).await
            }
        }
    }

    /// `None` if the fetch left nothing that this request may have.
    async fn join(
        &mut self,
        request: RequestRef<'_>,
        mut flight: Flight,
        stale: Option<Arc<Resident>>,
    ) -> Option<Served> {
        let _waiting = Waiting::begin();
        // A fetch that panicked closes the channel, and one of its waiters leads the next.
        let landed = async { flight.wait_for(Option::is_some).await.ok()?.clone() };
        let Ok(landing) = tokio::time::timeout(self.route.patience, landed).await else {
            return Some(self.fall_back(stale, request, OriginError::Timeout).await);
        };
        match landing? {
            Landing::Failed(error) => Some(self.fall_back(stale, request, error).await),
            Landing::Unshared => {
                self.joins = MAX_JOINS;
                None
            }
            Landing::Shared { resident, began, hit } => {
                let (meta, table) = (&resident.entry.meta, &self.route.cache.table);
                self.variant = self.route.flight_variant(&meta.vary, request.headers);
                // No purge may lie between the start of the fetch and this request's arrival.
                let current = began >= self.arrival
                    || resident.lifetime(table, &self.route.scope) == Some(meta.lifetime);
                // What the leader was willing to take says nothing about this request.
                let (now, lifetime) = (self.route.cache.clock.now(), meta.lifetime);
                let suits = match (hit, lifetime.usability(now, &self.asked)) {
                    (Some(Outcome::Rescued { .. }), _) => lifetime.may_rescue(now, &self.asked),
                    (Some(Outcome::Hit { .. }), Usability::Stale | Usability::Refused) => false,
                    _ => true,
                };
                if !current || !suits || !resident.entry.suits(request.headers) {
                    return None;
                }
                let outcome = hit.unwrap_or(Outcome::Collapsed { miss: self.miss });
                Some(self.present(resident, request, outcome).await)
            }
        }
    }

    /// The stale entry, if this request allows it to stand in, and otherwise the error.
    async fn fall_back(
        &self,
        stale: Option<Arc<Resident>>,
        request: RequestRef<'_>,
        error: OriginError,
    ) -> Served {
        let now = self.route.cache.clock.now();
        match stale.and_then(|stale| Some((self.route.lifetime(&stale)?, stale))) {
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

    async fn present(&self, entry: Arc<Resident>, to: RequestRef<'_>, outcome: Outcome) -> Served {
        let now = self.route.cache.clock.now();
        self.route.present(self.identity.key, entry, to, outcome, now, None).await
    }

    fn failed(&self, error: OriginError) -> Served {
        let outcome = Outcome::Failed { miss: self.miss };
        Served { key: self.identity.key, outcome, reply: Err(error), saved: None }
    }
}
