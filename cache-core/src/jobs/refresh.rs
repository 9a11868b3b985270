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

use crate::fetch::{Audience, Fetch, Held, Order, Purpose};
use crate::message::outcome::Miss;
use crate::policy::key::Key;
use crate::policy::rfc::Directives;
use crate::runtime::clock::Timestamp;
use crate::serve::{Caller, Route};
use crate::store::cached_entry::CachedEntry;

pub(super) const TICK: Duration = Duration::from_millis(50);

/// The longest time between two checks of a key, since its entry may be replaced by a shorter-lived
/// one.
const RECHECK: Duration = Duration::from_secs(1);

/// How often a node tries to refresh one entry.
pub(super) const TRIES: u8 = 3;

const CONCURRENT: usize = 32;

/// Keeps the route's hot keys fresh for as long as the route lives, if it has `refresh_ahead`.
pub(crate) fn start(route: &Arc<Route>) {
    if route.callers.is_some() {
        route.context.store().tasks.spawn(run(Arc::downgrade(route)));
        if route.context.policy.settings.split.is_some() {
            route.context.store().tasks.spawn(super::refresh_parts::run(Arc::downgrade(route)));
        }
    }
}

/// When an entry is due for a refresh, and when it expires. A slow supplier is asked earlier.
pub(super) fn schedule(route: &Route, entry: &CachedEntry) -> Option<(Timestamp, Timestamp)> {
    let (meta, end) = (&entry.entry.meta, route.context.tiers.lifetime(entry)?.fresh_until());
    let life = end.since(meta.began);
    let lead = life.mul_f64(1.0 - *route.context.policy.settings.refresh_ahead?);
    let lead = lead.max((meta.cost.saturating_mul(3) / 2 + TICK * 3).min(life / 2));
    // A pushed entry is never refreshed: its sender chose its lifetime.
    meta.version.is_none().then_some((end - lead, end))
}

async fn run(route: Weak<Route>) {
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
        let (store, now) = (route.context.store(), route.context.store().clock.now());
        let instant = store.clock.instant();
        next_look.retain(|_, next: &mut Option<_>| next.is_none_or(|next| next > instant));
        let list = route.hot.list();
        let due = list.iter().filter(|hot| hot.route == route.context.policy.name);
        let due = due.filter(|hot| !next_look.contains_key(&hot.key));
        let mut due: Vec<_> = due.map(|hot| (store.l1.priority(&hot.key), hot.key)).collect();
        due.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for (_, key) in due {
            if let Some(wait) = time_to_wait(&route, &key, now) {
                next_look.insert(key, Some(instant + wait));
            } else if under_way.len() < CONCURRENT {
                // `None` keeps the key from being checked again until this refresh has ended.
                next_look.insert(key, None);
                let route = Arc::clone(&route);
                under_way.push(async move {
                    let wait = refresh_all(&route, key).await.unwrap_or(RECHECK);
                    (key, Some(route.context.store().clock.instant() + wait))
                });
            }
        }
    }
}

/// `Some` if L1 has fresh copies, and none of them is due. Parts are left to `refresh_parts`.
fn time_to_wait(route: &Route, key: &Key, now: Timestamp) -> Option<Duration> {
    let held = route.context.store().l1.variants(key);
    if held.iter().any(|copy| copy.part.is_some()) {
        return Some(RECHECK);
    }
    let (due, _) =
        held.iter().filter_map(|copy| schedule(route, copy)).filter(|(_, end)| *end > now).min()?;
    (due > now).then(|| due.since(now).min(RECHECK))
}

/// Refreshes each variant that is due, and says how long to leave the key alone.
async fn refresh_all(route: &Route, key: Key) -> Option<Duration> {
    let Some(callers) = route.callers.as_ref()?.of(&key) else {
        return refresh(route, key, None).await;
    };
    let waits = join_all(callers.iter().map(|caller| refresh(route, key, Some(caller)))).await;
    waits.into_iter().flatten().min()
}

/// Gets a newer copy of one variant from L2, or with a caller's request from the origin.
async fn refresh(route: &Route, key: Key, caller: Option<&Caller>) -> Option<Duration> {
    let (context, store) = (&route.context, route.context.store());
    let headers = caller.map(|caller| &caller.request.headers);
    let current = context.tiers.find(&key, headers, |_| false).await.best?.resident;
    let ((due, end), now) = (schedule(route, &current)?, store.clock.now());
    if end <= now {
        return None;
    }
    store.l1.insert(key, &current);
    if due > now {
        return Some(due.since(now).min(RECHECK));
    }
    if let Some(Caller { identity, request, .. }) = caller
        && current.refreshes().load(Relaxed) < TRIES
    {
        current.refreshes().fetch_add(1, Relaxed);
        // This request's signature may have expired, so the next caller's replaces it.
        current.set_has_caller(false);
        let meta = &current.entry.meta;
        let order = Order {
            identity: identity.clone(),
            asked: Directives::default(),
            purpose: Purpose::Ahead(meta.began),
            lease: Some(context.flight_variant(&meta.vary, &request.headers)),
        };
        let held = Held::new(Some(Arc::clone(&current)), Miss::Stale);
        _ = Fetch::new(context, order, held, Audience::default()).spawn(request.clone()).await;
    }
    // If nothing came of it, another try or another node's copy may come before the end.
    Some((end.since(store.clock.now()) / 3).max(TICK * 2))
}
