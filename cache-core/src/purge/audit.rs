//! The latest purges. Every node reads the whole log, so each holds the fleet's trail.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Event, StreamId};
use crate::clock::Timestamp;

const MAX_RECORDS: usize = 1000;

/// Purges differ in size a thousandfold, so what they name is bounded too.
const MAX_ITEMS: usize = 50_000;

#[derive(Clone)]
pub(super) struct Record {
    pub event: Arc<Event>,
    pub at: Timestamp,
    /// Its place in the stream, unless there is no stream or it is still in the outbox.
    pub place: Option<StreamId>,
}

#[derive(Default)]
pub(super) struct Audit {
    state: Mutex<(VecDeque<Record>, usize)>,
}

impl Audit {
    pub fn add(&self, record: Record) {
        let (records, items) = &mut *self.state.lock();
        *items += record.event.purge.len();
        let earlier = records.iter().position(|earlier| earlier.event.id == record.event.id);
        if let Some(earlier) = earlier.and_then(|index| records.remove(index)) {
            *items -= earlier.event.purge.len();
        }
        records.push_front(record);
        while (records.len() > MAX_RECORDS || *items > MAX_ITEMS)
            && let Some(oldest) = records.pop_back()
        {
            *items -= oldest.event.purge.len();
        }
    }

    /// Whether the stream has held this very purge before: a retry whose first try got through.
    pub fn has_applied(&self, event: &Event) -> bool {
        let earlier = self.find(&event.id);
        earlier.is_some_and(|earlier| earlier.place.is_some() && earlier.event.purge == event.purge)
    }

    pub fn find(&self, id: &str) -> Option<Record> {
        self.state.lock().0.iter().find(|record| record.event.id == id).cloned()
    }

    pub fn latest(&self, limit: usize) -> Vec<Record> {
        self.state.lock().0.iter().take(limit).cloned().collect()
    }
}
