//! A fetch: a task of its own, so that it outlives the client that started it.
//!
//! It looks in both tiers, in its client's task. Then it waits for its turn in the fleet, and only
//! then calls the origin.

mod call;
mod deliver;
mod relay;
mod seat;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::Instant;

pub(crate) use self::seat::{Flight, Landing, Seat, Waiting};
use crate::clock::Timestamp;
use crate::entry::Entry;
use crate::key::Identity;
use crate::l2::{Claim, Lease, Parting};
use crate::origin::{Hints, OriginError, OriginResponse};
use crate::outcome::{Miss, Outcome, Tier};
use crate::purge::Snapshot;
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::{Directives, Usability, Variant, Vary};
use crate::{CachedRoute, metrics};

/// The least and the most time between two looks at another node's lease.
const POLL: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(50));

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A client is waiting.
    Answer,
    /// An operator wants it stored.
    Warm,
    /// A client has been given a stale entry.
    Revalidate,
    /// The entry whose fetch began then is still fresh. Nothing is lost if this fails.
    Ahead(Timestamp),
}

/// The request that started a fetch.
pub(crate) struct Leader {
    pub reply: oneshot::Sender<Lead>,
    pub hints: Option<Hints>,
}

/// What a fetch gives its leader.
pub(crate) enum Lead {
    Whole(Outcome, Arc<Resident>, Option<Box<Own>>),
    Streamed(Outcome, OriginResponse),
    Failed(OriginError),
}

/// What the leader has of a reply beyond the entry.
pub(crate) struct Own {
    /// Those for this caller alone.
    pub headers: HeaderMap,
    /// The body without a coding, which spares decoding what was just encoded.
    pub plain: Option<Bytes>,
}

pub(crate) struct Fetch {
    pub route: Arc<CachedRoute>,
    pub identity: Identity,
    pub asked: Directives,
    pub purpose: Purpose,
    pub miss: Miss,
    pub stale: Option<(Arc<Resident>, Tier)>,
    /// The variant whose turn it waits for in the fleet. `None` goes alone.
    pub turn: Option<Variant>,
    pub seat: Option<Seat>,
    pub leader: Option<Leader>,
    /// What waiters on other nodes are to learn, if no entry comes of it.
    pub parting: Option<Parting>,
    /// What the replies already stored under this key vary on.
    pub known_vary: Vary,
}

/// How the wait for a turn ended.
enum Turn {
    Call(Option<Lease>),
    /// There is no need to call any more.
    Done(Option<Lease>),
}

impl Fetch {
    /// Call when [`Self::look_again`] has not been enough.
    pub fn spawn(self: Box<Self>, request: Request) -> JoinHandle<()> {
        let cache = Arc::clone(&self.route.cache);
        cache.tasks.spawn_job(Box::pin(self.run(request)))
    }

    async fn run(mut self: Box<Self>, request: Request) {
        let (lease, ended) = match self.await_turn(&request.headers).await {
            Turn::Done(lease) => (lease, false),
            Turn::Call(lease) => {
                let ended =
                    Lease::held_during(lease.as_ref(), pin!(self.call(request, lease.as_ref())))
                        .await;
                (lease, ended)
            }
        };
        if let Some(lease) = lease.filter(|_| !ended) {
            lease.release(self.parting.take()).await;
        }
    }

    /// Waits while another node fetches.
    async fn await_turn(&mut self, request: &HeaderMap) -> Turn {
        let route = Arc::clone(&self.route);
        // Its client did not wait for this look.
        if self.purpose == Purpose::Revalidate
            && self.seat.is_some()
            && Box::pin(self.look_again(request, None)).await
        {
            return Turn::Done(None);
        }
        let Some(l2) = route.l2.as_ref().filter(|_| !self.asked.only_if_cached) else {
            return Turn::Call(None);
        };
        let lease = Lease::new(l2, &self.identity.key, self.turn.unwrap_or_default());
        let (began, mut holder, mut alone) = (Instant::now(), None, self.turn.is_none());
        while route.cache.purges.is_in_step() {
            alone |= began.elapsed() > route.patience;
            let collapsed = holder.is_some().then_some(Outcome::Collapsed { miss: self.miss });
            match lease.claim(holder.as_deref(), alone).await {
                None => break,
                // An entry may have landed since the last look.
                Some(Claim::Won { turn, entry_exists }) => {
                    let found = entry_exists && Box::pin(self.look_again(request, collapsed)).await;
                    let lease = Some(lease.won(turn));
                    return if found { Turn::Done(lease) } else { Turn::Call(lease) };
                }
                Some(Claim::Held(_))
                    if self.purpose == Purpose::Revalidate && self.seat.is_none() =>
                {
                    return Turn::Done(None);
                }
                Some(Claim::Held(by)) => {
                    // The holder's reply is stored before its lease passes to the next.
                    let changed = holder.replace(by.clone()).is_some_and(|earlier| earlier != by);
                    if changed && Box::pin(self.look_again(request, collapsed)).await {
                        return Turn::Done(None);
                    }
                    let _waiting = Waiting::begin();
                    tokio::time::sleep((began.elapsed() / 10).clamp(POLL.0, POLL.1)).await;
                }
                Some(Claim::Parted(parting)) if self.inherit(request, &parting) => {
                    return Turn::Done(None);
                }
                Some(Claim::Parted(Parting::Declined)) => holder = None,
                Some(Claim::Parted(_)) => (holder, alone) = (None, true),
            }
        }
        Turn::Call(None)
    }

    /// Takes another node's failure for this fetch's own, if it can be shared.
    fn inherit(&mut self, request: &HeaderMap, parting: &Parting) -> bool {
        let entry = match parting {
            _ if matches!(self.purpose, Purpose::Ahead(_)) => return true,
            Parting::Declined | Parting::Unshared => return false,
            Parting::Error(error) => {
                self.fail(*error);
                return true;
            }
            Parting::Reply(bytes) => Entry::decode(bytes),
        };
        let began = self.route.cache.table.snapshot();
        let resident =
            entry.filter(|entry| entry.suits(request)).and_then(|entry| self.route.adopt(entry));
        let Some(resident) = resident.filter(|resident| self.route.lifetime(resident).is_some())
        else {
            return false;
        };
        if !self.rescue() {
            self.hit(resident, began, Outcome::Collapsed { miss: self.miss });
        }
        true
    }

    fn fail(&mut self, error: OriginError) {
        self.parting = Some(Parting::Error(error));
        if self.purpose == Purpose::Warm && matches!(error, OriginError::QuotaExceeded { .. }) {
            // A client that waits may have the part of the quota that warming may not.
            (self.parting, self.seat) = (Some(Parting::Declined), None);
            self.tell(Lead::Failed(error));
        } else if error == OriginError::NotCached || !self.rescue() {
            self.land(Landing::Failed(error));
            self.tell(Lead::Failed(error));
        }
    }

    fn land(&mut self, landing: Landing) {
        if matches!(self.purpose, Purpose::Ahead(_)) {
            self.parting = Some(Parting::Declined);
        } else if matches!(landing, Landing::Unshared) {
            self.route.uncacheable.insert(self.identity.key, ());
            self.parting = Some(Parting::Unshared);
        }
        if let Some(seat) = self.seat.take() {
            seat.land(landing);
        }
    }

    fn tell(&mut self, lead: Lead) {
        if let Some(leader) = self.leader.take() {
            _ = leader.reply.send(lead);
        }
    }

    fn hit(&mut self, resident: Arc<Resident>, began: Snapshot, outcome: Outcome) {
        self.land(Landing::Shared {
            resident: Arc::clone(&resident),
            began: began.count,
            hit: Some(outcome),
        });
        self.tell(Lead::Whole(outcome, resident, None));
    }

    /// L1 again, since another fetch may just have landed, and then L2. Says whether that will do.
    pub async fn look_again(&mut self, request: &HeaderMap, reported_as: Option<Outcome>) -> bool {
        let began = self.route.cache.table.snapshot();
        let (route, key) = (Arc::clone(&self.route), self.identity.key);
        for tier in [Tier::L1, Tier::L2] {
            let (found, vary) = match tier {
                Tier::L1 => match route.cache.l1.get(&key, request) {
                    Ok(found) => (Some(Arc::clone(&found)), found.entry.meta.vary.clone()),
                    Err(vary) => (None, vary),
                },
                Tier::L2 => route.search_l2(&key, Some(request)).await,
            };
            if vary.0.len() > self.known_vary.0.len() {
                self.known_vary = vary;
            }
            let Some((lifetime, resident)) =
                found.and_then(|found| Some((route.lifetime(&found)?, found)))
            else {
                continue;
            };
            let (now, fetched) = (route.cache.clock.now(), resident.entry.meta.began);
            let enough = match (lifetime.usability(now, &self.asked), self.purpose) {
                (Usability::Usable, Purpose::Ahead(current)) => fetched > current,
                (usability, _) => usability == Usability::Usable,
            };
            let for_now = self.purpose == Purpose::Answer
                && lifetime.usability(now, &self.asked) == Usability::UsableWhileRefreshing;
            if enough || for_now {
                route.cache.l1.insert(key, &resident);
                let hit = Outcome::Hit { tier, ttl: lifetime.ttl(now) };
                self.hit(
                    Arc::clone(&resident),
                    began,
                    reported_as.filter(|_| enough).unwrap_or(hit),
                );
                self.purpose = Purpose::Revalidate;
            }
            if enough {
                return true;
            }
            if self.stale.as_ref().is_none_or(|(stale, _)| stale.entry.meta.began < fetched) {
                self.stale = Some((resident, tier));
            }
            if self.miss == Miss::UriMiss {
                self.miss = if lifetime.ttl(now) < 0 { Miss::Stale } else { Miss::Request };
            }
        }
        false
    }

    fn stand_in(&self) -> Option<(Arc<Resident>, Outcome)> {
        let ((stale, tier), now) = (self.stale.clone()?, self.route.cache.clock.now());
        let lifetime = self.route.lifetime(&stale)?;
        let outcome = Outcome::Rescued { tier, ttl: lifetime.ttl(now) };
        lifetime.may_rescue(now, &self.asked).then_some((stale, outcome))
    }

    /// After a failure, answers with the stale entry if that is allowed.
    fn rescue(&mut self) -> bool {
        if let Purpose::Ahead(_) = self.purpose {
            self.parting = Some(Parting::Declined);
            return true;
        }
        let began = self.route.cache.table.snapshot();
        self.stand_in().map(|(stale, outcome)| self.hit(stale, began, outcome)).is_some()
    }

    fn count_refresh(&self, result: &str) {
        let kind = match self.purpose {
            Purpose::Answer | Purpose::Warm => return,
            Purpose::Revalidate => "stale",
            Purpose::Ahead(_) => "ahead",
        };
        metrics::REFRESHES.with_label_values(&[&*self.route.name, kind, result]).inc();
    }
}
