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

use crate::compression::Coding;
use crate::draft::{Draft, Made};
use crate::key::Key;
use crate::l2::{Change, Rank};
use crate::outcome::{Bypass, Stored, Tier, Unstorable};
use crate::purge::{Event, Purge, PurgeError, Report, Update};
use crate::redis::RedisError;
use crate::request::Request;
use crate::resident::Resident;
use crate::rfc::Lifetime;
use crate::{Cache, CachedRoute};

const PIPELINE: usize = 64;

pub struct Push {
    pub route: Arc<CachedRoute>,
    pub request: Request,
    /// `None` deletes.
    pub response: Option<(StatusCode, HeaderMap, Bytes)>,
    /// Default: what the route would give the same reply from its origin.
    pub ttl: Option<Duration>,
    pub version: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum PushError {
    #[error("the request is not cached: {}", <&str>::from(.0))]
    Bypass(Bypass),
    #[error("the response cannot be stored: {}", <&str>::from(.0))]
    Unstorable(Unstorable),
    #[error(transparent)]
    Redis(#[from] RedisError),
}

pub struct Pushed {
    /// For each push, whether it was newer than what its key held.
    pub results: Vec<Result<bool, PushError>>,
    pub announcement: Option<Report>,
}

pub struct Found {
    pub resident: Arc<Resident>,
    pub tier: Tier,
    pub lifetime: Lifetime,
}

impl Cache {
    /// Waits up to `wait` for every node to drop its older copies.
    pub async fn push(
        &self,
        pushes: Vec<Push>,
        by: String,
        wait: Duration,
    ) -> Result<Pushed, PurgeError> {
        self.purges.refresh_position().await;
        let ranked: Vec<_> =
            stream::iter(pushes).map(Push::rank).buffered(PIPELINE).collect().await;
        // A repeat is announced again, since its first try may have ended before that.
        let current = ranked.iter().flatten().filter(|(rank, _)| rank.is_ge());
        let purge = Purge {
            updates: current.map(|(_, update)| update.clone()).collect(),
            ..Purge::default()
        };
        let announcement = match purge.is_empty() {
            true => None,
            false => Some(self.purges.submit(Event::new(purge, Some(by), None), wait).await?),
        };
        let results =
            ranked.into_iter().map(|ranked| ranked.map(|(rank, _)| rank.is_gt())).collect();
        Ok(Pushed { results, announcement })
    }

    /// What is stored for each request, stale or fresh. Calls no origin.
    pub async fn look_up(
        &self,
        requests: Vec<(Arc<CachedRoute>, Request)>,
    ) -> Vec<Result<(Key, Option<Found>), Bypass>> {
        stream::iter(requests).map(look_up).buffered(PIPELINE).collect().await
    }
}

async fn look_up(
    (route, request): (Arc<CachedRoute>, Request),
) -> Result<(Key, Option<Found>), Bypass> {
    let (cache, key) = (&route.cache, route.identify(request.as_ref()).await?.key);
    let live = |resident: Arc<Resident>, tier| {
        let lifetime = route.lifetime(&resident)?;
        (lifetime.keep_until() > cache.clock.now()).then_some(Found { resident, tier, lifetime })
    };
    let found = match cache.l1.get(&key, &request.headers).ok().and_then(|own| live(own, Tier::L1))
    {
        None => {
            route.read_l2(&key, Some(&request.headers)).await.and_then(|its| live(its, Tier::L2))
        }
        found => found,
    };
    Ok((key, found))
}

impl Push {
    async fn rank(self) -> Result<(Ordering, Update), PushError> {
        let Self { route, request, response, ttl, version } = self;
        let identity = route.identify(request.as_ref()).await.map_err(PushError::Bypass)?;
        let (cache, key, now) = (&route.cache, identity.key, route.cache.clock.now());
        if !cache.purges.has_joined() {
            return Err(RedisError::other("this node has not joined the purge log yet").into());
        }
        let mut resident = None;
        if let Some((status, mut headers, bytes)) = response {
            crate::rfc::strip_hop_by_hop(&mut headers);
            let (coding, began) = (Coding::of(&headers), cache.table.snapshot());
            let draft = Draft {
                identity,
                request,
                status,
                headers,
                coding,
                bytes,
                former_tags: Vec::new(),
                known_vary: <_>::default(),
                began,
                times: (now, now),
                pushed: Some((version, ttl)),
            };
            resident = match draft.make(&route).await {
                Ok(Made { stored: Stored::No(why), .. }) | Err(why) => {
                    return Err(PushError::Unstorable(why));
                }
                Ok(made) => Some(made.resident),
            };
        }
        let announced = cache.table.pushed_version(&key);
        let rank = if announced > Some(version) {
            // Redis may have lost the later version, but no node would serve this one.
            Ordering::Less
        } else if let Some(l2) = &route.l2 {
            let change = resident.as_ref().map_or(Change::Erase(<_>::default()), Change::Put);
            l2.write(&key, change, Rank::Version(version)).await?.rank
        } else {
            let mut rank = Ordering::Greater;
            cache.versions.entry(key).and_upsert_with(|known| {
                let known = known.map(moka::Entry::into_value);
                rank = Some(version).cmp(&known);
                if let Some(resident) = resident.as_ref().filter(|_| rank.is_gt()) {
                    cache.l1.insert(key, resident);
                }
                version.max(known.unwrap_or_default())
            });
            rank
        };
        Ok((rank, Update { route: route.name.clone(), key, version }))
    }
}
