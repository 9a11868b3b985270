//! The cache in Redis. Any fault of a read is a miss.
//!
//! A key holds its latest reply, from which a reader learns what it varies on. Variants also go
//! into a fixed number of slots beside it, which bounds them. All of a key's names share a hash
//! tag, so a cluster keeps them on one shard.

mod lease;

use std::cmp::Ordering;

use bytes::Bytes;
use http::HeaderMap;

pub(crate) use self::lease::{Claim, Lease, Parting};
use crate::clock::Timestamp;
use crate::entry::Entry;
use crate::key::Key;
use crate::l1::MAX_VARIANTS;
use crate::metrics;
use crate::redis::{Command, Lane, Redis, RedisError, Script};
use crate::rfc::Variant;

/// Gives a large value's size in its place, so that it stalls no other lookup.
static READ: Script = Script::new(
    "local size = redis.call('STRLEN', KEYS[1])
     return {size, size <= tonumber(ARGV[1]) and redis.call('GET', KEYS[1])}",
);
static WRITE: Script = Script::new(include_str!("write.lua"));

fn name(redis: &Redis, kind: &str, key: &Key) -> String {
    format!("{}:{kind}:{{{key}}}", redis.prefix())
}

fn slot(redis: &Redis, key: &Key, variant: Variant) -> String {
    match name(redis, "entry", key) {
        latest if variant == Variant::default() => latest,
        latest => format!("{latest}:{}", usize::from(variant.as_bytes()[0]) % MAX_VARIANTS),
    }
}

async fn read(redis: &Redis, name: &str) -> Option<Entry> {
    let bytes = match redis.run(Lane::Lookup, READ.on(&[name]).arg(Lane::SMALL)).await.ok()? {
        (0_usize, _) => None,
        (size, None::<Vec<u8>>) => {
            redis.run(Lane::Bulk(size), Command::new("GET").arg(name)).await.ok()?
        }
        (_, small) => small,
    };
    let entry = Entry::decode(&Bytes::from(bytes?));
    metrics::L2_UNREADABLE.inc_by(entry.is_none().into());
    entry
}

pub(crate) async fn get(redis: &Redis, key: &Key, request: &HeaderMap) -> Option<Entry> {
    let latest = read(redis, &name(redis, "entry", key)).await?;
    let wanted = latest.meta.vary.variant(request);
    if wanted == latest.meta.variant {
        return Some(latest);
    }
    read(redis, &slot(redis, key, wanted)).await.filter(|entry| entry.meta.variant == wanted)
}

/// What gives a write its place among the others.
pub(crate) enum Rank {
    /// When a fetch began, by Redis's own clock.
    Turn(u64),
    Version(u64),
}

/// Writes an entry, or a tombstone, if it ranks above what is there. Says how it ranked.
pub(crate) async fn write(
    redis: &Redis,
    key: &Key,
    entry: Option<&Entry>,
    rank: Rank,
    now: Timestamp,
) -> Result<Ordering, RedisError> {
    let bytes = entry.and_then(Entry::encode).unwrap_or_default();
    let millis =
        entry.map_or(0, |entry| entry.meta.lifetime.keep_until().since(now).as_millis() as u64);
    let slot = slot(redis, key, entry.map(|entry| entry.meta.variant).unwrap_or_default());
    let (kind, rank) = match rank {
        Rank::Turn(turn) => ("fetch", turn),
        Rank::Version(version) => ("push", version),
    };
    let command = WRITE.on(&[&name(redis, "order", key), &name(redis, "entry", key), &slot]);
    let command = command.arg((kind, format!("{rank:020}"), millis.max(1))).arg(&bytes[..]);
    redis.run(Lane::for_write(bytes.len()), command).await.map(|sign: i8| sign.cmp(&0))
}
