//! Counting a route's requests as they come. It is on the path of a hit, so each thread has its own
//! shard, and the learning job takes the counts from there.

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::policy::compare::{Id, Requests, Totals};
use crate::store::redis::thread_number;

const SHARDS: usize = 16;

/// The most that waits in one shard. A row holds one key's requests of one second.
const MAX_KEYS: usize = 32_768;
const MAX_ROWS: usize = 1 << 19;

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
    rows: usize,
}

impl RequestLog {
    /// Counts one request. `sampled` is given if its key has a history.
    pub fn add(&self, is_hit: bool, sampled: Option<(Id, Requests)>) {
        let Counts { requests, hits, by_key, rows } =
            &mut *self.0[thread_number() % SHARDS].0.lock();
        *requests += 1;
        *hits += u64::from(is_hit);
        let Some((id, new)) = sampled else { return };
        if *rows >= MAX_ROWS || by_key.len() >= MAX_KEYS && !by_key.contains_key(&id) {
            return;
        }
        let seconds = by_key.entry(id).or_default();
        let goes_on = |last: &Requests| {
            last.answered_from == new.answered_from && new.at.since(last.at).as_secs() == 0
        };
        match seconds.last_mut() {
            Some(last) if goes_on(last) => last.count = last.count.saturating_add(new.count),
            _ => {
                seconds.push(new);
                *rows += 1;
            }
        }
    }

    /// Moves the number of requests and of hits to `totals`.
    pub fn take_counts(&self, totals: &mut Totals) {
        for Shard(counts) in &self.0 {
            let mut counts = counts.lock();
            totals.requests += std::mem::take(&mut counts.requests);
            totals.hits += std::mem::take(&mut counts.hits);
        }
    }

    /// Whether requests will soon be left out, unless they are taken.
    pub fn is_filling(&self) -> bool {
        self.0.iter().any(|Shard(counts)| counts.lock().rows > MAX_ROWS / 2)
    }

    pub fn take_for(&self, ids: &[Id]) -> Vec<(Id, Vec<Requests>)> {
        let mut taken = Vec::new();
        for Shard(counts) in &self.0 {
            let Counts { by_key, rows, .. } = &mut *counts.lock();
            for (id, seconds) in ids.iter().filter_map(|id| by_key.remove_entry(id)) {
                *rows -= seconds.len();
                taken.push((id, seconds));
            }
        }
        taken
    }

    pub fn take_all(&self) -> Vec<(Id, Vec<Requests>)> {
        let take = |Shard(counts): &Shard| {
            let mut counts = counts.lock();
            counts.rows = 0;
            std::mem::take(&mut counts.by_key)
        };
        self.0.iter().flat_map(take).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::clock::Timestamp;

    #[test]
    fn a_log_that_nobody_takes_from_stays_bounded_and_still_counts() {
        let (log, mut totals, count) = (RequestLog::default(), Totals::default(), MAX_ROWS + 9);
        for second in 0..count as u64 {
            let at = Timestamp::from_micros(second * 1_000_000);
            log.add(true, Some((second % 7, Requests { at, count: 1, answered_from: None })));
        }
        assert!(log.is_filling());
        assert_eq!(log.take_all().iter().map(|(_, rows)| rows.len()).sum::<usize>(), MAX_ROWS);
        log.take_counts(&mut totals);
        assert_eq!((totals.hits, log.is_filling()), (count as u64, false));
    }
}
