//! A fetch: a task of its own, so that it outlives the client that started it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use crate::clock::Timestamp;
use crate::compression::{self, Coding, DecodeError};
use crate::entry::{Entry, Meta};
use crate::key::{Identity, Key};
use crate::origin::{OriginBody, OriginError, OriginResponse, is_failure};
use crate::outcome::{Miss, Outcome, Stored, Tier, Unstorable};
use crate::purge::{Count, Snapshot, Subject};
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::{self, Directives, Exchange, Lifetime, Usability, Variant, Vary};
use crate::route::{CachedRoute, Lead};
use crate::{l2, metrics, offload};

/// A body that ends this soon after its head goes to the leader whole, with its length.
const LINGER: Duration = Duration::from_millis(50);

/// What a fetch leaves for its waiters.
#[derive(Clone)]
pub(crate) enum Landing {
    Shared { resident: Arc<Resident>, began: Count, hit: Option<Outcome> },
    Unshared,
    Failed(OriginError),
}

pub(crate) type Flight = watch::Receiver<Option<Landing>>;

/// The right to fetch a key. Dropping it, in a panic too, frees the waiters.
pub(crate) struct Seat {
    route: Arc<CachedRoute>,
    flight: (Key, Variant),
    waiters: watch::Sender<Option<Landing>>,
}

impl Seat {
    pub fn take(route: &Arc<CachedRoute>, flight: (Key, Variant)) -> Result<Self, Flight> {
        let mut flights = route.flights.lock();
        if let Some(taken) = flights.get(&flight) {
            return Err(taken.clone());
        }
        let (waiters, landed) = watch::channel(None);
        flights.insert(flight, landed);
        Ok(Self { route: Arc::clone(route), flight, waiters })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.route.flights.lock().remove(&self.flight);
    }
}

enum Piece {
    Chunk(Bytes),
    /// The fetch keeps no more, and the leader reads on at its own pace.
    Rest(Box<dyn OriginBody>),
    End(Result<(), OriginError>),
}

/// The leader's view of a body. The queue shares the fetch's buffers, and so its bound.
struct Relay(mpsc::UnboundedReceiver<Piece>, Option<Box<dyn OriginBody>>);

#[async_trait]
impl OriginBody for Relay {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        match &mut self.1 {
            Some(rest) => rest.chunk().await,
            None => match self.0.recv().await.ok_or(OriginError::Internal)? {
                Piece::Chunk(chunk) => Ok(Some(chunk)),
                Piece::Rest(rest) => self.1.insert(rest).chunk().await,
                Piece::End(end) => end.map(|()| None),
            },
        }
    }
}

pub(crate) struct Fetch {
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
        let began = self.route.cache.table.snapshot();
        if self.look_again(began).await {
            return;
        }
        let (pieces, relay) = mpsc::unbounded_channel();
        if let Err(error) = self.call(began, &pieces, Relay(relay, None)).await {
            _ = pieces.send(Piece::End(Err(error)));
            if !self.rescue(began) {
                self.land(Landing::Failed(error));
                self.tell(Err(error));
            }
        }
    }

    /// Frees the seat first, so that a waiter which tries again does not meet this fetch.
    fn land(&mut self, landing: Landing) {
        if let Some(waiters) = self.seat.take().map(|seat| seat.waiters.clone()) {
            waiters.send_replace(Some(landing));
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
    async fn look_again(&mut self, began: Snapshot) -> bool {
        let (route, key) = (Arc::clone(&self.route), self.identity.key);
        let cache = &route.cache;
        for tier in [Tier::L1, Tier::L2] {
            let found = match (tier, &route.redis) {
                (Tier::L1, _) => cache.l1.get(&key, &self.request.headers).ok(),
                (Tier::L2, Some(redis)) if cache.purges.is_in_step() => {
                    let entry = l2::get(redis, &key, &self.request.headers).await;
                    entry.and_then(|entry| {
                        cache
                            .table
                            .count_at(entry.meta.position)
                            .map(|count| Resident::new(entry, count))
                    })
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
                self.hit(resident, began, Outcome::Hit { tier, ttl: lifetime.ttl(now) });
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

    fn rescue(&mut self, began: Snapshot) -> bool {
        self.stand_in()
            .map(|(stale, ttl)| self.hit(stale, began, Outcome::Rescued { tier: Tier::L1, ttl }))
            .is_some()
    }

    async fn call(
        &mut self,
        began: Snapshot,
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
        if is_failure(fetched) && self.rescue(began) {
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
                route.uncacheable.insert(key, ());
                self.land(Landing::Unshared);
                stream(self, Stored::No(why));
                finish(if refusal.is_some() { Piece::Rest(body) } else { Piece::End(Ok(())) });
                return Ok(());
            }
        };
        if failure && self.rescue(began) {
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
            route.uncacheable.insert(key, ());
            self.land(Landing::Unshared);
        }
        let own = headers.iter().filter(|(name, _)| {
            *name != header::CONTENT_LENGTH && !resident.entry.headers.contains_key(*name)
        });
        let own = own.map(|(name, value)| (name.clone(), value.clone())).collect();
        self.tell(Ok(Lead::Whole(outcome(stored), Arc::clone(&resident), own)));
        finish(Piece::End(Ok(())));
        drop(body);
        if let Some(redis) =
            route.redis.as_ref().filter(|_| stored == Stored::Yes && cache.purges.is_in_step())
        {
            l2::put(redis, &key, &resident.entry, cache.clock.now()).await;
        }
        Ok(())
    }
}

/// A complete reply, yet to be inspected and compressed.
struct Draft {
    identity: Identity,
    request: Request,
    status: StatusCode,
    headers: HeaderMap,
    coding: Option<Coding>,
    bytes: Bytes,
    began: Snapshot,
    times: (Timestamp, Timestamp),
}

impl Draft {
    /// The entry, whether it may be stored, and whether it is a failure of the origin.
    fn finish(self, route: &CachedRoute) -> Result<(Arc<Resident>, Stored, bool), Unstorable> {
        let Self {
            identity: Identity { key, tenant },
            request,
            status,
            headers,
            coding,
            bytes,
            began,
            times,
        } = self;
        let (config, coding) = (&route.cache.config, coding.ok_or(Unstorable::Unreadable)?);
        let plain =
            compression::decode(coding, &bytes, *config.l1.max_entry_size).map_err(|error| {
                match error {
                    DecodeError::TooLarge => Unstorable::TooLarge,
                    DecodeError::Corrupt => Unstorable::Unreadable,
                }
            })?;
        // A failure's body is often a proxy's HTML, and is shared all the same.
        let findings = route.inspector.inspect(status, &headers, &plain);
        let readable = findings.as_ref().map(drop).map_err(|why| *why);
        let mut findings =
            if is_failure(status) { findings.unwrap_or_default() } else { findings? };
        findings.tags.extend(route.inspector.request_tags(request.as_ref())?);
        let tags: std::collections::BTreeSet<_> =
            findings.tags.iter().map(|tag| Subject::tag(tag)).collect();
        if tags.len() > route.settings.max_tags {
            return Err(Unstorable::TooManyTags);
        }
        let exchange = Exchange {
            request: &request.headers,
            status,
            headers: &headers,
            requested_at: times.0,
            received_at: times.1,
        };
        let lifetime = exchange
            .lifetime(&route.settings, &key, findings.rule_ttl)
            .and_then(|lifetime| readable.map(|()| lifetime));

        let locator = route.keys.locate(request.as_ref().target);
        let subjects = [Subject::EVERYTHING, Subject::key(&key), Subject::route(&route.name)]
            .into_iter()
            .chain(tags);
        let subjects = subjects
            .chain(tenant.map(|tenant| Subject::tenant(tenant.id())))
            .chain(locator.spellings().map(|url| Subject::url(&url)));
        let packed = (coding == Coding::Identity)
            .then(|| compression::pack(&config.compression, &headers, &plain))
            .flatten();
        let vary = Vary::of(&headers);
        let meta = Meta {
            coding: if packed.is_some() { Coding::Zstd } else { coding },
            plain_len: plain.len(),
            lifetime: lifetime.unwrap_or(Lifetime::spent(times.1)),
            variant: vary.variant(&request.headers),
            vary,
            position: began.position,
            subjects: subjects.collect(),
            locator,
            began: times.0,
            cost: route.cache.clock.now().since(times.0),
            echo: findings.echo,
        };
        let entry = Entry {
            status,
            headers: rfc::shared_headers(&route.settings, headers),
            meta,
            body: packed.unwrap_or(bytes),
        };
        Ok((
            Resident::new(entry, began.count),
            lifetime.map_or_else(Stored::No, |_| Stored::Yes),
            findings.failure || is_failure(status),
        ))
    }
}
