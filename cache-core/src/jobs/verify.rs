//! `verify`: a sample of hits is fetched again as spare work, compared, and replaced.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::StreamExt;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use crate::fetch::parts::{self, PartResult, PartsOrder, Wanted};
use crate::fetch::{Audience, Fetch, FetchContext, Held, Leader, LeaderReply, Order, Purpose};
use crate::message::compression;
use crate::message::origin::is_failure;
use crate::message::outcome::{Miss, Outcome, Stored, Unstorable};
use crate::message::request::Request;
use crate::policy::Policy;
use crate::policy::compare::Content;
use crate::policy::key::{Identity, Key};
use crate::policy::split::{Assembly, Items, Search};
use crate::runtime::offload;
use crate::runtime::scratch::Scratch;
use crate::serve::{Check, Checked, Route};
use crate::store::cached_entry::CachedEntry;
use crate::store::entry::{Entry, Meta};
use crate::store::l2::{Change, Claim, Lease, Rank};
use crate::store::purge::{Event, Purge};

const CONCURRENT: usize = 32;

/// The most keys that one route's checks purge in a minute for the sake of other nodes. If every
/// reply has a token that `compare` counts, every check differs, and would flood the purge log.
const MAX_PURGED: usize = 600;

/// When the current minute began, and how many keys have been purged in it.
struct PurgeLimit(Mutex<(Instant, usize)>);

impl PurgeLimit {
    /// Whether to purge this many keys on the other nodes. If not, their copies run out as usual.
    /// While Redis is away, the outbox is kept for the purges that matter more.
    fn allows(&self, context: &FetchContext, keys: usize) -> bool {
        let (purges, (began, purged)) = (&context.store().purges, &mut *self.0.lock());
        if began.elapsed() > Duration::from_secs(60) {
            (*began, *purged) = (Instant::now(), 0);
        }
        let allows = purges.fleet_size() > 1 && purges.is_in_step() && *purged < MAX_PURGED;
        *purged += if allows { keys } else { 0 };
        allows
    }
}

/// Where a part that was checked has given way to the current one.
#[derive(Clone, Copy, PartialEq)]
enum Replaced {
    /// Another fetch had stored a newer one.
    Earlier,
    /// In this node's memory and in Redis, but not in other nodes' memory.
    Here,
    /// The current one may not be stored.
    Nowhere,
}

/// Makes the route's checks for as long as the route lives, if it has `verify`.
pub(crate) fn start(route: &Arc<Route>, checks: mpsc::Receiver<Check>) {
    if *route.context.policy.settings.verify > 0.0 {
        route.context.store().tasks.spawn(run(Arc::downgrade(&route.context), checks));
    }
}

async fn run(context: Weak<FetchContext>, mut checks: mpsc::Receiver<Check>) {
    let limit = &PurgeLimit(Mutex::new((Instant::now(), 0)));
    let check = |Check { request, served, memory }| {
        let context = context.upgrade();
        async move {
            let (Some(context), _memory) = (context, memory) else { return };
            let counts = match served {
                Checked::Whole(identity, entry) => {
                    check_whole(&context, identity, entry, request, limit).await
                }
                Checked::Parts(search, parts) => {
                    check_parts(&context, search, parts, request, limit).await
                }
            };
            if let Some(((hits, outdated), observer)) = counts.zip(context.observer.as_ref()) {
                observer.verified(hits, outdated);
            }
        }
    };
    futures::stream::poll_fn(|task| checks.poll_recv(task))
        .for_each_concurrent(CONCURRENT, check)
        .await;
}

/// Returns how many hits it has judged, and how many of those were outdated.
async fn check_whole(
    context: &Arc<FetchContext>,
    identity: Identity,
    served: Arc<CachedEntry>,
    request: Request,
    limit: &PurgeLimit,
) -> Option<(u64, u64)> {
    let (key, meta, (reply, answer)) = (identity.key, &served.entry.meta, oneshot::channel());
    let order = Order {
        identity,
        asked: <_>::default(),
        purpose: Purpose::Check(meta.began),
        lease: Some(context.flight_variant(&meta.vary, &request.headers)),
    };
    let audience = Audience { leader: Some(Leader { reply, hints: None }), flight: None };
    let held = Held::new(Some(Arc::clone(&served)), Miss::Stale);
    _ = Fetch::new(context, order, held, audience).spawn(request).await;

    let (outcome, current) = match answer.await.ok()? {
        LeaderReply::Whole(outcome, current, _) => (outcome, current),
        // Its body was not kept, so only its status can tell.
        LeaderReply::Streamed(_, reply)
            if is_answer(reply.status) && reply.status != served.entry.status =>
        {
            purge(context, vec![key]).await;
            return Some((1, 1));
        }
        LeaderReply::Streamed(..) | LeaderReply::Failed(_) => return None,
    };
    let is_unread =
        matches!(outcome.unstored(), Some(Unstorable::Unreadable | Unstorable::NoMemory));
    if is_unread || !is_answer(current.entry.status) && current.entry.status != served.entry.status
    {
        return None;
    }
    let is_outdated = served.entry.status != current.entry.status
        || served.entry.body != current.entry.body
            && digest(context, &served).await? != digest(context, &current).await?;
    match outcome {
        Outcome::Fetched { stored: Stored::No(_), .. } if is_outdated => {
            purge(context, vec![key]).await
        }
        Outcome::Fetched { .. } if is_outdated && limit.allows(context, 1) => {
            replace_everywhere(context, key, &current).await;
        }
        _ => {}
    }
    Some((1, is_outdated.into()))
}

/// The same for the parts of one search, which are fetched in one call.
async fn check_parts(
    context: &Arc<FetchContext>,
    search: Arc<Search>,
    served: Vec<(usize, Arc<CachedEntry>)>,
    request: Request,
    limit: &PurgeLimit,
) -> Option<(u64, u64)> {
    let wanted = served.iter().map(|(place, part)| Wanted {
        id: search.ids[*place].clone(),
        seen: <_>::default(),
        newer_than: part.entry.meta.began,
    });
    let (asked, purpose) = (<_>::default(), Purpose::Check(context.store().clock.now()));
    let order = PartsOrder { search: Arc::clone(&search), request, asked, purpose, alone: false };
    let (flights, task) = parts::fetch(context, order, wanted.collect());
    let mut pairs = Vec::new();
    for ((place, served), flight) in served.into_iter().zip(flights) {
        let (current, replaced) = match flight.wait().await {
            PartResult::Found(current, _) => (current, Replaced::Earlier),
            PartResult::Fetched(current, Stored::Yes, _) => (current, Replaced::Here),
            PartResult::Fetched(current, ..) => (current, Replaced::Nowhere),
            PartResult::Lacking(_) | PartResult::Abandoned => continue,
        };
        pairs.push((place, [served, Arc::clone(current)], replaced));
    }
    if let Some(task) = task {
        _ = task.await;
    }
    let (policy, hits) = (Arc::clone(&context.policy), pairs.len() as u64);
    let outdated = offload::heavy(move || {
        let differs = |place, [served, current]: &[Arc<CachedEntry>; 2]| {
            offload::give_way();
            let digest = |part| part_digest(&policy, &search, place, part);
            served.entry.body != current.entry.body
                && digest(served).zip(digest(current)).is_some_and(|(a, b)| a != b)
        };
        let outdated = pairs.iter().filter(|(place, pair, _)| differs(*place, pair));
        outdated.map(|(place, _, replaced)| (search.ids[*place].key, *replaced)).collect::<Vec<_>>()
    });
    let outdated = outdated.await;
    let keys_of = |wanted| outdated.iter().filter(move |it| it.1 == wanted).map(|(key, _)| *key);
    let mut keys: Vec<_> = keys_of(Replaced::Nowhere).collect();
    if limit.allows(context, keys_of(Replaced::Here).count()) {
        keys.extend(keys_of(Replaced::Here));
    }
    if !keys.is_empty() {
        purge(context, keys).await;
    }
    Some((hits, outdated.len() as u64))
}

/// The digest of the reply that the search for one id would get from `cached`.
fn part_digest(
    policy: &Policy,
    search: &Search,
    place: usize,
    cached: &CachedEntry,
) -> Option<u64> {
    let (part, Entry { status, headers, meta, body }) = (cached.part.as_deref()?, &cached.entry);
    let items =
        Items { text: body, ends: &part.item_ends, envelope: &part.envelope, began: meta.began };
    let alone = Assembly::new(&search.ids[place..=place], [items].into_iter());
    let (length, scratch) =
        (alone.length(&part.envelope, &search.tokens), Scratch::new(Some(&policy.budget)));
    scratch.take(length).ok()?;
    let plain = &alone.write(&part.envelope, &search.tokens, length);
    policy.comparer.as_ref()?.digest(Content { status: *status, headers, plain, is_part: true })
}

/// Whether a status says something of what was asked for, and not of the caller or the supplier.
fn is_answer(status: StatusCode) -> bool {
    !is_failure(status) && (!status.is_client_error() || matches!(status.as_u16(), 404 | 410))
}

async fn digest(context: &FetchContext, cached: &Arc<CachedEntry>) -> Option<u64> {
    let (policy, cached, size) =
        (Arc::clone(&context.policy), Arc::clone(cached), cached.entry.meta.plain_len);
    let digest = move || {
        let Entry { status, headers, meta, body } = &cached.entry;
        let scratch = Scratch::new(Some(&policy.budget));
        let plain = compression::decode_counted(meta.coding, body, size, &scratch).ok()?;
        policy.comparer.as_ref()?.digest(Content {
            status: *status,
            headers,
            plain: &plain,
            is_part: false,
        })
    };
    offload::sized(size, digest).await
}

/// Ends the entries of `keys` on every node.
async fn purge(context: &FetchContext, keys: Vec<Key>) {
    let by = format!("verify:{}", context.policy.name);
    let event = Event::new(Purge { keys, ..Purge::default() }, Some(by), None);
    if let Err(error) = context.store().purges.submit(event, <_>::default()).await {
        tracing::warn!(%error, "an outdated entry could not be purged on the other nodes");
    }
}

/// Only a purge ends the copies in other nodes' memory, and it ends `current` too. So `current` is
/// stored again as of that purge, unless another purge has come meanwhile.
async fn replace_everywhere(context: &FetchContext, key: Key, current: &CachedEntry) -> Option<()> {
    let (store, before) = (context.store(), context.store().table.count());
    let is_untouched = context.tiers.lifetime(current) == Some(current.entry.meta.lifetime);
    purge(context, vec![key]).await;
    let after =
        Some(store.table.snapshot()).filter(|after| is_untouched && after.count == before + 1)?;
    let meta = Meta { position: after.position, ..current.entry.meta.clone() };
    let entry = CachedEntry::new(Entry { meta, ..current.entry.clone() }, after.count);
    store.l1.insert(key, &entry);

    let l2 = context.tiers.usable_l2()?;
    let lease = Lease::new(l2, &key, <_>::default());
    let Claim::Won { token, .. } = lease.claim(None, true).await? else { return None };
    l2.write(&key, Change::Put(&entry), Rank::Fetch(&lease.won(token))).await.ok().map(drop)
}
