//! Counting a route's requests as they come. It is on the path of a hit, so each thread has its own
//! share, and the learning job takes the counts from there.

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::policy::compare::{Id, Requests, Totals};
use crate::store::redis::thread_number;

const SHARDS: usize = 16;

/// The most keys that wait in one shard, and the most seconds for one key.
const MAX_KEYS: usize = 16_384;
const MAX_SECONDS: usize = 128;

#[derive(Default)]
pub(crate) struct RequestLog([Shard; SHARDS]);

#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    requests: u64,
    hits: u64,
    by_key: HashMap<Id, Vec<Requests>>,
}

impl RequestLog {
    /// Counts one request. `sampled` is given if its key has a history.
    pub fn add(&self, is_hit: bool, sampled: Option<(Id, Requests)>) {
        let mut counts = self.0[thread_number() % SHARDS].0.lock();
        counts.requests += 1;
        counts.hits += u64::from(is_hit);
        let Some((id, new)) = sampled else { return };
        if counts.by_key.len() >= MAX_KEYS && !counts.by_key.contains_key(&id) {
            return;
        }
        let seconds = counts.by_key.entry(id).or_default();
        let is_full = seconds.len() >= MAX_SECONDS;
        let goes_on = |last: &Requests| {
            last.answered_from == new.answered_from && new.at.since(last.at).as_secs() == 0
        };
        match seconds.last_mut() {
            Some(last) if is_full || goes_on(last) => {
                last.count = last.count.saturating_add(new.count)
            }
            _ => seconds.push(new),
        }
    }

    /// Takes the requests for `ids`, or with `None` all requests and their count.
    pub fn take(&self, ids: Option<&[Id]>, totals: &mut Totals) -> Vec<(Id, Vec<Requests>)> {
        let mut taken = Vec::new();
        for Shard(counts) in &self.0 {
            let mut counts = counts.lock();
            if let Some(ids) = ids {
                taken.extend(ids.iter().filter_map(|id| counts.by_key.remove_entry(id)));
                continue;
            }
            let all = std::mem::take(&mut *counts);
            drop(counts);
            totals.requests += all.requests;
            totals.hits += all.hits;
            taken.extend(all.by_key);
        }
        taken
    }
}
