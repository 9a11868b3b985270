//! A fetch: a task of its own, so that it outlives the client that started it.
//!
//! It looks in both tiers, waits for its turn in the fleet, and only then calls the origin.

mod call;
mod relay;
mod seat;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use self::relay::Feed;
pub(crate) use self::seat::{Flight, Landing, Seat, Waiting};
use crate::entry::Entry;
use crate::key::Identity;
use crate::l2::{self, Claim, Lease, Parting};
use crate::origin::OriginError;
use crate::outcome::{Miss, Outcome, Tier};
use crate::purge::Snapshot;
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::{Directives, Lifetime, Usability};
use crate::route::{CachedRoute, Lead};

/// The least and the most time between two looks at another node's lease.
const POLL: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(50));

pub(crate) struct Fetch {
    /// What waiters on other nodes are to learn, if no entry comes of it.
    pub parting: Option<Parting>,
    pub route: Arc<CachedRoute>,
    pub identity: Identity,
    pub request: Request,
    pub asked: Directives,
    pub miss: Miss,
    pub stale: Option<Arc<Resident>>,
    pub seat: Option<Seat>,
    pub leader: Option<oneshot::Sender<Result<Lead, OriginError>>>,
}

impl Fetch {
    pub async fn run(mut self) {
        if self.look_again(None).await {
            return;
        }
        let lease = self.await_turn().await;
        if self.leader.is_none() {
            return self.release(lease).await;
        }
        let mut feed = Feed::new();
        let call = self.call(lease.as_ref(), &mut feed);
        let called = match &lease {
            Some(lease) => lease.held_during(call).await,
            None => call.await,
        };
        if let Err(error) = called {
            feed.fail(error);
            self.fail(error);
        }
        self.release(lease).await;
    }

    /// Waits while another node fetches. If that answers the request, the leader has been told.
    async fn await_turn(&mut self) -> Option<Lease> {
        let route = Arc::clone(&self.route);
        let redis = route.redis.as_ref().filter(|_| !self.asked.only_if_cached)?;
        let lease = Lease::new(redis, self.identity.key, self.seat.as_ref().map(Seat::variant));
        let (began, mut holder, mut alone) = (Instant::now(), None, self.seat.is_none());
        while route.cache.purges.is_in_step() {
            alone |= began.elapsed() > route.patience;
            let collapsed = holder.is_some().then_some(Outcome::Collapsed { miss: self.miss });
            match lease.claim(holder.as_deref(), alone).await? {
                // An entry may have landed since the last look.
                Claim::Won { turn, entry_exists } => {
                    if entry_exists {
                        self.look_again(collapsed).await;
                    }
                    return Some(lease.won(turn));
                }
                Claim::Held(by) => {
                    // The holder's reply is stored before its lease passes to the next.
                    let changed = holder.replace(by.clone()).is_some_and(|earlier| earlier != by);
                    if changed && self.look_again(collapsed).await {
                        return None;
                    }
                    let _waiting = Waiting::begin();
                    tokio::time::sleep((began.elapsed() / 10).clamp(POLL.0, POLL.1)).await;
                }
                Claim::Parted(parting) if self.inherit(&parting) => return None,
                Claim::Parted(_) => (holder, alone) = (None, true),
            }
        }
        None
    }

    /// Takes another node's failure for this fetch's own, if it can be shared.
    fn inherit(&mut self, parting: &Parting) -> bool {
        self.parting = None;
        let entry = match parting {
            Parting::Unshared => return false,
            Parting::Error(error) => {
                self.fail(*error);
                return true;
            }
            Parting::Reply(bytes) => Entry::decode(bytes),
        };
        let began = self.route.cache.table.snapshot();
        let fits =
            |entry: &Entry| entry.meta.vary.variant(&self.request.headers) == entry.meta.variant;
        let resident = entry.filter(fits).and_then(|entry| self.route.adopt(entry));
        let Some(resident) = resident.filter(|resident| self.lifetime(resident).is_some()) else {
            return false;
        };
        if !self.rescue() {
            self.hit(resident, began, Outcome::Collapsed { miss: self.miss });
        }
        true
    }

    async fn release(self, lease: Option<Lease>) {
        if let Some(lease) = lease {
            lease.release(self.parting).await;
        }
    }

    fn fail(&mut self, error: OriginError) {
        self.parting = Some(Parting::Error(error));
        if !self.rescue() {
            self.land(Landing::Failed(error));
            self.tell(Err(error));
        }
    }

    fn land(&mut self, landing: Landing) {
        if matches!(landing, Landing::Unshared) {
            self.route.uncacheable.insert(self.identity.key, ());
            self.parting = Some(Parting::Unshared);
        }
        if let Some(seat) = self.seat.take() {
            seat.land(landing);
        }
    }

    fn tell(&mut self, lead: Result<Lead, OriginError>) {
        if let Some(leader) = self.leader.take() {
            _ = leader.send(lead);
        }
    }

    fn hit(&mut self, resident: Arc<Resident>, began: Snapshot, outcome: Outcome) {
        self.land(Landing::Shared {
            resident: Arc::clone(&resident),
            began: began.count,
            hit: Some(outcome),
        });
        self.tell(Ok(Lead::Whole(outcome, resident, HeaderMap::new())));
    }

    fn lifetime(&self, resident: &Resident) -> Option<Lifetime> {
        resident
            .lifetime(&self.route.cache.table, &self.route.scope)
            .filter(|_| self.route.cache.purges.may_serve())
    }

    /// L1 again, since another fetch may just have landed, and then L2.
    async fn look_again(&mut self, reported_as: Option<Outcome>) -> bool {
        let began = self.route.cache.table.snapshot();
        let (route, key) = (Arc::clone(&self.route), self.identity.key);
        let cache = &route.cache;
        for tier in [Tier::L1, Tier::L2] {
            let found = match (tier, &route.redis) {
                (Tier::L1, _) => cache.l1.get(&key, &self.request.headers).ok(),
                (Tier::L2, Some(redis)) if cache.purges.is_in_step() => {
                    let entry = l2::get(redis, &key, &self.request.headers).await;
                    entry.and_then(|entry| route.adopt(entry))
                }
                (Tier::L2, _) => None,
            };
            let Some((lifetime, resident)) =
                found.and_then(|found| Some((self.lifetime(&found)?, found)))
            else {
                continue;
            };
            let now = cache.clock.now();
            if lifetime.usability(now, &self.asked) == Usability::Usable {
                cache.l1.insert(key, &resident);
                let hit = Outcome::Hit { tier, ttl: lifetime.ttl(now) };
                self.hit(resident, began, reported_as.unwrap_or(hit));
                return true;
            }
            self.stale.get_or_insert(resident);
        }
        false
    }

    fn stand_in(&self) -> Option<(Arc<Resident>, i64)> {
        let (stale, now) = (self.stale.clone()?, self.route.cache.clock.now());
        let lifetime = self.lifetime(&stale)?;
        lifetime.may_rescue(now, &self.asked).then(|| (stale, lifetime.ttl(now)))
    }

    fn rescue(&mut self) -> bool {
        let began = self.route.cache.table.snapshot();
        self.stand_in()
            .map(|(stale, ttl)| self.hit(stale, began, Outcome::Rescued { tier: Tier::L1, ttl }))
            .is_some()
    }
}
