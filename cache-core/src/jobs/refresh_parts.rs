//! Refresh-ahead for parts. The hot parts of one search that are due are fetched in one call.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use foldhash::{HashMap, HashSet};

use super::refresh::{TICK, TRIES, schedule};
use crate::fetch::Purpose;
use crate::fetch::parts::{self, PartsOrder, Wanted};
use crate::policy::key::Key;
use crate::runtime::clock::Timestamp;
use crate::serve::Route;
use crate::store::cached_entry::CachedEntry;

pub(super) async fn run(route: Weak<Route>) {
    loop {
        tokio::time::sleep(TICK).await;
        let Some(route) = route.upgrade() else { return };
        refresh_due(&route, route.context.store().clock.now());
    }
}

fn refresh_due(route: &Route, now: Timestamp) {
    let (Some(callers), list) = (&route.callers, route.hot.list()) else { return };
    let (mut due, mut seen) = (HashMap::<_, (_, Vec<_>)>::default(), HashSet::default());
    for hot in list.iter().filter(|hot| hot.route == route.context.policy.name) {
        let found = due_part(route, &hot.key, now).and_then(|_| callers.search_for(&hot.key));
        let Some((caller, place)) = found else { continue };
        // A long search has more parts than the list has room for, so a full list stands for them all.
        let places = if list.len() >= callers.most_hot_keys {
            0..caller.search.ids.len()
        } else {
            place..place + 1
        };
        for id in caller.search.ids[places].iter().filter(|id| seen.insert(id.key)) {
            let Some(part) = due_part(route, &id.key, now) else { continue };
            part.refreshes().fetch_add(1, Relaxed);
            // This request's signature may have expired, so the next caller's replaces it.
            part.set_has_caller(false);
            let batch = due
                .entry(caller.search.batch_key)
                .or_insert_with(|| (Arc::clone(&caller), Vec::new()));
            batch.1.push(Wanted {
                id: id.clone(),
                seen: <_>::default(),
                newer_than: part.entry.meta.began,
            });
        }
    }
    for (caller, wanted) in due.into_values() {
        let (search, request, purpose) =
            (Arc::clone(&caller.search), caller.request.clone(), Purpose::Ahead(now));
        parts::fetch(
            &route.context,
            PartsOrder { search, request, asked: <_>::default(), purpose, alone: false },
            wanted,
        );
    }
}

/// The part that L1 has for `key`, if it is time to refresh it.
fn due_part(route: &Route, key: &Key, now: Timestamp) -> Option<Arc<CachedEntry>> {
    let part =
        route.context.store().l1.get(key, &<_>::default()).ok().filter(|it| it.part.is_some())?;
    let ((first_try, end), tries) = (schedule(route, &part)?, part.refreshes().load(Relaxed));
    // If a try comes to nothing, the others are spread over the time that is left.
    let next_try = first_try + end.since(first_try) * tries.into() / TRIES.into();
    (tries < TRIES && (next_try..end).contains(&now)).then_some(part)
}
