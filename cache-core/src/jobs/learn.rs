//! The job that makes sense of what a route's [`Observer`](crate::fleet::accuracy::Observer) has
//! been shown: it keeps the histories of keys, the rates of groups, the plan and the totals, and
//! shares them through Redis. No request waits for it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures::future::join_all;
use minibar_config::CacheMode;
use tokio::time::{Instant, MissedTickBehavior};

use crate::fleet::accuracy::{
    Inbox, LearnedTtl, Message, Note, ObservedCall, Occasion, RouteReport, Table,
};
use crate::message::request::Request;
use crate::policy::compare::advice::PairFinder;
use crate::policy::compare::{
    Comparer, Context, Event, Group, History, Id, MAX_RECORDS, Observation, Summary, Tally,
    history_id,
};
use crate::policy::{Policy, split};
use crate::runtime::clock::Timestamp;
use crate::runtime::{metrics, offload};
use crate::serve::Route;
use crate::store::Store;
use crate::store::purge::Scope;

/// How often counts are shared, and other nodes' records are read.
const TICK: Duration = Duration::from_millis(500);

/// The most messages that are handled together.
const BATCH: usize = 256;

/// The hits of all keys are taken no more often than this allows for each key, and a plan is made
/// no more often than a tenth of it. So the job's work is bounded however many hits there are.
const PACE_PER_KEY: Duration = Duration::from_millis(2);

/// The longest that a starting node waits for what has been learned.
const MAX_LOADING: Duration = Duration::from_secs(2);

/// The sets of lifetimes whose totals are kept.
const MAX_SUMMARIES: usize = 16;

struct Job {
    policy: Arc<Policy>,
    comparer: Arc<Comparer>,
    store: Arc<Store>,
    scope: Scope,
    inbox: Inbox,
    histories: Table,
    groups: Table,
    summaries: Table,
    /// `None` only while a worker thread has it.
    pairs: Option<PairFinder>,
    /// What this node has counted and not yet shared.
    news: Summary,
    /// The records that have changed since the plan was made.
    changes: usize,
    next_requests: Instant,
    next_plan: Instant,
}

/// An event, with the place of its note among those of the batch.
type Noted<'a> = (Event, Option<(usize, &'a Note)>);

/// What the events of one key have shown.
#[derive(Default)]
struct Shown {
    counts: Summary,
    observations: Vec<(Id, Observation)>,
    /// The notes whose requests the route's own cache would have answered.
    hits: Vec<usize>,
}

/// Runs the job for as long as the route lives.
pub(crate) fn start(policy: &Arc<Policy>, store: &Arc<Store>, inbox: Inbox) {
    let Some(comparer) = policy.comparer.clone() else { return };
    let table = |kind, capacity| {
        let name = format!("{}:{:016x}:{kind}", policy.name, comparer.scope);
        Table::new(store.redis.clone(), &name, capacity)
    };
    let budget = policy.settings.learn.as_ref().map_or(0.0, |learn| *learn.max_outdated);
    metrics::MAX_OUTDATED.with_label_values(&[&policy.name]).set(budget);
    let job = Job {
        histories: table("histories", MAX_RECORDS),
        groups: table("groups", MAX_RECORDS),
        summaries: table("summaries", MAX_SUMMARIES),
        scope: store.table.scope(policy.keys.query_filter()),
        policy: Arc::clone(policy),
        comparer,
        store: Arc::clone(store),
        inbox,
        pairs: None,
        news: Summary::default(),
        changes: 0,
        next_requests: Instant::now(),
        next_plan: Instant::now(),
    };
    store.tasks.spawn(job.run());
}

/// Returns when the routes with `learn` have read what the fleet knows, or have taken too long.
pub(crate) async fn loaded(routes: &[&Route]) {
    let learning = routes.iter().filter(|route| route.context.policy.settings.learn.is_some());
    // A job answers nothing before it has.
    let reports = learning.filter_map(|route| Some(route.context.observer.as_ref()?.report()));
    _ = tokio::time::timeout(MAX_LOADING, join_all(reports)).await;
}

/// What `learn` would give the reply to `request` now. `None` without `learn`.
pub(crate) async fn explain(route: &Route, request: Request) -> Option<LearnedTtl> {
    let (policy, now) = (Arc::clone(&route.context.policy), route.context.store().clock.now());
    policy.settings.learn.as_ref()?;
    if let Some(search) = policy.search(request.as_ref()).await.ok()? {
        let shortest = move || {
            let of_part = |id: &split::Id| {
                let own = search.request_for(&request, [id].into_iter());
                learned(&policy, history_id(&id.key, <_>::default()), &own, now)
            };
            search.ids.iter().filter_map(of_part).min_by_key(|learned| learned.ttl)
        };
        return offload::heavy(shortest).await;
    }
    let key = policy.identify(request.as_ref()).await.ok()?.key;
    let held = route.context.store().l1.get(&key, &request.headers).ok();
    let implied = || policy.keys.implied_vary().variant(&request.headers);
    let id = history_id(&key, held.map_or_else(implied, |held| held.entry.meta.variant));
    offload::heavy(move || learned(&policy, id, &request, now)).await
}

fn learned(policy: &Policy, id: Id, request: &Request, now: Timestamp) -> Option<LearnedTtl> {
    let (comparer, request) = (policy.comparer.as_ref()?, request.as_ref());
    let model = &comparer.model;
    // Tags from the reply are known only for a key that has had one.
    let known = model.histories.get(id, |history| Some(history.last?.group)).flatten();
    let tags = || policy.inspector.request_tags(request).unwrap_or_default();
    let group = known.or_else(|| comparer.group(request, tags(), now)).unwrap_or(id);
    Some(LearnedTtl {
        ttl: comparer.learned_ttl(id, group)?,
        changes_per_hour: model.rate(group, &model.plan()) * 3600.0,
        observations: model.groups.get(group, |group| group.observations).unwrap_or_default(),
    })
}

impl Job {
    async fn run(mut self) {
        let model = Arc::clone(&self.comparer.model);
        self.summaries.pull_all(&model.summaries).await;
        self.groups.pull_all(&model.groups).await;
        self.histories.pull_all(&model.histories).await;
        self.replan().await;

        let (mut tick, mut messages) = (tokio::time::interval(TICK), Vec::new());
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                count = self.inbox.queue.recv_many(&mut messages, BATCH) => match count {
                    // A reload has replaced the route.
                    0 => break,
                    _ => self.handle(std::mem::take(&mut messages)).await,
                },
                _ = tick.tick() => self.keep_up().await,
            }
        }
        self.catch_up().await;
    }

    async fn handle(&mut self, messages: Vec<Message>) {
        let (mut calls, mut shares, mut reports) = (Vec::new(), Vec::new(), Vec::new());
        for message in messages {
            match message {
                Message::Call(call, share) => {
                    calls.push(call);
                    shares.push(share);
                }
                Message::Verified(hits, outdated) => {
                    let mut counts = Summary::default();
                    counts.today.verified =
                        Tally { misses: 0.0, judged: hits as f64, outdated: outdated as f64 };
                    (counts.today.compared, counts.today.changed) = (hits, outdated);
                    self.count(&counts);
                }
                Message::Report(reply) => reports.push(reply),
            }
        }
        let hits = self.apply(&calls, false).await;
        self.find_pairs(calls, hits).await;
        if self.changes > self.comparer.model.histories.len() / 8 {
            self.replan().await;
        }
        for reply in reports {
            let is_partial = !self.catch_up().await;
            let (totals, policy, comparer) =
                (self.summary().totals(), Arc::clone(&self.policy), Arc::clone(&self.comparer));
            let report = move || RouteReport::new(totals, &policy.settings, &comparer, is_partial);
            _ = reply.send(offload::heavy(report).await);
        }
    }

    async fn keep_up(&mut self) {
        if Instant::now() >= self.next_requests {
            self.apply(&[], true).await;
        }
        self.share().await;
        let model = Arc::clone(&self.comparer.model);
        self.changes += self.groups.pull(&model.groups).await;
        self.changes += self.histories.pull(&model.histories).await;
        if self.changes > 0 && Instant::now() >= self.next_plan {
            self.replan().await;
        }
    }

    /// Shares all that this node has seen, and says whether Redis took it.
    async fn catch_up(&mut self) -> bool {
        self.apply(&[], true).await;
        self.share().await
    }

    /// The fleet's summary, with what this node has yet to add to it.
    fn summary(&self) -> Summary {
        let shared = self.comparer.model.summaries.get(self.comparer.summary_id(), Summary::clone);
        let mut summary = shared.unwrap_or_default();
        summary.add(&self.news, self.store.clock.now());
        summary
    }

    async fn share(&mut self) -> bool {
        let (model, now) = (&self.comparer.model, self.store.clock.now());
        if self.news != Summary::default() {
            let (id, news) = ([self.comparer.summary_id()], &self.news);
            let add = |_, summary: &mut Summary| summary.add(news, now);
            if self.summaries.update(&model.summaries, &id, false, add).await.is_empty() {
                return false;
            }
            self.news = Summary::default();
        }
        self.summaries.pull(&model.summaries).await;
        if let Some(sampling) = model.summaries.get(self.comparer.summary_id(), |it| it.sampling) {
            model.set_sampling(sampling);
        }
        self.store.redis.as_ref().is_none_or(|redis| redis.is_healthy())
    }

    async fn replan(&mut self) {
        let (policy, model) = (Arc::clone(&self.policy), Arc::clone(&self.comparer.model));
        let (Summary { steering, sampling, .. }, now) = (self.summary(), self.store.clock.now());
        let keys = model.histories.len();
        let replan = move || {
            model.replan(&policy.settings, steering, now);
            let next = model.resample(sampling, now);
            model.set_sampling(next);
            next
        };
        let next = offload::sized(keys * size_of::<History>(), replan).await;
        if next != sampling {
            self.news.sampling = next;
        }
        (self.changes, self.next_plan) = (0, Instant::now() + PACE_PER_KEY * keys as u32 / 10);
    }

    /// Applies `calls` to the histories of their keys, after the hits that came before them. With
    /// `takes_all` it does so for the hits of all keys. Returns the places of the notes that are hits.
    async fn apply(&mut self, calls: &[ObservedCall], takes_all: bool) -> Vec<usize> {
        let (mut counts, mut events) =
            (Summary::default(), HashMap::<Id, Vec<Noted<'_>>>::default());
        for call in calls {
            counts.today.requests += if call.occasion.is_request() { call.keys } else { 0 };
            for why in &call.not_stored {
                *counts.today.not_stored.entry(<&str>::from(why).to_owned()).or_default() += 1;
            }
        }
        let notes =
            calls.iter().flat_map(|call| call.notes.iter().map(|note| (call.occasion, note)));
        for (place, (occasion, note)) in notes.enumerate() {
            let reply = note.sample.reply;
            let event = match occasion {
                Occasion::Shadow { refuses_cache } => Event::Shadowed { reply, refuses_cache },
                other => Event::Fetched {
                    reply,
                    is_miss: other == Occasion::Miss,
                    is_check: other == Occasion::Check,
                },
            };
            events.entry(note.sample.id).or_default().push((event, Some((place, note))));
        }
        let ids: Vec<_> = events.keys().copied().collect();
        for (id, requests) in
            self.inbox.requests.take((!takes_all).then_some(&ids), &mut counts.today)
        {
            events
                .entry(id)
                .or_default()
                .extend(requests.into_iter().map(|it| (Event::Asked(it), None)));
        }
        if takes_all {
            self.next_requests = Instant::now() + PACE_PER_KEY * events.len() as u32;
        }
        events.values_mut().for_each(|events| events.sort_by_key(|(event, _)| event.order()));

        let (model, ids) = (&self.comparer.model, Vec::from_iter(events.keys().copied()));
        let replay = |id, history: &mut History| self.replay(id, history, &events[&id]);
        let (mut hits, mut by_group) = (Vec::new(), HashMap::<Id, Vec<_>>::default());
        for (_, shown) in self.histories.update(&model.histories, &ids, true, replay).await {
            counts.add_counts(&shown.counts);
            hits.extend(shown.hits);
            for (group, observation) in shown.observations {
                by_group.entry(group).or_default().push(observation);
            }
        }
        let (prior, groups) = (model.plan().prior, Vec::from_iter(by_group.keys().copied()));
        let observe =
            |id, group: &mut Group| by_group[&id].iter().for_each(|one| group.observe(*one, prior));
        self.groups.update(&model.groups, &groups, true, observe).await;
        self.changes += ids.len();
        self.count(&counts);
        hits
    }

    fn replay(&self, id: Id, history: &mut History, events: &[Noted<'_>]) -> Shown {
        let (model, mut shown) = (&self.comparer.model, Shown::default());
        let plan = model.plan();
        for (event, note) in events {
            let group = note
                .map(|(_, note)| note.sample.reply)
                .or(history.last)
                .map_or(id, |reply| reply.group);
            let is_purged = note.zip(history.last).is_some_and(|((_, note), last)| {
                note.is_purged_since(last.purges, &self.store.table, &self.scope)
            });
            let context = Context {
                rate: model.rate(group, &plan),
                ttl: self.comparer.ttl().unwrap_or(Duration::from_secs(60)),
                stale_while_revalidate: self.policy.settings.stale_while_revalidate,
                weight: model.weight(),
                is_purged,
            };
            let findings = history.apply(*event, &context, &mut shown.counts);
            shown.observations.extend(findings.observation.map(|observation| (group, observation)));
            shown.hits.extend(note.filter(|_| findings.is_hit).map(|(place, _)| place));
        }
        shown
    }

    async fn find_pairs(&mut self, calls: Vec<ObservedCall>, mut hits: Vec<usize>) {
        let (mut pairs, weight) =
            (self.pairs.take().unwrap_or_default(), self.comparer.model.weight());
        let mut votes = std::mem::take(&mut self.news.today.votes);
        let work: usize =
            calls.iter().flat_map(|call| &call.notes).map(|note| note.sample.weight()).sum();
        let find = move || {
            hits.sort_unstable();
            let notes =
                calls.iter().flat_map(|call| call.notes.iter().map(move |note| (call, note)));
            for (place, (call, note)) in notes.enumerate() {
                // Of a call's parts only one has fields, and it speaks for all.
                let weight = weight * call.notes.len() as f64;
                let is_miss = call.occasion.is_request() && hits.binary_search(&place).is_err();
                pairs.add(&note.sample, (if is_miss { weight } else { 0.0 }, weight), &mut votes);
                offload::give_way();
            }
            (Some(pairs), votes)
        };
        (self.pairs, self.news.today.votes) = offload::sized(work * 4, find).await;
    }

    /// Adds to the news, and to this node's metrics.
    fn count(&mut self, counts: &Summary) {
        self.news.add_counts(counts);
        let (route, settings, today) = (&*self.policy.name, &self.policy.settings, &counts.today);
        for (result, count) in
            [("same", today.compared - today.changed), ("changed", today.changed)]
        {
            metrics::COMPARISONS.with_label_values(&[route, result]).inc_by(count);
        }
        let (by, judged) = match settings.mode {
            CacheMode::Shadow => ("shadow", today.rungs[0]),
            CacheMode::Serve if *settings.verify > 0.0 => ("verify", today.verified),
            CacheMode::Serve => ("refetch", today.refetched),
        };
        metrics::JUDGED_HITS.with_label_values(&[route, by]).inc_by(judged.judged);
        metrics::OUTDATED_HITS.with_label_values(&[route, by]).inc_by(judged.outdated);
    }
}
