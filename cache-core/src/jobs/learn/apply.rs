//! From calls and hits to the histories of their keys, the rates of their groups, and advice.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;

use super::Job;
use crate::fleet::accuracy::{Note, ObservedCall, Occasion};
use crate::policy::compare::{Context, Event, Group, History, Id, Observation, Requests, Summary};
use crate::runtime::offload;

/// Each key's events in their order. The event of a call comes with its note.
type Events<'a> = HashMap<Id, Vec<(Event, Option<&'a Note>)>>;

/// What the events of one key have shown.
#[derive(Default)]
struct Findings {
    counts: Summary,
    /// Each with the id of its group.
    observations: Vec<(Id, Observation)>,
}

fn events(calls: &[ObservedCall], requests: Vec<(Id, Vec<Requests>)>) -> Events<'_> {
    let mut events = Events::default();
    for call in calls {
        for note in &call.notes {
            let reply = note.sample.reply;
            let event = match call.occasion {
                Occasion::Shadow { refuses_cache } => Event::Shadowed { reply, refuses_cache },
                other => Event::Fetched {
                    reply,
                    is_miss: other == Occasion::Miss,
                    is_check: other == Occasion::Check,
                },
            };
            events.entry(note.sample.id).or_default().push((event, Some(note)));
        }
    }
    for (id, requests) in requests {
        let asked = requests.into_iter().map(|requests| (Event::Asked(requests), None));
        events.entry(id).or_default().extend(asked);
    }
    events.values_mut().for_each(|events| events.sort_by_key(|(event, _)| event.order()));
    events
}

impl Job {
    /// Applies `calls`, and the hits that their keys have had.
    pub(super) async fn apply_calls(&mut self, calls: Vec<ObservedCall>) {
        let mut counts = Summary::default();
        for call in calls.iter().filter(|call| call.occasion.is_request()) {
            counts.today.requests += call.keys;
            for why in &call.not_stored {
                *counts.today.not_stored.entry((*why).to_owned()).or_default() += 1;
            }
        }
        self.count(&counts);
        let ids = calls.iter().flat_map(|call| &call.notes).map(|note| note.sample.id);
        let hits = self.inbox.requests.take_for(&ids.collect::<Vec<_>>());
        self.apply(&events(&calls, hits)).await;
        self.find_pairs(calls).await;
    }

    /// Applies the hits of all keys, and says how many keys had some.
    pub(super) async fn apply_hits(&mut self) -> usize {
        let events = events(&[], self.inbox.requests.take_all());
        self.apply(&events).await;
        events.len()
    }

    async fn apply(&mut self, events: &Events<'_>) {
        let (model, ids) = (&self.comparer.model, Vec::from_iter(events.keys().copied()));
        let replay = |id, history: &mut History| self.replay(id, history, &events[&id]);
        let (mut counts, mut by_group) = (Summary::default(), HashMap::<Id, Vec<_>>::default());
        for findings in self.histories.update(&model.histories, &ids, replay).await {
            counts.add_counts(&findings.counts);
            for (group, observation) in findings.observations {
                by_group.entry(group).or_default().push(observation);
            }
        }
        let (prior, groups) = (model.plan().prior, Vec::from_iter(by_group.keys().copied()));
        let observe =
            |id, group: &mut Group| by_group[&id].iter().for_each(|one| group.observe(*one, prior));
        self.groups.update(&model.groups, &groups, observe).await;
        self.changes += ids.len();
        self.count(&counts);
    }

    /// It runs again if another node has changed the history meanwhile.
    fn replay(&self, id: Id, history: &mut History, events: &[(Event, Option<&Note>)]) -> Findings {
        let (model, mut findings) = (&self.comparer.model, Findings::default());
        let (plan, weight) = (model.plan(), model.weight());
        let ttl = self.comparer.ttl().unwrap_or(Duration::from_secs(60));
        let stale_while_revalidate = self.policy.settings.stale_while_revalidate;
        for (event, note) in events {
            // It is the earlier of two replies that has lasted or not, so its group learns of it.
            let group = history.last.and_then(|last| last.group).unwrap_or(id);
            let is_purged = note.zip(history.last).is_some_and(|(note, last)| {
                note.is_purged_since(last.purges, &self.store.table, &self.scope)
            });
            let rate = model.rate(group, &plan);
            let context = Context { rate, ttl, stale_while_revalidate, weight, is_purged };
            let applied = history.apply(*event, &context, &mut findings.counts);
            findings.observations.extend(applied.observation.map(|one| (group, one)));
            note.inspect(|note| note.would_hit.store(applied.is_hit, Relaxed));
        }
        findings
    }

    async fn find_pairs(&mut self, calls: Vec<ObservedCall>) {
        let (mut pairs, weight) =
            (self.pairs.take().unwrap_or_default(), self.comparer.model.weight());
        let mut votes = std::mem::take(&mut self.news.today.votes);
        let work: usize =
            calls.iter().flat_map(|call| &call.notes).map(|note| note.sample.weight()).sum();
        let find = move || {
            for ObservedCall { occasion, notes, .. } in &calls {
                for note in notes {
                    let is_miss = occasion.is_request() && !note.would_hit.load(Relaxed);
                    // Of a call's parts only one has fields, and it speaks for all.
                    pairs.add(&note.sample, weight * notes.len() as f64, is_miss, &mut votes);
                }
                offload::give_way();
            }
            (Some(pairs), votes)
        };
        (self.pairs, self.news.today.votes) = offload::sized(work * 4, find).await;
    }
}
