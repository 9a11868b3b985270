//! Where the result of a call goes on this node: to L1, the waiters and the leader.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::call::{Called, Head};
use super::commit::Commit;
use super::draft::Built;
use super::relay::Feed;
use super::{Fetch, FlightResult, LeaderExtras, LeaderReply};
use crate::message::compression::{self, Coding};
use crate::message::origin::{OriginBody, OriginError, OriginResponse};
use crate::message::outcome::{Outcome, Stored, Unstorable};
use crate::policy::inspect::Verdict;
use crate::policy::rfc::{Directives, Usability};
use crate::runtime::offload;
use crate::store::entry::Entry;
use crate::store::l2::LeaseOutcome;

impl Fetch {
    pub(super) fn deliver(&mut self, called: Called, feed: Feed) -> Commit {
        self.purpose().count_refresh(
            &self.context.policy.name,
            matches!(&called, Called::Whole(_, built) if !built.is_failure()),
        );
        match called {
            Called::Whole(head, built) => self.deliver_whole(&head, built, feed),
            Called::Unshared(head, why, rest) => self.deliver_unshared(&head, why, rest, feed),
            Called::Rescued => Commit::Nothing(Some(LeaseOutcome::Error(OriginError::BadReply))),
            Called::Failed(error) => {
                feed.fail(error);
                self.fail(error)
            }
        }
    }

    fn outcome(&self, head: &Head, stored: Stored) -> Outcome {
        let status = if head.unchanged.is_some() { StatusCode::NOT_MODIFIED } else { head.status };
        Outcome::Fetched { miss: self.held.miss, status: status.as_u16(), stored }
    }

    /// Gives the leader the head now, and the body as it arrives.
    pub(super) fn stream(&mut self, head: &Head, stored: Stored, feed: &mut Feed) {
        if let Some(body) = feed.body() {
            let response =
                OriginResponse { status: head.status, headers: head.headers.clone(), body };
            self.audience.tell_leader(LeaderReply::Streamed(self.outcome(head, stored), response));
        }
    }

    fn deliver_unshared(
        &mut self,
        head: &Head,
        why: Unstorable,
        mut rest: Option<Box<dyn OriginBody>>,
        mut feed: Feed,
    ) -> Commit {
        rest.iter_mut().for_each(|rest| rest.hand_over());
        let erase = self.drop_outdated(head, why, Verdict::ByStatus);
        let commit = match head.status {
            // That is about the leader's own precondition, and says nothing of the key.
            StatusCode::PRECONDITION_FAILED => {
                self.audience.release_waiters();
                Commit::Nothing(None)
            }
            _ => self.refuse_waiters(),
        };
        let (key, unstored) = (&self.order.identity.key, &self.context.store().unstored);
        unstored.note(key, Stored::No(why), head.status, head.times.1);
        self.stream(head, Stored::No(why), &mut feed);
        feed.abandon(rest);
        erase.unwrap_or(commit)
    }

    fn deliver_whole(&mut self, head: &Head, built: Built, feed: Feed) -> Commit {
        let (context, key, is_failure) =
            (Arc::clone(&self.context), self.order.identity.key, built.is_failure());
        let Built { entry, plain, mut stored, verdict, is_personal, .. } = built;
        let erase = match stored {
            Stored::No(why) if !is_failure => self.drop_outdated(head, why, verdict),
            _ => None,
        };
        if stored == Stored::Yes && context.tiers.lifetime_after_purges(&entry).is_none() {
            stored = Stored::No(Unstorable::Purged);
        }
        context.store().unstored.note(&key, stored, head.status, head.times.1);
        let is_shared = if let Stored::No(why) = stored {
            why == Unstorable::Purged || (is_failure && !why.is_private() && !is_personal)
        } else {
            context.store().l1.insert(key, &entry);
            let on_arrival =
                entry.entry.meta.lifetime.usability(head.times.1, &Directives::default());
            is_failure || on_arrival != Usability::Stale
        };
        let unstored = if is_shared {
            if self.order.lease.is_none() {
                context.unshared.invalidate(&key);
            }
            let (shared, began) = (Arc::clone(&entry), head.began.count);
            self.audience.tell_waiters(FlightResult::Shared { entry: shared, began, hit: None });
            let passes_on = is_failure && stored != Stored::Yes;
            Commit::Nothing(passes_on.then(|| LeaseOutcome::reply(&entry.entry)).flatten())
        } else {
            self.refuse_waiters()
        };

        let is_repacked = entry.entry.meta.coding == Coding::Zstd
            && Coding::of(&head.headers) == Some(Coding::Identity);
        feed.finish(is_repacked.then_some(&entry.entry.body));
        let plain =
            plain.filter(|_| self.audience.leader.is_some()).and_then(|plain| match plain.len() {
                size if offload::is_light(size) => Some(plain),
                size => context.store().budget.lend(size).map(|loan| loan.cover(plain)),
            });
        let extras =
            Box::new(LeaderExtras { headers: left_out(&head.headers, &entry.entry), plain });
        self.audience.tell_leader(LeaderReply::Whole(
            self.outcome(head, stored),
            Arc::clone(&entry),
            Some(extras),
        ));
        if stored == Stored::Yes { Commit::Store(entry) } else { erase.unwrap_or(unstored) }
    }

    /// Sends the waiters, here and on other nodes, to the origin side by side.
    fn refuse_waiters(&mut self) -> Commit {
        if !self.is_ahead() {
            self.context.unshared.insert(self.order.identity.key, ());
        }
        self.audience.tell_waiters(FlightResult::Unshared);
        Commit::Nothing(Some(LeaseOutcome::Unshared))
    }

    /// If the origin now gives an answer that cannot be stored, the stale copy is dropped (RFC 9111
    /// §4.3.3). It stays after a faulty reply, and after one that may be about its caller alone,
    /// such as a 401.
    fn drop_outdated(&self, head: &Head, why: Unstorable, verdict: Verdict) -> Option<Commit> {
        use Unstorable::{Authorization, NoMemory, Purged, TooSlow, Unreadable};
        let is_answer = match head.status.as_u16() {
            200..=399 | 404 | 410 => true,
            401 | 403 | 407 | 429 => false,
            _ => verdict == Verdict::NoFailure,
        };
        let replaces = is_answer
            && !matches!(why, Authorization | NoMemory | Purged | TooSlow | Unreadable)
            && !self.is_ahead();
        let (stale, _) = self.held.stale.as_ref().filter(|_| replaces)?;
        self.context.store().l1.remove(self.order.identity.key, stale);
        Some(Commit::Erase(stale.entry.meta.variant))
    }
}

/// The origin's headers that the entry lacks, but for those about a coding that it no longer has.
pub(crate) fn left_out(origin: &HeaderMap, entry: &Entry) -> HeaderMap {
    let is_recoded = Coding::of(origin).is_none() && Coding::of(&entry.headers).is_some();
    let is_left_out = |name: &HeaderName| {
        name != header::CONTENT_LENGTH
            && !entry.headers.contains_key(name)
            && !(is_recoded && compression::describes_bytes(name))
    };
    let left_out = origin.iter().filter(|(name, _)| is_left_out(name));
    left_out.map(|(name, value)| (name.clone(), value.clone())).collect()
}
