//! The cache in Redis. Any fault is a miss.
//!
//! A key holds its latest reply, from which a reader learns what it varies on. Variants also go
//! into a fixed number of slots beside it, which bounds them.

use bytes::Bytes;
use http::HeaderMap;

use crate::clock::Timestamp;
use crate::entry::Entry;
use crate::key::Key;
use crate::l1::MAX_VARIANTS;
use crate::metrics;
use crate::redis::{Command, Lane, Redis, Script};
use crate::rfc::Variant;

/// Gives a large value's size in its place, so that it stalls no other lookup.
static READ: Script = Script::new(
    "local size = redis.call('STRLEN', KEYS[1])
     return {size, size <= tonumber(ARGV[1]) and redis.call('GET', KEYS[1])}",
);

fn name(redis: &Redis, key: &Key, variant: Option<Variant>) -> String {
    let slot =
        variant.map(|variant| format!(":{}", usize::from(variant.as_bytes()[0]) % MAX_VARIANTS));
    format!("{}:entry:{{{key}}}{}", redis.prefix(), slot.unwrap_or_default())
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
    let latest = read(redis, &name(redis, key, None)).await?;
    let wanted = latest.meta.vary.variant(request);
    if wanted == latest.meta.variant {
        return Some(latest);
    }
    read(redis, &name(redis, key, Some(wanted))).await.filter(|entry| entry.meta.variant == wanted)
}

pub(crate) async fn put(redis: &Redis, key: &Key, entry: &Entry, now: Timestamp) {
    let Some(bytes) = entry.encode() else { return };
    let millis = entry.meta.lifetime.keep_until().since(now).as_millis().max(1) as u64;
    let slot = (entry.meta.variant != Variant::default()).then_some(Some(entry.meta.variant));
    for variant in slot.into_iter().chain([None]) {
        let set =
            Command::new("SET").arg(name(redis, key, variant)).arg(&bytes[..]).arg(("PX", millis));
        _ = redis.run::<()>(Lane::for_write(bytes.len()), set).await;
    }
}
