//! Refresh-ahead for parts. The hot parts of one search that are due are fetched in one call.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use foldhash::HashMap;

use super::refresh::{TICK, TRIES, schedule};
use crate::fetch::Purpose;
use crate::fetch::parts::{self, PartsOrder, Wanted};
use crate::runtime::clock::Timestamp;
use crate::serve::Route;

pub(super) async fn run(route: Weak<Route>) {
    loop {
        tokio::time::sleep(TICK).await;
        let Some(route) = route.upgrade() else { return };
        refresh_due(&route, route.context.store().clock.now());
    }
}

fn refresh_due(route: &Route, now: Timestamp) {
    let (Some(callers), list) = (&route.callers, route.hot.list()) else { return };
    let mut due = HashMap::<_, (_, Vec<_>)>::default();
    for hot in list.iter().filter(|hot| hot.route == route.context.policy.name) {
        let Some(part) = route
            .context
            .store()
            .l1
            .get(&hot.key, &<_>::default())
            .ok()
            .filter(|it| it.part.is_some())
        else {
            continue;
        };
        let Some((first_try, end)) = schedule(route, &part) else { continue };
        // If a try comes to nothing, the others are spread over the time that is left.
        let tries = part.refreshes().load(Relaxed);
        let next_try = first_try + end.since(first_try) * tries.into() / TRIES.into();
        let is_due = tries < TRIES && (next_try..end).contains(&now);
        let Some((caller, place)) = is_due.then(|| callers.search_for(&hot.key)).flatten() else {
            continue;
        };
        part.refreshes().fetch_add(1, Relaxed);
        // This request's signature may have expired, so the next caller's replaces it.
        part.set_has_caller(false);
        let (id, newer_than) = (caller.search.ids[place].clone(), part.entry.meta.began);
        let batch = due.entry(caller.search.batch_key).or_insert_with(|| (caller, Vec::new()));
        batch.1.push(Wanted { id, seen: <_>::default(), newer_than });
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
