//! How right a route's hits are, over the fleet. Requests and fetches leave what they have seen
//! with an [`Observer`], and go on. The job in `jobs::learn` makes sense of it.

mod report;
mod requests;
mod table;

use std::sync::Arc;

use http::StatusCode;
use tokio::sync::{mpsc, oneshot};

pub use self::report::{Learned, LearnedTtl, RouteReport, Rung};
pub(crate) use self::requests::RequestLog;
pub(crate) use self::table::Table;
use crate::message::outcome::Unstorable;
use crate::message::url::Locator;
use crate::policy::compare::{Model, Requests, Sample, history_id};
use crate::policy::key::Key;
use crate::policy::rfc::Variant;
use crate::runtime::budget::{Budget, Share};
use crate::runtime::clock::Timestamp;
use crate::runtime::metrics;
use crate::store::cached_entry::CachedEntry;
use crate::store::purge::{
    self, Candidate, Position, Scope, Snapshot, StreamId, Subjects, Verdict,
};

/// The calls that may wait for the job. What comes beyond them is left out of the figures.
const MAX_WAITING: usize = 4096;

pub(crate) struct Observer {
    model: Arc<Model>,
    requests: Arc<RequestLog>,
    queue: mpsc::Sender<Message>,
    budget: Arc<Budget>,
}

/// The job's end of an [`Observer`].
pub(crate) struct Inbox {
    pub requests: Arc<RequestLog>,
    pub queue: mpsc::Receiver<Message>,
}

pub(crate) enum Message {
    /// With the memory that it takes.
    Call(ObservedCall, Arc<Share>),
    /// How many hits `verify` has checked, and how many of them were outdated.
    Verified(u64, u64),
    Report(oneshot::Sender<RouteReport>),
}

/// Why the supplier was called.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    Miss,
    /// By `verify`.
    Check,
    Background,
    Shadow {
        refuses_cache: bool,
    },
}

/// The reply to one call, whole or in parts.
pub(crate) struct ObservedCall {
    pub occasion: Occasion,
    /// How many keys it was for.
    pub keys: u64,
    /// Those that are sampled.
    pub notes: Vec<Note>,
    /// For each key whose reply was not stored, why.
    pub not_stored: Vec<Unstorable>,
    began: Snapshot,
}

/// A sample, with what it takes to tell whether a purge has covered its key.
pub(crate) struct Note {
    pub sample: Sample,
    covered_by: Option<(Subjects, Locator)>,
}

impl Occasion {
    pub fn is_request(self) -> bool {
        matches!(self, Self::Miss | Self::Shadow { .. })
    }
}

impl ObservedCall {
    pub fn new(occasion: Occasion, began: Snapshot) -> Self {
        Self { occasion, keys: 0, notes: Vec::new(), not_stored: Vec::new(), began }
    }

    /// Adds one key's reply. `not_stored` has its status, and why it was not stored.
    pub fn add(
        &mut self,
        sample: Option<Sample>,
        entry: Option<&CachedEntry>,
        not_stored: Option<(StatusCode, Unstorable)>,
    ) {
        self.keys += 1;
        self.not_stored.extend(not_stored.map(|(status, why)| match why {
            // It is for the sake of its status that an error has no lifetime.
            Unstorable::NoLifetime if !status.is_success() => Unstorable::Status,
            why => why,
        }));
        let Some(mut sample) = sample else { return };
        let Snapshot { count, position: Position { epoch, id } } = self.began;
        // Without a log, only this node's own count of purges says when the call began.
        sample.reply.purges =
            if epoch == 0 { [0, 0, count] } else { [epoch, id.millis, id.sequence] };
        let meta = entry.map(|entry| &entry.entry.meta);
        let covered_by = meta.map(|meta| (meta.subjects.clone(), meta.locator.clone()));
        self.notes.push(Note { sample, covered_by });
    }
}

impl Note {
    /// Whether a purge has covered the key since an earlier reply's `purges`.
    pub fn is_purged_since(&self, purges: [u64; 3], table: &purge::Table, scope: &Scope) -> bool {
        let Some((subjects, locator)) = &self.covered_by else { return false };
        let since = match purges {
            [0, _, count] => Some(count),
            [epoch, millis, sequence] => {
                table.count_at(Position { epoch, id: StreamId { millis, sequence } })
            }
        };
        let candidate = Candidate { subjects, locator, version: None };
        since.is_none_or(|since| table.judge(scope, candidate, since).0 != Verdict::Alive)
    }

    fn weight(&self) -> usize {
        let weight = |(subjects, locator): &(Subjects, Locator)| {
            subjects.iter().len() * 8 + locator.weight()
        };
        self.sample.weight() + self.covered_by.as_ref().map_or(0, weight)
    }
}

impl Observer {
    pub fn new(model: &Arc<Model>, budget: &Arc<Budget>) -> (Self, Inbox) {
        let ((sender, queue), requests) = (mpsc::channel(MAX_WAITING), Arc::default());
        let (model, budget) = (Arc::clone(model), Arc::clone(budget));
        (
            Self { model, requests: Arc::clone(&requests), queue: sender, budget },
            Inbox { requests, queue },
        )
    }

    /// Counts a request that `entry` has answered without a call of its own.
    pub fn hit(&self, key: &Key, entry: &CachedEntry, now: Timestamp) {
        let meta = &entry.entry.meta;
        let requests = Requests { at: now, count: 1, answered_from: Some(meta.began) };
        let sampled = self.model.is_sampled(key).then(|| (history_id(key, meta.variant), requests));
        self.requests.add(true, sampled);
    }

    /// Counts a shadowed request whose reply does not show what a cache would hold, such as a 304.
    pub fn unseen(&self, key: &Key, variant: Variant, now: Timestamp) {
        let requests = Requests { at: now, count: 1, answered_from: None };
        self.requests
            .add(false, self.model.is_sampled(key).then(|| (history_id(key, variant), requests)));
    }

    pub fn call(&self, call: ObservedCall) {
        match self.budget.lend(call.notes.iter().map(Note::weight).sum()) {
            Some(share) => self.send(Message::Call(call, share)),
            None => count_dropped(),
        }
    }

    pub fn verified(&self, hits: u64, outdated: u64) {
        self.send(Message::Verified(hits, outdated));
    }

    fn send(&self, message: Message) {
        if self.queue.try_send(message).is_err() {
            count_dropped();
        }
    }

    /// The fleet's figures, with all that this node has seen so far. `None` during a shutdown.
    pub async fn report(&self) -> Option<RouteReport> {
        let (reply, report) = oneshot::channel();
        self.queue.send(Message::Report(reply)).await.ok()?;
        report.await.ok()
    }
}

fn count_dropped() {
    metrics::TELEMETRY_DROPPED.with_label_values(&["sample"]).inc();
}
