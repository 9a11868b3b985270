//! Purges that Redis has not taken yet: one synced file each, so that they outlive `kill -9`.
//!
//! A file holds the event's stream fields as a JSON list of pairs, its version among them.

use std::collections::{BTreeSet, VecDeque};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::{Event, PurgeError};
use crate::runtime::clock::Timestamp;
use crate::runtime::node::StartError;
use crate::runtime::{metrics, offload};

pub(super) struct Outbox {
    folder: PathBuf,
    capacity: usize,
    room: Arc<Semaphore>,
    pending: Mutex<VecDeque<PendingPurge>>,
    arrival: Notify,
}

struct PendingPurge {
    event: Event,
    file: PathBuf,
    _room: Option<OwnedSemaphorePermit>,
}

impl PendingPurge {
    /// A purge that was found on disk. It is kept even if the outbox is full.
    fn found(file: PathBuf, event: Event, room: &Arc<Semaphore>) -> Self {
        Self { event, file, _room: Arc::clone(room).try_acquire_owned().ok() }
    }
}

impl Outbox {
    /// Reads what an earlier process left. The folder is made when it is first needed.
    pub fn open(folder: PathBuf, capacity: usize) -> Result<Self, StartError> {
        let room = Arc::new(Semaphore::new(capacity));
        let found = read_all(&folder, &[]);
        let found = found.map_err(|source| StartError::File { path: folder.clone(), source })?;
        let pending =
            found.into_iter().map(|(file, event)| PendingPurge::found(file, event, &room));
        let pending = Mutex::new(pending.collect::<VecDeque<_>>());
        metrics::PURGE_OUTBOX.set(pending.lock().len() as i64);
        Ok(Self { folder, capacity, room, pending, arrival: Notify::new() })
    }

    /// Takes in files that another process has added, and returns their events.
    pub async fn collect_new_files(&self) -> Vec<Event> {
        let known: Vec<_> = self.pending.lock().iter().map(|purge| purge.file.clone()).collect();
        let folder = self.folder.clone();
        let found = offload::blocking(move || read_all(&folder, &known)).await.unwrap_or_default();
        let events = found.iter().map(|(_, event)| event.clone()).collect();
        metrics::PURGE_OUTBOX.add(found.len() as i64);
        let pending =
            found.into_iter().map(|(file, event)| PendingPurge::found(file, event, &self.room));
        self.pending.lock().extend(pending);
        self.arrival.notify_one();
        events
    }

    pub fn is_empty(&self) -> bool {
        self.pending.lock().is_empty()
    }

    pub fn is_half_full(&self) -> bool {
        self.room.available_permits() <= self.capacity / 2
    }

    pub fn events(&self, limit: usize) -> Vec<Event> {
        self.pending.lock().iter().take(limit).map(|purge| purge.event.clone()).collect()
    }

    /// Returns once the event is on disk.
    pub async fn put(&self, event: Event, at: Timestamp) -> Result<(), PurgeError> {
        let room = Arc::clone(&self.room).try_acquire_owned().or(Err(PurgeError::OutboxFull))?;
        let file = self.folder.join(format!("{:020}-{}.json", at.as_micros(), event.id));
        let (path, fields) = (file.clone(), event.to_fields());
        offload::blocking(move || write(&path, &serde_json::to_vec(&fields)?))
            .await
            .map_err(|source| PurgeError::Outbox { folder: self.folder.clone(), source })?;
        self.pending.lock().push_back(PendingPurge { event, file, _room: Some(room) });
        metrics::PURGE_OUTBOX.inc();
        self.arrival.notify_one();
        Ok(())
    }

    pub async fn wait_until_filled(&self) {
        while self.is_empty() {
            self.arrival.notified().await;
        }
    }

    pub fn count_retry(&self) {
        for purge in self.pending.lock().iter_mut() {
            purge.event.retries = purge.event.retries.saturating_add(1);
        }
    }

    pub async fn remove_oldest(&self, count: usize) {
        let files: Vec<_> = self.pending.lock().drain(..count).map(|purge| purge.file).collect();
        metrics::PURGE_OUTBOX.sub(count as i64);
        // A file that stays behind is published again at the next start, which does no harm.
        offload::blocking(move || files.iter().for_each(|file| _ = fs::remove_file(file))).await;
    }
}

/// The events in `folder`, oldest first, without those of the `known` files.
fn read_all(folder: &Path, known: &[PathBuf]) -> io::Result<Vec<(PathBuf, Event)>> {
    let mut files: BTreeSet<_> = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        files => files?.flatten().map(|file| file.path()).collect(),
    };
    files.retain(|file| file.extension().is_some_and(|extension| extension == "json"));
    known.iter().for_each(|file| _ = files.remove(file));
    let events = files.into_iter().filter_map(|file| match read(&file) {
        Ok(event) => Some((file, event)),
        // Another process has published it meanwhile.
        Err(_) if !file.exists() => None,
        Err(error) => {
            tracing::error!(?file, %error, "an unreadable purge in the outbox purges all");
            Some((file, Event::new(super::Purge { all: true, ..Default::default() }, None, None)))
        }
    });
    Ok(events.collect())
}

fn read(file: &Path) -> Result<Event, Box<dyn std::error::Error>> {
    Ok(Event::from_fields(String::new(), serde_json::from_slice(&fs::read(file)?)?)?)
}

fn write(file: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = file.parent().unwrap_or(file);
    fs::create_dir_all(folder)?;
    let draft = file.with_extension("draft");
    let mut out = File::create(&draft)?;
    out.write_all(bytes)?;
    out.sync_all()?;
    fs::rename(draft, file)?;
    File::open(folder)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_a_damaged_file_purges_everything() {
        let folder = tempfile::tempdir().unwrap();
        let golden = r#"[["v","1"],["id","p1"],["retries","0"],["tags","[\"hotel:6619\"]"]]"#;
        fs::write(folder.path().join("1-p1.json"), golden).unwrap();
        fs::write(folder.path().join("2-p2.json"), "[[").unwrap();
        fs::write(folder.path().join("3-p3.draft"), "[[").unwrap();

        let events = Outbox::open(folder.path().into(), 8).unwrap().events(8);
        assert_eq!(events.len(), 2);
        assert_eq!((&*events[0].id, &*events[0].purge.tags[0]), ("p1", "hotel:6619"));
        assert!(events[1].purge.all);
    }
}
