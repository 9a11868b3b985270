//! A fetch: a task of its own, so that it outlives the client that started it.

mod relay;
mod seat;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use self::relay::{Piece, Relay};
pub(crate) use self::seat::{Flight, Landing, Seat, Waiting};
use crate::compression::Coding;
use crate::draft::Draft;
use crate::entry::Entry;
use crate::key::Identity;
use crate::l2::{self, Claim, Lease, Parting};
use crate::origin::{OriginError, OriginResponse, is_failure};
use crate::outcome::{Miss, Outcome, Stored, Tier, Unstorable};
use crate::purge::Snapshot;
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::{self, Directives, Exchange, Lifetime, Usability};
use crate::route::{CachedRoute, Lead};
use crate::{metrics, offload};

/// A body that ends this soon after its head goes to the leader whole, with its length.
const LINGER: Duration = Duration::from_millis(50);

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
        let began = self.route.cache.table.snapshot();
        let (pieces, relay) = mpsc::unbounded_channel();
        let call = self.call(began, lease.as_ref(), &pieces, Relay(relay, None));
        let called = match &lease {
            Some(lease) => lease.held_during(call).await,
            None => call.await,
        };
        if let Err(error) = called {
            _ = pieces.send(Piece::End(Err(error)));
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

    async fn call(
        &mut self,
        began: Snapshot,
        lease: Option<&Lease>,
        pieces: &mpsc::UnboundedSender<Piece>,
        relay: Relay,
    ) -> Result<(), OriginError> {
        if self.asked.only_if_cached {
            return Err(OriginError::NotCached);
        }
        let (route, key, miss) = (Arc::clone(&self.route), self.identity.key, self.miss);
        let cache = &route.cache;
        let mut request = self.request.clone();
        if request.method == Method::HEAD {
            request.method = Method::GET;
        }
        let validated = self
            .stale
            .clone()
            .filter(|stale| request.method == Method::GET && self.lifetime(stale).is_some());
        rfc::prepare_fetch(
            &mut request.headers,
            validated.as_ref().map(|stale| &stale.entry.headers),
        );
        request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let requested_at = cache.clock.now();
        let OriginResponse { status: fetched, mut headers, mut body } =
            route.origin.call(&request).await?;
        let times = (requested_at, cache.clock.now());
        if is_failure(fetched) && self.rescue() {
            self.parting = Some(Parting::Error(OriginError::BadReply));
            return Ok(());
        }
        let outcome = |stored| Outcome::Fetched { miss, status: fetched.as_u16(), stored };
        let unchanged = validated.filter(|_| fetched == StatusCode::NOT_MODIFIED);
        let status = unchanged.as_ref().map_or(fetched, |stale| stale.entry.status);
        if let Some(stale) = &unchanged {
            headers = rfc::freshen(&stale.entry.headers, headers);
        }
        let exchange = Exchange {
            request: &request.headers,
            status,
            headers: &headers,
            requested_at,
            received_at: times.1,
        };
        let reads_body = route.inspector.reads_body();
        let forbidden = if reads_body {
            exchange.prohibition(&route.settings)
        } else {
            exchange.lifetime(&route.settings, &key, None).err()
        };
        let mut refusal = forbidden
            .filter(|why| unchanged.is_none() && (why.is_private() || !is_failure(status)));

        let (mut chunks, mut size, mut share, mut relay) =
            (Vec::<Bytes>::new(), 0, cache.budget.share(), Some(relay));
        let mut stream = |fetch: &mut Self, stored| {
            if let Some(relay) = relay.take() {
                let response =
                    OriginResponse { status, headers: headers.clone(), body: Box::new(relay) };
                fetch.tell(Ok(Lead::Streamed(outcome(stored), response)));
            }
        };
        let length =
            headers.get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        let (linger, mut last) = (Instant::now() + LINGER, None);
        let holds_back = unchanged.is_some() || self.stand_in().is_some();
        while refusal.is_none() {
            let mut next = body.chunk();
            let chunk = tokio::select! {
                biased;
                chunk = &mut next => chunk,
                () = tokio::time::sleep_until(linger), if !holds_back && self.leader.is_some() => {
                    stream(self, if reads_body { Stored::Undecided } else { forbidden.map_or(Stored::Yes, Stored::No) });
                    next.await
                }
            };
            let Some(chunk) = chunk? else { break };
            size += chunk.len();
            if size.max(length.unwrap_or(0)) > *cache.config.l1.max_entry_size {
                refusal = Some(Unstorable::TooLarge);
            } else if !share.grow(chunk.len()) {
                refusal = Some(Unstorable::NoMemory);
            }
            // The leader sees the end only once the reply is stored, so its next request is a hit.
            if Some(size) == length && refusal.is_none() {
                last = Some(chunk.clone());
            } else {
                _ = pieces.send(Piece::Chunk(chunk.clone()));
            }
            chunks.push(chunk);
        }

        let made = match refusal {
            Some(why) => Err(why),
            None => {
                let coding = unchanged
                    .as_ref()
                    .map_or(Coding::of(&headers), |stale| Some(stale.entry.meta.coding));
                let bytes = unchanged
                    .as_ref()
                    .map_or_else(|| chunks.concat().into(), |stale| stale.entry.body.clone());
                let work = bytes.len() * if coding == Some(Coding::Identity) { 1 } else { 16 }
                    + request.body.len();
                let draft = Draft {
                    identity: self.identity.clone(),
                    request: self.request.clone(),
                    status,
                    headers: headers.clone(),
                    coding,
                    bytes,
                    began,
                    times,
                    pushed: None,
                };
                let route = Arc::clone(&route);
                offload::sized(work, move || draft.finish(&route)).await
            }
        };
        let finish = |end| {
            last.into_iter().map(Piece::Chunk).chain([end]).for_each(|piece| _ = pieces.send(piece))
        };
        let (resident, mut stored, failure) = match made {
            Ok(made) => made,
            Err(_) if unchanged.is_some() => return Err(OriginError::BadReply),
            Err(why) => {
                self.land(Landing::Unshared);
                stream(self, Stored::No(why));
                finish(if refusal.is_some() { Piece::Rest(body) } else { Piece::End(Ok(())) });
                return Ok(());
            }
        };
        if failure && !is_failure(status) {
            body.condemn();
        }
        drop(body);
        if failure && self.rescue() {
            self.parting = Some(Parting::Error(OriginError::BadReply));
            return Ok(());
        }
        if stored == Stored::Yes && resident.lifetime(&cache.table, &route.scope).is_none() {
            stored = Stored::No(Unstorable::Purged);
        }
        let shared = match stored {
            Stored::Yes => resident.entry.meta.lifetime.ttl(times.1) >= 0 || failure,
            Stored::No(why) => why == Unstorable::Purged || (failure && !why.is_private()),
            Stored::Undecided => false,
        };
        if stored == Stored::Yes {
            cache.l1.insert(key, &resident);
            metrics::PLAIN_BYTES
                .with_label_values(&[&route.name])
                .inc_by(resident.entry.meta.plain_len as u64);
            metrics::STORED_BYTES
                .with_label_values(&[&route.name])
                .inc_by(resident.entry.body.len() as u64);
        }
        if shared {
            route.uncacheable.invalidate(&key);
            self.land(Landing::Shared {
                resident: Arc::clone(&resident),
                began: began.count,
                hit: None,
            });
        } else {
            self.land(Landing::Unshared);
        }
        let own = headers.iter().filter(|(name, _)| {
            *name != header::CONTENT_LENGTH && !resident.entry.headers.contains_key(*name)
        });
        let own = own.map(|(name, value)| (name.clone(), value.clone())).collect();
        self.tell(Ok(Lead::Whole(outcome(stored), Arc::clone(&resident), own)));
        finish(Piece::End(Ok(())));
        match lease {
            Some(lease) if stored == Stored::Yes => {
                lease.store(&resident.entry, cache.clock.now()).await
            }
            Some(_) if shared && failure => self.parting = Parting::reply(&resident.entry),
            _ => {}
        }
        Ok(())
    }
}
