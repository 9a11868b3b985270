//! Getting hold of a part for each id of a search.

use std::sync::Arc;

use crate::fetch::parts::{self, Answer, Call, PartResult, PartsOrder, Wanted};
use crate::fetch::{Purpose, Waiting};
use crate::message::origin::OriginError;
use crate::message::outcome::{Miss, Stored, Tier, Unstorable};
use crate::message::request::{Request, RequestRef};
use crate::policy::rfc::{Directives, Lifetime, Usability};
use crate::policy::split::{Mentions, Search};
use crate::runtime::clock::Timestamp;
use crate::runtime::metrics;
use crate::serve::Route;
use crate::serve::callers::Searcher;
use crate::store::cached_entry::CachedEntry;
use crate::store::l2::CallId;
use crate::store::parts::PartEntries;
use crate::store::tiers::Arrival;

/// One search on its way to an answer.
pub(crate) struct Gathering {
    pub(super) route: Arc<Route>,
    pub(super) search: Arc<Search>,
    pub(super) asked: Directives,
    pub(super) purpose: Purpose,
    arrival: Arrival,
    /// One for each id.
    pub(super) slots: Vec<Slot>,
    /// Why the origin is needed.
    pub(super) miss: Miss,
    /// A purge has ended a part that it waited for.
    pub(super) was_overtaken: bool,
}

#[derive(Default)]
pub(super) struct Slot {
    /// The newest copy that no purge has ended, which may be stale.
    pub copy: Option<(Arc<CachedEntry>, Lifetime)>,
    pub state: State,
    seen: CallId,
    /// A copy will do only if its fetch began after this.
    pub newer_than: Timestamp,
}

#[derive(Clone, Default)]
pub(super) enum State {
    #[default]
    Missing,
    Held(Tier),
    /// Within `stale_while_revalidate`.
    Stale(Tier),
    /// Another node has fetched it meanwhile.
    Shared,
    Fetched(Stored, Arc<Call>),
    /// A call that this search may learn of gave no part for it.
    Lacking(Arc<Call>),
    /// Its call failed, and the stale copy stands in.
    Rescued,
}

impl Slot {
    /// The part that goes into the answer.
    pub fn part(&self) -> Option<&(Arc<CachedEntry>, Lifetime)> {
        self.copy.as_ref().filter(|_| !matches!(self.state, State::Missing | State::Lacking(_)))
    }

    pub fn has_items(&self) -> bool {
        self.part().is_some_and(|(entry, _)| !entry.entry.body.is_empty())
    }

    pub fn is_held(&self) -> bool {
        matches!(self.state, State::Held(_) | State::Stale(_))
    }
}

impl Gathering {
    pub(super) fn new(
        route: &Arc<Route>,
        search: Arc<Search>,
        asked: Directives,
        purpose: Purpose,
    ) -> Self {
        let (arrival, slots) =
            (route.context.tiers.arrival(), search.ids.iter().map(|_| Slot::default()).collect());
        Self {
            route: Arc::clone(route),
            search,
            asked,
            purpose,
            arrival,
            slots,
            miss: Miss::UriMiss,
            was_overtaken: false,
        }
    }

    pub fn used_l2(&self) -> bool {
        self.slots
            .iter()
            .any(|slot| matches!(slot.state, State::Held(Tier::L2) | State::Stale(Tier::L2)))
    }

    pub fn holds_all(&self) -> bool {
        self.slots.iter().all(Slot::is_held)
    }

    /// Each id's copy, fresh or stale.
    pub fn copies(&self) -> impl Iterator<Item = Option<(&Arc<CachedEntry>, Lifetime)>> {
        self.slots.iter().map(|slot| slot.copy.as_ref().map(|(entry, lifetime)| (entry, *lifetime)))
    }

    /// Reads L1, and then from L2 what that lacks, without counting it as a client's use.
    pub async fn peek(&mut self, request: RequestRef<'_>) {
        let (route, now) = (Arc::clone(&self.route), self.route.context.store().clock.now());
        for place in 0..self.slots.len() {
            let copy =
                route.context.store().l1.get(&self.search.ids[place].key, request.headers).ok();
            self.offer(place, copy, Tier::L1, now);
        }
        self.read_l2(request).await;
    }

    /// Reads both tiers for a client.
    pub(super) async fn look(&mut self, request: RequestRef<'_>, forwarded: impl Fn() -> Request) {
        let (route, search) = (Arc::clone(&self.route), Arc::clone(&self.search));
        let (context, now) = (&route.context, route.context.store().clock.now());
        let mut hot = Vec::new();
        for (place, id) in search.ids.iter().enumerate() {
            let copy = context.store().l1.touch(&id.key, request.headers);
            self.offer(place, copy, Tier::L1, now);
            let slot = &self.slots[place];
            let may_be_hot =
                route.hot.count(&id.key, !slot.is_held(), &context.policy.name, || {
                    search.locator_of(&id.text)
                });
            let held = slot.copy.as_ref().map(|(entry, _)| &**entry);
            if route.callers.is_some()
                && (may_be_hot
                    || held.is_some_and(|held| !held.has_caller() && route.hot.contains(&id.key)))
            {
                held.inspect(|held| held.set_has_caller(true));
                hot.push(place);
            }
        }
        if let Some(callers) = route.callers.as_ref().filter(|_| !hot.is_empty()) {
            callers.remember_search(
                Searcher { search: Arc::clone(&search), request: forwarded() },
                &hot,
            );
        }
        if self.slots.iter().any(|slot| matches!(slot.state, State::Missing))
            && !self.asked.no_cache
        {
            Box::pin(self.read_l2(request)).await;
        }
        let count = |kind, ids: usize| {
            metrics::SPLIT_IDS.with_label_values(&[&*context.policy.name, kind]).inc_by(ids as u64)
        };
        count("asked", self.slots.len());
        count("held", self.slots.iter().filter(|slot| slot.is_held()).count());
    }

    async fn read_l2(&mut self, request: RequestRef<'_>) {
        let (route, search) = (Arc::clone(&self.route), Arc::clone(&self.search));
        let places = self.places(|slot| !matches!(slot.state, State::Held(_)));
        if places.is_empty() || route.context.tiers.l2.is_none() {
            return;
        }
        let ids: Vec<_> = places.iter().map(|place| &search.ids[*place]).collect();
        let entries = PartEntries::new(&route.context.policy.name, &search, request);
        let found = route.context.tiers.read_parts(&entries, &ids).await.unwrap_or_default();
        let now = route.context.store().clock.now();
        for (place, (call, copy)) in places.into_iter().zip(found) {
            self.slots[place].seen = call;
            if self.offer(place, copy, Tier::L2, now)
                && let Some((copy, _)) = self.slots[place].part()
            {
                route.context.store().l1.insert(search.ids[place].key, copy);
            }
        }
    }

    /// Takes `copy` for an id if it is alive and newer than the one at hand, and says whether it did.
    fn offer(
        &mut self,
        place: usize,
        copy: Option<Arc<CachedEntry>>,
        tier: Tier,
        now: Timestamp,
    ) -> bool {
        let slot = &mut self.slots[place];
        let is_newer = |copy: &Arc<CachedEntry>| {
            copy.part.is_some()
                && slot
                    .copy
                    .as_ref()
                    .is_none_or(|(old, _)| old.entry.meta.began < copy.entry.meta.began)
        };
        let Some(copy) = copy.filter(is_newer) else { return false };
        let Some(lifetime) = self.route.context.tiers.lifetime(&copy) else { return false };
        if lifetime.keep_until() <= now {
            // A part that was not stored has ended the older copies.
            (slot.copy, slot.state) = (None, State::Missing);
            return false;
        }
        slot.state = match lifetime.usability(now, &self.asked) {
            Usability::Usable => State::Held(tier),
            Usability::UsableWhileRefreshing if self.purpose == Purpose::Answer => {
                State::Stale(tier)
            }
            unusable => {
                self.miss =
                    if unusable == Usability::Refused { Miss::Request } else { Miss::Stale };
                State::Missing
            }
        };
        slot.copy = Some((copy, lifetime));
        true
    }

    pub(super) fn places(&self, is_wanted: impl Fn(&Slot) -> bool) -> Vec<usize> {
        (0..self.slots.len()).filter(|place| is_wanted(&self.slots[*place])).collect()
    }

    fn start_fetch(
        &self,
        places: &[usize],
        request: Request,
        purpose: Purpose,
        alone: bool,
    ) -> (Vec<parts::PartFlight>, Option<tokio::task::JoinHandle<()>>) {
        let wanted = places.iter().map(|place| Wanted {
            id: self.search.ids[*place].clone(),
            seen: self.slots[*place].seen,
            newer_than: self.slots[*place].newer_than,
        });
        let order = PartsOrder {
            search: Arc::clone(&self.search),
            request,
            asked: self.asked,
            purpose,
            alone,
        };
        parts::fetch(&self.route.context, order, wanted.collect())
    }

    /// Refreshes the parts that are served stale, in the background.
    pub(super) fn revalidate(&self, forwarded: impl Fn() -> Request) {
        let stale = self.places(|slot| matches!(slot.state, State::Stale(_)));
        if !stale.is_empty() && !self.asked.only_if_cached {
            self.start_fetch(&stale, forwarded(), Purpose::Revalidate, false);
        }
    }

    /// Fetches the ids at `places`. Those whose result this search may not use stay missing.
    pub(super) async fn fetch(
        &mut self,
        places: &[usize],
        request: Request,
        alone: bool,
    ) -> Result<(), OriginError> {
        let (flights, task) = self.start_fetch(places, request, self.purpose, alone);
        let _waiting = task.is_none().then(Waiting::begin);
        let split = self.route.context.policy.settings.split.as_ref();
        let calls =
            places.len().div_ceil(split.and_then(|split| split.max_ids).unwrap_or(usize::MAX));
        let timeout = self.route.context.wait_timeout
            * calls.div_ceil(parts::PARALLEL_CALLS).max(1) as u32
            + split.map_or(<_>::default(), |split| split.batch);
        let all = async {
            // Whether a call's failure may be shared is worked out once for all of its ids.
            let mut judged = None;
            for (place, flight) in places.iter().zip(&flights) {
                self.accept(*place, flight.wait().await.clone(), &mut judged);
            }
        };
        tokio::time::timeout(timeout, all).await.or(Err(OriginError::Timeout))?;
        // Warming is to learn whether Redis has taken the parts.
        if let Some(task) = task.filter(|_| self.purpose == Purpose::Warm) {
            _ = task.await;
        }
        Ok(())
    }

    fn accept(&mut self, place: usize, result: PartResult, judged: &mut Option<(Arc<Call>, bool)>) {
        let (tiers, now) = (&self.route.context.tiers, self.route.context.store().clock.now());
        let is_current = |entry: &CachedEntry, began| tiers.is_current(entry, began, self.arrival);
        let (copy, state) = match result {
            PartResult::Found(entry, checked)
                if is_current(&entry, checked)
                    && entry.entry.meta.lifetime.usability(now, &self.asked)
                        == Usability::Usable =>
            {
                (entry, State::Shared)
            }
            PartResult::Fetched(entry, stored, call)
                if call.is_by(&self.search)
                    || matches!(stored, Stored::Yes | Stored::No(Unstorable::Purged))
                        && is_current(&entry, call.began) =>
            {
                (entry, State::Fetched(stored, call))
            }
            PartResult::Lacking(call) => {
                if judged.as_ref().is_none_or(|(last, _)| !Arc::ptr_eq(last, &call)) {
                    *judged = Some((Arc::clone(&call), self.may_learn_of(&call)));
                }
                let slot = &mut self.slots[place];
                if judged.as_ref().is_some_and(|(_, may_learn)| *may_learn)
                    && !matches!(slot.state, State::Stale(_))
                {
                    slot.state = State::Lacking(call);
                }
                return;
            }
            PartResult::Found(..)
            | PartResult::Fetched(_, Stored::Yes | Stored::No(Unstorable::Purged), _) => {
                self.was_overtaken = true;
                return;
            }
            _ => return,
        };
        let lifetime = copy.entry.meta.lifetime;
        (self.slots[place].copy, self.slots[place].state) = (Some((copy, lifetime)), state);
    }

    /// Another's call counts only if it failed, and its reply shows nothing of that other caller.
    /// Any other refusal may be for the sake of an id that this search does not have.
    fn may_learn_of(&self, call: &Call) -> bool {
        match &call.answer {
            _ if call.is_by(&self.search) => true,
            Answer::Failed(_) => call.was_live,
            Answer::Whole(built, _)
                if call.was_live && built.is_failure() && !built.is_personal =>
            {
                let own: foldhash::HashSet<_> = self.search.ids.iter().map(|id| &id.text).collect();
                let others = call.ids.iter().filter(|id| !own.contains(&id.text));
                let is_private = matches!(built.stored, Stored::No(why) if why.is_private());
                let headers = &built.entry.entry.headers;
                let small = built
                    .plain
                    .as_deref()
                    .filter(|body| crate::runtime::offload::is_light(body.len()));
                !is_private && small.is_some_and(|body| !Mentions::are_in(others, body, headers))
            }
            _ => false,
        }
    }
}
