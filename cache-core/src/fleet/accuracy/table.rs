//! Records that the nodes of a fleet change together, with this node's copy of them.
//!
//! In Redis a record is `MA`, a version byte, a CRC-32 of the rest, and the record in postcard.
//! A node changes its copy and writes it, unless the checksum shows that another node came first.
//! Then it takes that node's record, and makes its change again.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::policy::compare::{Id, Records};
use crate::store::redis::{Redis, Script, TrafficClass};

const MAGIC: &[u8] = b"MA\x01";

/// Records that no node has written for this long are dropped.
const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);

/// The most records that one command reads.
const PAGE: usize = 500;

/// The most records that are changed before the thread serves others again.
const WRITE_PAGE: usize = 64;

/// How often a change is made again when other nodes come first.
const TRIES: usize = 6;

static WRITE: Script = Script::new(include_str!("write.lua"));
static READ: Script = Script::new(include_str!("read.lua"));

pub(crate) struct Table {
    /// `None` on a node without Redis, whose copy is all there is.
    redis: Option<Arc<Redis>>,
    keys: [String; 2],
    capacity: usize,
    /// The last write that [`Self::pull`] has read.
    cursor: u64,
}

pub(crate) trait Record: Clone + Default + Serialize + DeserializeOwned {}

impl<T: Clone + Default + Serialize + DeserializeOwned> Record for T {}

fn encode(record: &impl Serialize) -> Vec<u8> {
    let body = postcard::to_stdvec(record).unwrap_or_default();
    [MAGIC, &crc32fast::hash(&body).to_le_bytes(), &body].concat()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (checksum, body) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
    (crc32fast::hash(body) == u32::from_le_bytes(*checksum)).then_some(())?;
    postcard::from_bytes(body).ok()
}

fn checksum(value: &[u8]) -> Vec<u8> {
    value.iter().skip(MAGIC.len()).take(4).copied().collect()
}

impl Table {
    pub fn new(redis: Option<Arc<Redis>>, name: &str, capacity: usize) -> Self {
        let prefix = redis.as_ref().map_or("", |redis| redis.prefix());
        let records = format!("{{{prefix}:accuracy:{name}}}");
        Self { keys: [records.clone(), format!("{records}:order")], redis, capacity, cursor: 0 }
    }

    /// Changes the records of `ids`, here and in Redis, and returns what the changes gave. A change
    /// that Redis does not take is made here alone.
    pub async fn update<T: Record, R>(
        &self,
        copy: &Records<T>,
        ids: &[Id],
        change: impl Fn(Id, &mut T) -> R,
    ) -> Vec<R> {
        let mut results = Vec::new();
        for page in ids.chunks(WRITE_PAGE) {
            let mut left = page.to_vec();
            if let Some(redis) = &self.redis {
                self.update_shared(redis, copy, &mut left, &change, &mut results).await;
            }
            for id in left {
                let mut record = copy.get(id, T::clone).unwrap_or_default();
                results.push(change(id, &mut record));
                copy.insert(id, record);
            }
            tokio::task::yield_now().await;
        }
        results
    }

    /// Changes one record here and in Redis, or in neither. Says whether it has.
    pub async fn update_or_leave<T: Record>(
        &self,
        copy: &Records<T>,
        id: Id,
        change: impl Fn(Id, &mut T),
    ) -> bool {
        let mut left = vec![id];
        match &self.redis {
            Some(redis) => {
                self.update_shared(redis, copy, &mut left, &change, &mut Vec::new()).await
            }
            None => _ = self.update(copy, &std::mem::take(&mut left), change).await,
        }
        left.is_empty()
    }

    /// Leaves in `ids` those that it could not write.
    async fn update_shared<T: Record, R>(
        &self,
        redis: &Redis,
        copy: &Records<T>,
        ids: &mut Vec<Id>,
        change: &impl Fn(Id, &mut T) -> R,
        results: &mut Vec<R>,
    ) {
        let mut theirs = HashMap::<Id, Vec<u8>>::default();
        for _ in 0..TRIES {
            let mut command = WRITE.on(&self.keys.each_ref().map(String::as_str));
            command = command.arg(self.capacity).arg(KEPT_FOR.as_millis() as u64);
            let (mut changes, mut size) = (Vec::new(), 0);
            for &id in ids.iter() {
                let own = || copy.get(id, T::clone).unwrap_or_default();
                let mut record =
                    theirs.get(&id).and_then(|value| decode(value)).unwrap_or_else(own);
                let seen = checksum(&theirs.remove(&id).unwrap_or_else(|| encode(&record)));
                let (result, value) = (change(id, &mut record), encode(&record));
                size += value.len();
                command = command.arg(id).arg(seen).arg(value);
                changes.push((id, record, result));
            }
            let written = redis.run::<Vec<(Id, Vec<u8>)>>(TrafficClass::for_write(size), command);
            let Ok(changed) = written.await else { return };
            theirs.extend(changed);
            for (id, record, result) in
                changes.into_iter().filter(|(id, ..)| !theirs.contains_key(id))
            {
                copy.insert(id, record);
                results.push(result);
            }
            ids.retain(|id| theirs.contains_key(id));
            if ids.is_empty() {
                return;
            }
        }
    }

    /// Copies a page of what has been written since the last time, and says how many records.
    pub async fn pull<T: DeserializeOwned>(&mut self, copy: &Records<T>) -> usize {
        let Some(redis) = &self.redis else { return 0 };
        let command = READ.on(&self.keys.each_ref().map(String::as_str)).arg(self.cursor).arg(PAGE);
        let read = redis.run::<(u64, Vec<(Id, Vec<u8>)>)>(TrafficClass::Bulk(0), command);
        let Ok((cursor, rows)) = read.await else { return 0 };
        self.cursor = cursor;
        for (id, record) in rows.iter().filter_map(|(id, value)| Some((*id, decode(value)?))) {
            copy.insert(id, record);
        }
        rows.len()
    }

    /// Copies all that has been written since the last time.
    pub async fn pull_all<T: DeserializeOwned>(&mut self, copy: &Records<T>) {
        for _ in 0..=self.capacity / PAGE {
            if self.pull(copy).await < PAGE {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::compare::{Context, Event, Group, History, Life, Reply, Summary};
    use crate::runtime::clock::Timestamp;

    const HISTORY_1: &str = "4d4101faa554220189897a01080103023c000000803f0000803e04050689897a000000000000f03f00000000000000400000000000000000000000000000000009e0d4030107098827010709904e0107099875010709b0ea01010709e0d403010709c0a907010709e0a712010709c0cf24010709c0ee6d01070980dddb010107";
    const GROUP_1: &str = "4d41017b462a770000000000000040000000000000000003000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000";
    const SUMMARY_1: &str = "4d4101a02dbf8c000001010000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000000000000040000000000000004000000000000000400000010770726976617465010101610102010301040105060000000000001c400000000000000000000000000001640d010162080900000000000024400101630b0c00000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000040000000000000e03f000000000000f03f0000";

    fn assert_golden<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(
        record: T,
        golden: &str,
    ) {
        let stored = hex::decode(golden).unwrap();
        assert_eq!(encode(&record), stored);
        assert_eq!(decode(&stored), Some(record));
        assert_eq!(decode::<T>(&stored[..stored.len() - 1]), None);
    }

    #[test]
    fn version_1_opens_and_a_damaged_record_does_not() {
        let (mut history, mut group, mut summary) = <(History, Group, Summary)>::default();
        let (ttl, stale_while_revalidate) = (Duration::from_secs(60), Duration::ZERO);
        let context =
            Context { rate: 0.5, ttl, stale_while_revalidate, weight: 2.0, is_purged: false };
        for (micros, digest) in [(9, Some(7)), (2_000_009, Some(8))] {
            let (at, life) = (Timestamp::from_micros(micros), Life::Own(ttl));
            let reply = Reply {
                at,
                digest,
                group: Some(3),
                life,
                jitter: 1.0,
                planned: 0.25,
                purges: [4, 5, 6],
            };
            history.apply(Event::Shadowed { reply, refuses_cache: false }, &context, &mut summary);
        }
        summary.today.not_stored.insert("private".into(), 1);
        summary.today.votes = crate::policy::compare::advice::Votes::one_of_each();
        group.evidence.changes = 2.0;
        group.observations = 3;
        assert_golden(history, HISTORY_1);
        assert_golden(group, GROUP_1);
        assert_golden(summary, SUMMARY_1);
    }
}
