//! Those who wait for a fetch on this node: the request that started it, and the others.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use tokio::sync::oneshot;

use super::flight::{FlightGuard, FlightResult};
use crate::message::origin::{Hints, OriginError, OriginResponse};
use crate::message::outcome::Outcome;
use crate::store::cached_entry::CachedEntry;
use crate::store::purge::Count;

/// Each is answered once. A later answer to either is dropped.
#[derive(Default)]
pub(crate) struct Audience {
    /// `None` for a fetch in the background.
    pub leader: Option<Leader>,
    /// `None` for a fetch that no other request can join.
    pub flight: Option<FlightGuard>,
}

/// The request that started a fetch.
pub(crate) struct Leader {
    pub reply: oneshot::Sender<LeaderReply>,
    pub hints: Option<Hints>,
}

/// What a fetch gives its leader.
pub(crate) enum LeaderReply {
    Whole(Outcome, Arc<CachedEntry>, Option<Box<LeaderExtras>>),
    Streamed(Outcome, OriginResponse),
    Failed(OriginError),
}

/// What the leader gets of its own reply beyond the entry.
pub(crate) struct LeaderExtras {
    /// The headers that were left out of the entry, such as `Set-Cookie`.
    pub headers: HeaderMap,
    /// The body without a coding, which spares decoding what was just encoded.
    pub plain: Option<Bytes>,
}

impl Audience {
    pub(super) fn tell_leader(&mut self, reply: LeaderReply) {
        if let Some(leader) = self.leader.take() {
            _ = leader.reply.send(reply);
        }
    }

    pub(super) fn tell_waiters(&mut self, result: FlightResult) {
        if let Some(flight) = self.flight.take() {
            flight.finish(result);
        }
    }

    /// Ends the flight without a result, so that one of the waiters leads the next.
    pub(super) fn release_waiters(&mut self) {
        self.flight = None;
    }

    /// Answers everyone with an entry that this fetch did not call for.
    pub(super) fn answer_with(&mut self, entry: Arc<CachedEntry>, began: Count, outcome: Outcome) {
        self.tell_waiters(FlightResult::Shared {
            entry: Arc::clone(&entry),
            began,
            hit: Some(outcome),
        });
        self.tell_leader(LeaderReply::Whole(outcome, entry, None));
    }

    pub(super) fn fail(&mut self, error: OriginError) {
        self.tell_waiters(FlightResult::Failed(error));
        self.tell_leader(LeaderReply::Failed(error));
    }
}
