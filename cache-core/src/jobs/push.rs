//! Entries that are put, deleted and looked up from outside. Batches are pipelined.
//!
//! A push is ranked by its version in Redis, and then announced in the purge log, which ends older
//! copies and the fetches under way on every node.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, StatusCode};

use super::parts;
use crate::fetch::draft::{Built, Draft};
use crate::message::headers::strip_hop_by_hop;
use crate::message::outcome::{Bypass, Stored, Unstorable};
use crate::message::request::Request;
use crate::policy::key::Key;
use crate::serve::Route;
use crate::store::Store;
use crate::store::purge::{Event, Purge, PurgeError, Report, Update};
use crate::store::redis::RedisError;
use crate::store::tiers::Found;

const PIPELINE: usize = 64;

/// The fields of [`crate::push::Push`], with the route as this layer knows it.
pub(crate) struct PushJob {
    pub route: Arc<Route>,
    pub request: Request,
    pub response: Option<(StatusCode, HeaderMap, Bytes)>,
    pub ttl: Option<Duration>,
    pub version: u64,
}

/// Why one push was not taken.
#[derive(Debug, thiserror::Error)]
pub enum PushError {
    /// The route would not cache its request.
    #[error("{0}")]
    Bypass(Bypass),
    /// The route would not store its response.
    #[error("{0}")]
    Unstorable(Unstorable),
    /// Redis, which ranks the versions, failed.
    #[error(transparent)]
    Redis(#[from] RedisError),
}

/// What came of a batch of pushes.
pub struct Pushed {
    /// For each push, whether it was newer than what its key held.
    pub results: Vec<Result<bool, PushError>>,
    /// The purge that ends older copies on every node, if any push needed one.
    pub announcement: Option<Report>,
}

pub(crate) async fn push(
    store: &Store,
    jobs: Vec<PushJob>,
    by: String,
    wait: Duration,
) -> Result<Pushed, PurgeError> {
    store.purges.refresh_position().await;
    let ranked: Vec<_> = stream::iter(jobs).map(PushJob::store).buffered(PIPELINE).collect().await;
    // A repeat is announced again, since its first try may have ended before that.
    let current = ranked.iter().flatten().flatten().filter(|(rank, _)| rank.is_ge());
    let purge =
        Purge { updates: current.map(|(_, update)| update.clone()).collect(), ..Purge::default() };
    let announcement = match purge.is_empty() {
        true => None,
        false => Some(store.purges.submit(Event::new(purge, Some(by), None), wait).await?),
    };
    let is_applied = |keys: Vec<(Ordering, _)>| keys.iter().any(|(rank, _)| rank.is_gt());
    Ok(Pushed {
        results: ranked.into_iter().map(|keys| keys.map(is_applied)).collect(),
        announcement,
    })
}

/// What is stored for each request, stale or fresh.
pub(crate) async fn look_up(
    requests: Vec<(Arc<Route>, Request)>,
) -> Vec<Result<(Key, Option<Found>), Bypass>> {
    stream::iter(requests).map(look_up_one).buffered(PIPELINE).collect().await
}

async fn look_up_one(
    (route, request): (Arc<Route>, Request),
) -> Result<(Key, Option<Found>), Bypass> {
    let context = &route.context;
    if let Some(search) = route.search(request.as_ref()).await? {
        return Ok((search.key(), parts::look_up(&route, search, &request).await));
    }
    let key = context.policy.identify(request.as_ref()).await?.key;
    let is_kept = |found: &Found| found.lifetime.keep_until() > context.store().clock.now();
    let sighting = context.tiers.find(&key, Some(&request.headers), is_kept).await;
    Ok((key, sighting.best.filter(|_| sighting.is_enough)))
}

impl PushJob {
    /// For each key that it has written, how its version compared with the key's last.
    async fn store(self) -> Result<Vec<(Ordering, Update)>, PushError> {
        let Self { route, request, mut response, ttl, version } = self;
        response.iter_mut().for_each(|(_, headers, _)| strip_hop_by_hop(headers));
        let (context, store) = (&route.context, route.context.store());
        let identity =
            context.policy.identify(request.as_ref()).await.map_err(PushError::Bypass)?;
        let (key, now) = (identity.key, store.clock.now());
        if !store.purges.has_joined() {
            return Err(RedisError::other("this node has not joined the purge log yet").into());
        }
        let update = |key| Update { route: context.policy.name.clone(), key, version };
        if let Some(search) =
            context.policy.search(request.as_ref()).await.map_err(PushError::Bypass)?
        {
            let mut ranks =
                parts::push(&route, (&Arc::new(search), request), response, (version, ttl)).await?;
            // The same request may have been cached whole, after a reply that could not be cut.
            ranks.push((context.tiers.push(key, None, version).await?.min(Ordering::Equal), key));
            return Ok(ranks.into_iter().map(|(rank, key)| (rank, update(key))).collect());
        }
        let mut entry = None;
        if let Some(reply) = response {
            let draft = Draft::new((identity, request), reply, store.table.snapshot(), (now, now));
            let draft = Draft { pushed: Some((version, ttl)), ..draft };
            entry = match draft.build(&context.policy).await {
                Ok(Built { stored: Stored::No(why), .. }) | Err(why) => {
                    return Err(PushError::Unstorable(why));
                }
                Ok(built) => Some(built.entry),
            };
        }
        let rank = context.tiers.push(key, entry.as_ref(), version).await?;
        Ok(vec![(rank, update(key))])
    }
}
