//! One cached route: answers from L1, or joins or leads a fetch.

mod miss;
mod present;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use futures::future::join_all;
use http::{HeaderMap, StatusCode};
use minibar_config as config;
use parking_lot::Mutex;

pub use self::miss::Pending;
pub use self::present::StoredReply;
use crate::document::Reader;
use crate::entry::Entry;
use crate::fetch::{Flight, Purpose};
use crate::hot::Refresher;
use crate::inspect::Inspector;
use crate::key::{Identity, Key, KeyRules, Tenant};
use crate::l1::MAX_VARIANTS;
use crate::l2::L2;
use crate::origin::{Origin, OriginError, OriginResponse};
use crate::outcome::{Bypass, Outcome, Tier};
use crate::purge::Scope;
use crate::redis::Redis;
use crate::request::{Request, RequestRef};
use crate::resident::Resident;
use crate::rfc::{self, Directives, Lifetime, Usability, Variant, Vary};
use crate::{Cache, StartError, offload};

pub struct CachedRoute {
    pub keys: KeyRules,
    pub settings: config::Cache,
    pub(crate) name: String,
    pub(crate) cache: Arc<Cache>,
    pub(crate) origin: Arc<dyn Origin>,
    pub(crate) l2: Option<Arc<L2>>,
    pub(crate) inspector: Inspector,
    pub(crate) scope: Scope,
    pub(crate) refresher: Option<Refresher>,
    /// The longest that a body is collected for, while others wait.
    pub(crate) timeout: Duration,
    /// The longest that a request waits for another's fetch.
    pub(crate) patience: Duration,
    pub(crate) flights: Mutex<HashMap<(Key, Variant), Flight>>,
    /// Keys whose last reply could not be shared, so that their callers do not queue.
    pub(crate) uncacheable: moka::sync::Cache<Key, (), foldhash::fast::RandomState>,
}

pub struct Served {
    pub key: Key,
    pub outcome: Outcome,
    pub reply: Result<Reply, OriginError>,
    /// What the reply's fetch took, if this request was spared it.
    pub saved: Option<Duration>,
}

pub enum Reply {
    /// An entry, just as every caller of one coding gets it.
    Stored(StoredReply),
    /// Made for this caller.
    Whole(StatusCode, HeaderMap, Bytes),
    /// Still arriving, in the origin's coding.
    Streamed(OriginResponse),
}

/// What a look in memory found.
pub enum Look {
    Hit(Served),
    Miss(Pending),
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
        let reader = Reader::new(&route.embedded, Some(&cache.budget));
        let keys = KeyRules::with_reader(route, settings, upstream, reader.clone());
        let own = settings.redis.as_ref();
        let own = own.map(|own| Redis::new(format!("redis:route:{}", route.name), own));
        let redis = own.transpose()?.or(cache.redis.clone());
        let route = Arc::new(Self {
            timeout: upstream.timeout,
            patience: upstream.timeout * 2 + upstream.concurrency.wait + upstream.quota_wait,
            scope: cache.table.scope(keys.query_filter()),
            keys,
            settings: settings.clone(),
            name: route.name.clone(),
            cache: Arc::clone(cache),
            origin,
            l2: redis.map(|redis| L2::new(cache, redis)),
            inspector: Inspector::with_reader(settings, reader),
            refresher: settings.refresh_ahead.map(|at| Refresher::new(*at, &cache.config.hot_keys)),
            flights: Mutex::default(),
            uncacheable: moka::sync::Cache::builder()
                .max_capacity(100_000)
                .time_to_live(Duration::from_secs(5))
                .build_with_hasher(<_>::default()),
        });
        route.follow_pushes();
        Refresher::start(&route);
        Ok(Some(route))
    }

    /// [`Self::look`], and on a miss [`Pending::resolve`].
    pub async fn serve(
        self: &Arc<Self>,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
    ) -> Result<Served, Bypass> {
        Ok(match self.look(request, &forwarded).await? {
            Look::Hit(served) => served,
            Look::Miss(pending) => pending.resolve(request, forwarded, None).await,
        })
    }

    /// Counts the request, and answers it if L1 can. `forwarded` makes the request as the origin
    /// is to see it, and a hit seldom calls it.
    pub async fn look(
        self: &Arc<Self>,
        request: RequestRef<'_>,
        forwarded: impl Fn() -> Request,
    ) -> Result<Look, Bypass> {
        let identity = self.identify(request).await?;
        let (key, asked) = (identity.key, Directives::of_request(&self.settings, request.headers));
        if self.cache.purges.is_superseded() {
            return Err(Bypass::Superseded);
        } else if asked.no_store && !asked.only_if_cached {
            return Err(Bypass::NoStore);
        }
        let now = self.cache.clock.now();
        let held = self.cache.l1.touch(&key, request.headers);
        let lifetime = held.as_ref().and_then(|resident| self.lifetime(resident));
        let lifetime =
            lifetime.filter(|lifetime| lifetime.usability(now, &asked) == Usability::Usable);
        let locate = || self.keys.locate(request.target);
        let is_noticed = self.cache.hot.count(&key, lifetime.is_none(), &self.name, locate);
        if let Some(refresher) = &self.refresher
            && (is_noticed || Refresher::lacks_request(&self.cache, &key, held.as_deref()))
        {
            refresher.remember(&identity, held.as_deref(), forwarded());
        }
        if held.is_none()
            && rfc::is_conditional(request.headers)
            && !asked.only_if_cached
            && self.uncacheable.contains_key(&key)
        {
            return Err(Bypass::Conditional);
        }
        let Some((resident, lifetime)) = held.zip(lifetime) else {
            return Ok(Look::Miss(Pending::new(self, identity, asked, Purpose::Answer)));
        };
        let outcome = Outcome::Hit { tier: Tier::L1, ttl: lifetime.ttl(now) };
        self.count_tenant(&identity, request, outcome);
        Ok(Look::Hit(self.present(key, resident, request, outcome, now, None).await))
    }

    pub(crate) async fn identify(
        self: &Arc<Self>,
        request: RequestRef<'_>,
    ) -> Result<Identity, Bypass> {
        if offload::is_light(request.parsing_work()) {
            return self.keys.identify(request);
        }
        let (route, owned) = (Arc::clone(self), Box::new(request.to_owned()));
        Box::pin(offload::heavy(move || route.keys.identify(Request::as_ref(&owned)))).await
    }

    /// Which of a key's fetches a request waits for, given what its stored replies vary on.
    pub(crate) fn flight_variant(&self, known: &Vary, request: &HeaderMap) -> Variant {
        known.union(self.keys.implied_vary()).flight(request)
    }

    fn count_tenant(&self, identity: &Identity, request: RequestRef<'_>, outcome: Outcome) {
        if let Some(tenant) = identity.payer(request) {
            self.cache.tenants.count(tenant, outcome);
        }
    }

    /// An entry's lifetime after the purges so far. `None` if it may not be served at all.
    pub(crate) fn lifetime(&self, resident: &Resident) -> Option<Lifetime> {
        resident.lifetime(&self.cache.table, &self.scope).filter(|_| self.cache.purges.may_serve())
    }

    /// Takes in another node's entry, unless it is older than this node's memory of purges.
    pub(crate) fn adopt(&self, entry: Entry) -> Option<Arc<Resident>> {
        self.cache.table.count_at(entry.meta.position).map(|count| Resident::new(entry, count))
    }

    /// Reads L2, if this node may. Without `request`, whichever variant is the latest.
    pub(crate) async fn read_l2(
        &self,
        key: &Key,
        request: Option<&HeaderMap>,
    ) -> Option<Arc<Resident>> {
        self.search_l2(key, request).await.0
    }

    /// The same, and what the key's latest reply varies on.
    pub(crate) async fn search_l2(
        &self,
        key: &Key,
        request: Option<&HeaderMap>,
    ) -> (Option<Arc<Resident>>, Vary) {
        let Some(l2) = self.l2.as_ref().filter(|_| self.cache.purges.is_in_step()) else {
            return <_>::default();
        };
        let Some(latest) = l2.latest(key).await else { return <_>::default() };
        let vary = latest.meta.vary.clone();
        let Some(request) = request.filter(|request| !latest.suits(request)) else {
            return (self.adopt(latest), vary);
        };
        let mut variants = vary.likely_variants(request);
        let slot = |variant: &Variant| usize::from(variant.as_bytes()[0]) % MAX_VARIANTS;
        variants.sort_by_key(slot);
        variants.dedup_by_key(|variant| slot(variant));
        let others = Box::pin(join_all(variants.into_iter().map(|one| l2.in_slot(key, one)))).await;
        let suiting = others.into_iter().flatten().filter(|entry| entry.suits(request));
        (suiting.max_by_key(|entry| entry.meta.began).and_then(|entry| self.adopt(entry)), vary)
    }

    /// Copies a key's latest entry from L2 to L1.
    pub(crate) async fn promote(&self, key: Key) {
        let found = self.read_l2(&key, None).await;
        if let Some(resident) = found.filter(|resident| self.lifetime(resident).is_some()) {
            self.cache.l1.insert(key, &resident);
        }
    }

    /// Updates that overflow the queue are loaded at their first request instead.
    fn follow_pushes(self: &Arc<Self>) {
        if self.l2.is_none() {
            return;
        }
        let (route, mut updates) = (Arc::downgrade(self), self.cache.purges.updates());
        self.cache.tasks.spawn(async move {
            loop {
                // Now and then without an update too, to end when a reload has dropped the route.
                let update = tokio::time::timeout(Duration::from_secs(60), updates.recv()).await;
                let Some(route) = route.upgrade() else { break };
                if let Ok(Ok(update)) = update
                    && update.route == route.name
                {
                    route.promote(update.key).await;
                }
            }
        });
    }
}

impl Identity {
    /// Whom a request is counted against: its gateway key's tenant, or else its own.
    pub(crate) fn payer<'a>(&'a self, request: RequestRef<'a>) -> Option<&'a Tenant> {
        request.client.or(self.tenant.as_ref())
    }
}
