//! One cached route: answers from L1, or joins or leads a fetch.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::{HeaderMap, StatusCode, header};
use minibar_config as config;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::compression::{self, Accepted, Coding};
use crate::entry::Entry;
use crate::fetch::{Fetch, Flight, Landing, Seat, Waiting};
use crate::inspect::Inspector;
use crate::key::{Identity, Key, KeyRules};
use crate::origin::{Origin, OriginError, OriginResponse};
use crate::outcome::{Bypass, Miss, Outcome, Tier};
use crate::purge::Scope;
use crate::redis::Redis;
use crate::request::{Request, RequestRef};
use crate::resident::Resident;
use crate::rfc::{self, Answer, Directives, Usability, Variant};
use crate::{Cache, StartError, l2, offload};

/// Fetches that a request waits on before it makes its own.
const MAX_JOINS: usize = 3;

pub struct CachedRoute {
    pub keys: KeyRules,
    pub settings: config::Cache,
    pub(crate) name: String,
    pub(crate) cache: Arc<Cache>,
    pub(crate) origin: Arc<dyn Origin>,
    pub(crate) redis: Option<Arc<Redis>>,
    pub(crate) inspector: Inspector,
    pub(crate) scope: Scope,
    /// The longest that a request waits for another's fetch.
    pub(crate) patience: Duration,
    pub(crate) flights: Mutex<HashMap<(Key, Variant), Flight>>,
    /// Keys whose last reply could not be shared, so that their callers do not queue.
    pub(crate) uncacheable: moka::sync::Cache<Key, ()>,
}

pub struct Served {
    pub outcome: Outcome,
    pub reply: Result<Reply, OriginError>,
}

pub enum Reply {
    Whole(StatusCode, HeaderMap, Bytes),
    /// Still arriving, in the origin's coding.
    Streamed(OriginResponse),
}

impl CachedRoute {
    /// `None` for a route that does not cache.
    pub fn new(
        cache: &Arc<Cache>,
        config: &config::Config,
        route: &config::Route,
        origin: Arc<dyn Origin>,
    ) -> Result<Option<Arc<Self>>, StartError> {
        let Some((settings, upstream)) =
            route.cache.as_ref().zip(config.upstreams.get(&route.upstream))
        else {
            return Ok(None);
        };
        let keys = KeyRules::new(route, settings, upstream);
        let own = settings
            .redis
            .as_ref()
            .map(|own| Redis::new(format!("redis:route:{}", route.name), own));
        let route = Arc::new(Self {
            patience: upstream.timeout * 2,
            scope: cache.table.scope(keys.query_filter()),
            keys,
            settings: settings.clone(),
            name: route.name.clone(),
            cache: Arc::clone(cache),
            origin,
            redis: own.transpose()?.or(cache.redis.clone()),
            inspector: Inspector::new(settings),
            flights: Mutex::default(),
            uncacheable: moka::sync::Cache::builder()
                .max_capacity(100_000)
                .time_to_live(Duration::from_secs(5))
                .build(),
        });
        if let Some(redis) = route.redis.clone() {
            let (route, mut updates) = (Arc::downgrade(&route), cache.purges.updates());
            cache.tasks.spawn(async move {
                // Updates that overflow the queue are loaded at their first request instead.
                loop {
                    let update = updates.recv().await;
                    let Some(route) = route.upgrade() else { break };
                    if let Ok(update) = update
                        && update.route == route.name
                        && let Some(entry) = l2::get(&redis, &update.key, &HeaderMap::new()).await
                        && let Some(resident) =
                            route.adopt(entry).filter(|_| route.cache.purges.is_in_step())
                    {
                        route.cache.l1.insert(update.key, &resident);
                    }
                }
            });
        }
        Ok(Some(route))
    }

    /// Takes in another node's entry, unless it is older than this node's memory of purges.
    pub(crate) fn adopt(&self, entry: Entry) -> Option<Arc<Resident>> {
        self.cache.table.count_at(entry.meta.position).map(|count| Resident::new(entry, count))
    }

    pub(crate) async fn identify(
        self: &Arc<Self>,
        request: RequestRef<'_>,
    ) -> Result<Identity, Bypass> {
        if offload::is_light(request.body.len())
            && !request.headers.contains_key(header::CONTENT_ENCODING)
        {
            return self.keys.identify(request);
        }
        let (route, owned) = (Arc::clone(self), request.to_owned());
        offload::sized(usize::MAX, move || route.keys.identify(owned.as_ref())).await
    }

    /// `forwarded` makes the request as the origin is to see it, and is called only on a miss.
    pub async fn serve(
        self: &Arc<Self>,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
    ) -> Result<Served, Bypass> {
        let identity = self.identify(request).await?;
        let tenant = request.client.cloned().or(identity.tenant.clone());
        let served = self.answer(identity, request, forwarded).await?;
        if let Some(tenant) = tenant {
            self.cache.tenants.count(&tenant, served.outcome);
        }
        Ok(served)
    }

    async fn answer(
        self: &Arc<Self>,
        identity: Identity,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
    ) -> Result<Served, Bypass> {
        let (key, asked) = (identity.key, Directives::of_request(&self.settings, request.headers));
        if asked.no_store {
            return Err(Bypass::NoStore);
        }
        let arrival = self.cache.table.count();
        let (mut joins, mut learnt) = (0, None);
        loop {
            let found = self.cache.l1.get(&key, request.headers);
            let (mut miss, variant) = match &found {
                Ok(resident) => (Miss::UriMiss, resident.entry.meta.variant),
                Err(vary) if vary.0.is_empty() => (Miss::UriMiss, learnt.unwrap_or_default()),
                Err(vary) => (Miss::VaryMiss, vary.variant(request.headers)),
            };
            let (mut stale, mut hit) = (None, None);
            if let Some(resident) = found.ok().filter(|_| self.cache.purges.may_serve()) {
                let now = self.cache.clock.now();
                if let Some(lifetime) = resident.lifetime(&self.cache.table, &self.scope) {
                    let outcome = Outcome::Hit { tier: Tier::L1, ttl: lifetime.ttl(now) };
                    match lifetime.usability(now, &asked) {
                        Usability::Usable => {
                            return Ok(self.present(key, &resident, request, outcome).await);
                        }
                        Usability::UsableWhileRefreshing => {
                            hit = Some((Arc::clone(&resident), outcome))
                        }
                        Usability::Stale => miss = Miss::Stale,
                        Usability::Refused => miss = Miss::Request,
                    }
                    stale = Some(resident);
                } else {
                    self.cache.l1.remove(key, &resident);
                }
            }
            let alone = joins == MAX_JOINS
                || asked.no_cache
                || asked.only_if_cached
                || self.uncacheable.contains_key(&key);
            let seat = if alone { Ok(None) } else { Seat::take(self, (key, variant)).map(Some) };
            let flight = seat.map(|seat| {
                let (leader, answer) = oneshot::channel();
                let fetch = Fetch {
                    route: Arc::clone(self),
                    identity: identity.clone(),
                    request: forwarded(),
                    asked,
                    miss,
                    stale,
                    seat,
                    leader: Some(leader),
                    parting: None,
                };
                self.cache.tasks.spawn_job(fetch.run());
                answer
            });
            if let Some((resident, outcome)) = hit {
                return Ok(self.present(key, &resident, request, outcome).await);
            }
            let failed =
                |error| Ok(Served { outcome: Outcome::Failed { miss }, reply: Err(error) });
            let mut landed = match flight {
                Err(landed) => landed,
                Ok(answer) => {
                    return match answer.await.unwrap_or(Err(OriginError::Internal)) {
                        Err(error) => failed(error),
                        Ok(Lead::Streamed(outcome, response)) => {
                            Ok(Served { outcome, reply: Ok(Reply::Streamed(response)) })
                        }
                        Ok(Lead::Whole(outcome, resident, own)) => {
                            let mut served = self.present(key, &resident, request, outcome).await;
                            if let Ok(Reply::Whole(_, headers, _)) = &mut served.reply {
                                headers.extend(own);
                            }
                            Ok(served)
                        }
                    };
                }
            };
            let _waiting = Waiting::begin();
            // A fetch that panicked closes the channel, and one of its waiters leads the next.
            let Ok(landing) = tokio::time::timeout(self.patience, landed.wait_for(Option::is_some))
                .await
                .map(|landing| landing.ok()?.clone())
            else {
                return failed(OriginError::Timeout);
            };
            match landing {
                Some(Landing::Failed(error)) => return failed(error),
                Some(Landing::Unshared) => joins = MAX_JOINS - 1,
                Some(Landing::Shared { resident, began, hit }) => {
                    let meta = &resident.entry.meta;
                    learnt = Some(meta.vary.variant(request.headers));
                    // No purge may lie between the start of the fetch and this request's arrival.
                    let current = began >= arrival
                        || resident.lifetime(&self.cache.table, &self.scope) == Some(meta.lifetime);
                    if current && learnt == Some(meta.variant) {
                        return Ok(self
                            .present(
                                key,
                                &resident,
                                request,
                                hit.unwrap_or(Outcome::Collapsed { miss }),
                            )
                            .await);
                    }
                }
                None => {}
            }
            joins += 1;
        }
    }

    /// Fits a shared reply to one caller: its coding, its token and its conditions.
    async fn present(
        &self,
        key: Key,
        resident: &Resident,
        request: RequestRef<'_>,
        outcome: Outcome,
    ) -> Served {
        let (entry, accepted) = (&resident.entry, Accepted::of(request.headers));
        let echoes = !entry.meta.echo.is_empty() && !matches!(outcome, Outcome::Fetched { .. });
        let plain = echoes || request.headers.contains_key(header::RANGE);
        let coding = if plain { Coding::Identity } else { resident.coding_for(accepted) };
        let Some((mut body, is_new)) = resident.body(coding).await else {
            self.cache.l1.remove(key, resident);
            return Served { outcome, reply: Err(OriginError::BadReply) };
        };
        if is_new {
            self.cache.l1.reweigh(key);
        }
        if echoes {
            body = compression::exact(
                entry.meta.echo.apply(&body, &self.inspector.echo_values(request)),
            );
        }
        let (mut status, mut headers, len) =
            (entry.status, resident.headers(coding, body.len()), body.len());
        if !matches!(outcome, Outcome::Fetched { .. }) {
            headers.insert(header::AGE, entry.meta.lifetime.age(self.cache.clock.now()).into());
        }
        if rfc::is_conditional(request.headers) {
            let range;
            (status, body, range) =
                match rfc::answer(request.method, request.headers, status, &headers, len) {
                    Answer::Whole => (status, body, None),
                    Answer::NotModified => (StatusCode::NOT_MODIFIED, Bytes::new(), None),
                    Answer::Unsatisfiable => {
                        (StatusCode::RANGE_NOT_SATISFIABLE, Bytes::new(), Some("*".to_owned()))
                    }
                    Answer::Part(part) => (
                        StatusCode::PARTIAL_CONTENT,
                        body.slice(part.clone()),
                        Some(format!("{}-{}", part.start, part.end - 1)),
                    ),
                };
            if let Some(range) =
                range.and_then(|range| format!("bytes {range}/{len}").try_into().ok())
            {
                headers.insert(header::CONTENT_RANGE, range);
                headers.insert(header::CONTENT_LENGTH, body.len().into());
            }
        }
        Served { outcome, reply: Ok(Reply::Whole(status, headers, body)) }
    }
}

/// What a fetch gives the request that started it.
pub(crate) enum Lead {
    /// With the headers that are for this caller alone.
    Whole(Outcome, Arc<Resident>, HeaderMap),
    Streamed(Outcome, OriginResponse),
}
