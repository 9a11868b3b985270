//! Pushing, looking up and explaining a search that is cached in parts.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, StatusCode};

use super::push::PushError;
use crate::fetch::Purpose;
use crate::fetch::parts::{NoParts, PartsDraft};
use crate::message::outcome::{Stored, Tier, Unstorable};
use crate::message::request::Request;
use crate::policy::key::Key;
use crate::policy::split::Search;
use crate::serve::Route;
use crate::store::cached_entry::CachedEntry;
use crate::store::entry::{Entry, Meta};
use crate::store::tiers::Found;

const PIPELINE: usize = 64;

type Response = (StatusCode, HeaderMap, Bytes);

/// How a search is cut, and what is stored of it.
#[doc(hidden)]
pub struct SplitReport {
    pub parts: Vec<PartReport>,
    /// Why the sample reply would go whole.
    pub uncut: Option<String>,
}

#[doc(hidden)]
pub struct PartReport {
    pub id: String,
    pub key: Key,
    /// The seconds of freshness that the stored part has left, if there is one.
    pub ttl: Option<i64>,
    /// What the sample reply gives this id. `None` if that leaves it unknown, or there is none.
    pub sample: Option<SamplePart>,
}

#[doc(hidden)]
pub struct SamplePart {
    pub items: usize,
    pub size: usize,
    /// Its lifetime in seconds, or why it would not be stored.
    pub ttl: Result<i64, Unstorable>,
}

fn draft(
    route: &Route,
    search: &Arc<Search>,
    request: Request,
    (status, headers, bytes): Response,
) -> PartsDraft {
    let (store, search) = (route.context.store(), Arc::clone(search));
    let (began, times) = (store.table.snapshot(), (store.clock.now(), store.clock.now()));
    PartsDraft {
        ids: search.ids.clone(),
        search,
        request,
        status,
        headers,
        bytes,
        began,
        times,
        pushed: None,
    }
}

/// Stores the part of each id, or deletes it without a `response`. Says for each key how `version`
/// compared with its last.
pub(super) async fn push(
    route: &Route,
    (search, request): (&Arc<Search>, Request),
    response: Option<Response>,
    (version, ttl): (u64, Option<Duration>),
) -> Result<Vec<(Ordering, Key)>, PushError> {
    let tiers = &route.context.tiers;
    let mut parts: Vec<_> = search.ids.iter().map(|id| (id.key, None)).collect();
    if let Some(response) = response {
        let draft =
            PartsDraft { pushed: Some((version, ttl)), ..draft(route, search, request, response) };
        let built = draft
            .build(&route.context.policy)
            .await
            .1
            .or(Err(PushError::Unstorable(Unstorable::Unreadable)))?;
        let known = search.ids.iter().zip(built.parts).filter(|(_, part)| part.is_some());
        parts = known.map(|(id, part)| (id.key, part)).collect();
    }
    if let Some(why) = parts.iter().find_map(|(_, part)| {
        if let Stored::No(why) = part.as_ref()?.stored { Some(why) } else { None }
    }) {
        return Err(PushError::Unstorable(why));
    }
    // Redis ranks each version under the part's own key, and the parts then go in together.
    let ranks = parts.iter().map(|(key, part)| {
        tiers.push(
            *key,
            part.as_ref().map(|part| &part.entry).filter(|_| tiers.l2.is_none()),
            version,
        )
    });
    let ranks: Vec<_> =
        stream::iter(ranks.collect::<Vec<_>>()).buffered(PIPELINE).try_collect().await?;
    // A repeat writes nothing, since its parts may have been purged since.
    let current = parts.iter().zip(&ranks).filter(|(_, rank)| rank.is_gt());
    let stored: Vec<_> =
        current.filter_map(|((key, part), _)| Some((*key, part.as_ref()?.to_stored()?))).collect();
    if let Some(l2) = tiers.l2.as_ref().filter(|_| !stored.is_empty()) {
        l2.write_parts(&search.identity.key, stored, None).await?;
    }
    Ok(ranks.into_iter().zip(parts.into_iter().map(|(key, _)| key)).collect())
}

/// The assembled reply as an entry, if a part is stored for every id. Its lifetime is that of the
/// part with the least.
pub(super) async fn look_up(
    route: &Arc<Route>,
    search: Arc<Search>,
    request: &Request,
) -> Option<Found> {
    let mut gathering = route.gather(search, <_>::default(), Purpose::Answer);
    gathering.peek(request.as_ref()).await;
    let (worst, lifetime) =
        gathering.copies().flatten().min_by_key(|(_, lifetime)| lifetime.fresh_until())?;
    let (meta, tier) =
        (worst.entry.meta.clone(), if gathering.used_l2() { Tier::L2 } else { Tier::L1 });
    let (status, headers, body) = gathering.assemble_copies().await?;
    let entry = Entry { status, headers, meta: Meta { plain_len: body.len(), ..meta }, body };
    Some(Found { resident: CachedEntry::new(entry, 0), tier, lifetime })
}

/// `None` if the request is cached whole.
pub(crate) async fn explain(
    route: &Arc<Route>,
    request: Request,
    sample: Option<Response>,
) -> Option<SplitReport> {
    let search = Arc::new(route.context.policy.search(request.as_ref()).await.ok()??);
    let mut gathering = route.gather(Arc::clone(&search), <_>::default(), Purpose::Answer);
    gathering.peek(request.as_ref()).await;
    let (mut cut, mut uncut) = (Vec::new(), None);
    if let Some(sample) = sample {
        match draft(route, &search, request, sample).build(&route.context.policy).await.1 {
            Ok(built) => cut = built.parts,
            Err(NoParts::Uncuttable(why)) => uncut = Some(why.to_string()),
            Err(NoParts::Refused) => {
                uncut = Some("it is a failure, or shows its caller's token".to_owned())
            }
        }
    }
    let (mut cut, now) = (cut.into_iter(), route.context.store().clock.now());
    let parts = search.ids.iter().zip(gathering.copies()).map(|(id, copy)| PartReport {
        id: id.text.to_string(),
        key: id.key,
        ttl: copy.map(|(_, lifetime)| lifetime.ttl(now)),
        sample: cut.next().flatten().map(|part| SamplePart {
            items: part.entry.part.as_ref().map_or(0, |part| part.item_ends.len()),
            size: part.entry.entry.body.len(),
            ttl: if let Stored::No(why) = part.stored {
                Err(why)
            } else {
                Ok(part.entry.entry.meta.lifetime.ttl(now))
            },
        }),
    });
    Some(SplitReport { parts: parts.collect(), uncut })
}
