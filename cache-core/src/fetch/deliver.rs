//! Where a fetched reply goes: to L1, the waiters, the leader and Redis.

use std::sync::Arc;

use http::{HeaderName, StatusCode, header};

use super::call::Head;
use super::relay::Feed;
use super::{Fetch, Landing, Lead, Own, Purpose};
use crate::compression::{self, Coding};
use crate::draft::Made;
use crate::inspect::Verdict;
use crate::l2::{Change, Lease, Parting, Rank};
use crate::origin::OriginResponse;
use crate::outcome::{Outcome, Stored, Unstorable};
use crate::resident::Resident;
use crate::rfc::{Usability, Variant};
use crate::{metrics, offload};

/// Copies of a body that exist while it is written to Redis.
const COPIES_FOR_REDIS: usize = 3;

impl Fetch {
    fn outcome(&self, head: &Head, stored: Stored) -> Outcome {
        let status = if head.unchanged.is_some() { StatusCode::NOT_MODIFIED } else { head.status };
        Outcome::Fetched { miss: self.miss, status: status.as_u16(), stored }
    }

    pub(super) fn stream(&mut self, head: &Head, stored: Stored, feed: &mut Feed) {
        if let Some(body) = feed.body() {
            let response =
                OriginResponse { status: head.status, headers: head.headers.clone(), body };
            self.tell(Lead::Streamed(self.outcome(head, stored), response));
        }
    }

    /// To L1, the waiters and the leader. Returns the entry if it is to be stored.
    pub(super) fn deliver(&mut self, head: &Head, made: Made, feed: Feed) -> Option<Arc<Resident>> {
        let (route, key) = (Arc::clone(&self.route), self.identity.key);
        let failure = made.is_failure();
        let Made { resident, plain, mut stored, is_personal, .. } = made;
        let entry = &resident.entry;
        if stored == Stored::Yes && resident.lifetime(&route.cache.table, &route.scope).is_none() {
            stored = Stored::No(Unstorable::Purged);
        }
        let shared = if let Stored::No(why) = stored {
            why == Unstorable::Purged || (failure && !why.is_private() && !is_personal)
        } else {
            route.cache.l1.insert(key, &resident);
            failure
                || entry.meta.lifetime.usability(head.times.1, &<_>::default()) != Usability::Stale
        };
        if shared {
            if self.turn.is_none() {
                route.uncacheable.invalidate(&key);
            }
            self.land(Landing::Shared {
                resident: Arc::clone(&resident),
                began: head.began.count,
                hit: None,
            });
        } else {
            self.land(Landing::Unshared);
        }
        // The entry's own headers describe its body, which may be in another coding than the origin's.
        let is_own = |name: &HeaderName| {
            let is_recoded =
                Coding::of(&head.headers).is_none() && Coding::of(&entry.headers).is_some();
            name != header::CONTENT_LENGTH
                && !entry.headers.contains_key(name)
                && !(is_recoded && compression::describes_bytes(name))
        };
        let own = head.headers.iter().filter(|(name, _)| is_own(*name));
        let headers = own.map(|(name, value)| (name.clone(), value.clone())).collect();
        let is_repacked = entry.meta.coding == Coding::Zstd
            && Coding::of(&head.headers) == Some(Coding::Identity);
        feed.finish(is_repacked.then_some(&entry.body));
        let plain = plain.filter(|_| self.leader.is_some()).and_then(|plain| match plain.len() {
            size if offload::is_light(size) => Some(plain),
            size => route.cache.budget.lend(size).map(|loan| loan.cover(plain)),
        });
        let own = Box::new(Own { headers, plain });
        self.tell(Lead::Whole(self.outcome(head, stored), Arc::clone(&resident), Some(own)));
        if stored != Stored::Yes && shared && failure {
            self.parting = Parting::reply(entry);
        }
        (stored == Stored::Yes).then_some(resident)
    }

    /// Takes the stale entry out of L1, if a reply that is not stored has replaced it (RFC 9111
    /// §4.3.3). A faulty one has not, nor one that may be about its caller alone, such as a 401.
    pub(super) fn outdate(
        &self,
        head: &Head,
        why: Unstorable,
        verdict: Verdict,
    ) -> Option<Variant> {
        use Unstorable::{Authorization, NoMemory, Purged, TooSlow, Unreadable};

        let is_answer =
            verdict == Verdict::NoFailure && !matches!(head.status.as_u16(), 401 | 403 | 407 | 429);
        let replaces = (is_answer || matches!(head.status.as_u16(), 200..400 | 404 | 410))
            && !matches!(why, Authorization | NoMemory | Purged | TooSlow | Unreadable)
            && !matches!(self.purpose, Purpose::Ahead(_));
        let (stale, _) = self.stale.as_ref().filter(|_| replaces)?;
        self.route.cache.l1.remove(self.identity.key, stale);
        Some(stale.entry.meta.variant)
    }

    /// Writes to Redis, unless a later fetch or a push has since this one's turn. Says if it could.
    pub(super) async fn store(&self, resident: &Arc<Resident>, lease: Option<&Lease>) -> bool {
        let (route, entry) = (&self.route, &resident.entry);
        let mut written = None;
        if let Some((l2, lease)) = route.l2.as_ref().zip(lease) {
            let share = route.cache.budget.share();
            if share.reach(entry.body.len() * COPIES_FOR_REDIS) {
                written = l2
                    .write(&self.identity.key, Change::Put(resident), Rank::Turn(lease))
                    .await
                    .ok();
            }
        }
        metrics::L2_SKIPPED.inc_by((route.l2.is_some() && written.is_none()).into());
        let stored = written.as_ref().map_or(entry.body.len(), |written| written.body_size);
        metrics::PLAIN_BYTES.with_label_values(&[&route.name]).inc_by(entry.meta.plain_len as u64);
        metrics::STORED_BYTES.with_label_values(&[&route.name]).inc_by(stored as u64);
        written.is_some()
    }
}
