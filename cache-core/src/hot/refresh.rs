//! Refresh-ahead: a hot key is fetched again before it expires.
//!
//! Every node tries at the same moment. The lease lets one call the origin, and the others copy
//! its entry from L2. The request that is replayed is a recent caller's, and never leaves memory.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use minibar_config::HotKeys;

use super::NAMED_WINDOWS;
use crate::clock::Timestamp;
use crate::fetch::{Fetch, Purpose};
use crate::key::{Identity, Key};
use crate::l1::MAX_VARIANTS;
use crate::outcome::{Miss, Tier};
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::{Directives, Variant};
use crate::{Cache, CachedRoute};

const TICK: Duration = Duration::from_millis(50);

/// The longest between two looks at a key, whose entry may be replaced by a shorter-lived one.
const RECHECK: Duration = Duration::from_secs(1);

/// How often a node tries to refresh one entry.
const TRIES: u8 = 3;

const CONCURRENT: usize = 32;
const REQUEST_BYTES: u64 = 16 << 20;

/// What the client's read buffer, which a request's headers keep alive, adds to it.
const REQUEST_OVERHEAD: usize = 8 << 10;

pub(crate) struct Refresher {
    share: f64,
    /// For each key, the latest caller of each variant.
    callers: moka::sync::Cache<Key, Vec<Arc<Caller>>>,
}

struct Caller {
    variant: Variant,
    identity: Identity,
    request: Request,
}

impl Refresher {
    pub fn new(share: f64, settings: &HotKeys) -> Self {
        let weight = |_: &Key, callers: &Vec<Arc<Caller>>| {
            let sizes = callers.iter().map(|caller| caller.request.body.len() + REQUEST_OVERHEAD);
            sizes.sum::<usize>().try_into().unwrap_or(u32::MAX)
        };
        let life = settings.window * if settings.always.is_empty() { 1 } else { NAMED_WINDOWS };
        let callers = moka::sync::Cache::builder().max_capacity(REQUEST_BYTES).weigher(weight);
        Self { share, callers: callers.time_to_live(life).build() }
    }

    /// Whether this entry of a hot key has not been asked for since it was fetched.
    pub fn lacks_request(cache: &Cache, key: &Key, held: Option<&Resident>) -> bool {
        held.is_some_and(|held| !held.has_caller.load(Relaxed) && cache.hot.contains(key))
    }

    pub fn remember(&self, identity: &Identity, held: Option<&Resident>, request: Request) {
        let variant = held.map(|held| held.entry.meta.variant).unwrap_or_default();
        held.inspect(|held| held.has_caller.store(true, Relaxed));
        let mut callers = self.callers.get(&identity.key).unwrap_or_default();
        // One whose variant was not known gives way to any other.
        callers.retain(|caller| caller.variant != variant && caller.variant != Variant::default());
        callers.insert(0, Arc::new(Caller { variant, identity: identity.clone(), request }));
        callers.truncate(MAX_VARIANTS);
        self.callers.insert(identity.key, callers);
    }

    pub fn start(route: &Arc<CachedRoute>) {
        if route.refresher.is_some() {
            route.cache.tasks.spawn(run(Arc::downgrade(route)));
        }
    }

    /// When an entry is due, and when it is too late. A slow supplier is asked earlier.
    fn term(&self, route: &CachedRoute, resident: &Resident) -> Option<(Timestamp, Timestamp)> {
        let (meta, end) = (&resident.entry.meta, route.lifetime(resident)?.fresh_until());
        let life = end.since(meta.began);
        let lead = life.mul_f64(1.0 - self.share);
        let lead = lead.max((meta.cost.saturating_mul(3) / 2 + TICK * 3).min(life / 2));
        // What was pushed stands for as long as its sender said.
        meta.version.is_none().then_some((end - lead, end))
    }
}

async fn run(route: Weak<CachedRoute>) {
    let (mut next_look, mut under_way) = (HashMap::default(), FuturesUnordered::new());
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some((key, next)) = under_way.next() => {
                next_look.insert(key, next);
                continue;
            }
            _ = tick.tick() => {}
        }
        let Some(route) = route.upgrade() else { return };
        let (cache, now) = (&route.cache, route.cache.clock.now());
        let instant = cache.clock.instant();
        next_look.retain(|_, next: &mut Option<_>| next.is_none_or(|next| next > instant));
        let list = cache.hot.list();
        let due = list.iter().filter(|hot| hot.route == route.name);
        let due = due.filter(|hot| !next_look.contains_key(&hot.key));
        let mut due: Vec<_> = due.map(|hot| (cache.l1.priority(&hot.key), hot.key)).collect();
        due.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for (_, key) in due {
            if let Some(wait) = time_to_wait(&route, &key, now) {
                next_look.insert(key, Some(instant + wait));
            } else if under_way.len() < CONCURRENT {
                // Not before this refresh has ended.
                next_look.insert(key, None);
                let route = Arc::clone(&route);
                under_way.push(async move {
                    let wait = tend_all(&route, key).await.unwrap_or(RECHECK);
                    (key, Some(route.cache.clock.instant() + wait))
                });
            }
        }
    }
}

/// `Some` if L1 has fresh copies, and none of them is due.
fn time_to_wait(route: &CachedRoute, key: &Key, now: Timestamp) -> Option<Duration> {
    let (refresher, held) = (route.refresher.as_ref()?, route.cache.l1.variants(key));
    let terms = held.iter().filter_map(|copy| refresher.term(route, copy));
    let (due, _) = terms.filter(|(_, end)| *end > now).min()?;
    (due > now).then(|| due.since(now).min(RECHECK))
}

/// Says how long to leave the key alone.
async fn tend_all(route: &Arc<CachedRoute>, key: Key) -> Option<Duration> {
    let Some(callers) = route.refresher.as_ref()?.callers.get(&key) else {
        return tend(route, key, None).await;
    };
    let waits = join_all(callers.iter().map(|caller| tend(route, key, Some(caller)))).await;
    waits.into_iter().flatten().min()
}

/// Gets a newer copy of one variant from L2, or with a caller's request from the origin.
async fn tend(route: &Arc<CachedRoute>, key: Key, caller: Option<&Caller>) -> Option<Duration> {
    let (cache, refresher) = (&route.cache, route.refresher.as_ref()?);
    let headers = caller.map(|caller| &caller.request.headers);
    let own = match headers {
        Some(headers) => cache.l1.get(&key, headers).ok(),
        None => cache.l1.variants(&key).first().cloned(),
    };
    let copies = route.read_l2(&key, headers).await.into_iter().chain(own);
    let live = copies.filter_map(|copy| Some((refresher.term(route, &copy)?, copy)));
    let ((due, end), current) = live.max_by_key(|(_, copy)| copy.entry.meta.began)?;
    let now = cache.clock.now();
    if end <= now {
        return None;
    }
    cache.l1.insert(key, &current);
    if due > now {
        return Some(due.since(now).min(RECHECK));
    }
    if let Some(Caller { identity, request, .. }) = caller
        && current.refreshes.load(Relaxed) < TRIES
    {
        current.refreshes.fetch_add(1, Relaxed);
        // If this request has expired, the next caller's will not have.
        current.has_caller.store(false, Relaxed);
        let meta = &current.entry.meta;
        let fetch = Fetch {
            route: Arc::clone(route),
            identity: identity.clone(),
            asked: Directives::default(),
            purpose: Purpose::Ahead(meta.began),
            miss: Miss::Stale,
            turn: Some(route.flight_variant(&meta.vary, &request.headers)),
            stale: Some((Arc::clone(&current), Tier::L1)),
            seat: None,
            leader: None,
            parting: None,
            known_vary: meta.vary.clone(),
        };
        _ = Box::new(fetch).spawn(request.clone()).await;
    }
    // If nothing came of it, another try or another node's copy may come before the end.
    Some((end.since(cache.clock.now()) / 3).max(TICK * 2))
}
