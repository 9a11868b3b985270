//! How often keys that are not in memory have been asked for, roughly: a count-min sketch.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::policy::key::Key;

/// The top four bits of a cell are the era of its last change, and the rest its count.
const MAX_COUNT: u8 = 0xf;

pub(super) struct History(Box<[AtomicU8]>);

impl History {
    pub fn new(cells: usize) -> Self {
        Self((0..cells.next_power_of_two()).map(|_| AtomicU8::new(0)).collect())
    }

    /// A key's three cells. They lie close together, so that reading them takes one memory access.
    fn cells(&self, key: &Key) -> [&AtomicU8; 3] {
        let word = key.word(1) as usize;
        let block = (word >> 24) << 6;
        [0, 6, 12].map(|shift| &self.0[(block | ((word >> shift) & 63)) & (self.0.len() - 1)])
    }

    pub fn uses(&self, key: &Key, era: u32) -> u8 {
        self.cells(key).into_iter().map(|cell| read(cell, era)).min().unwrap_or(0)
    }

    /// Raises a key's count to `uses`. A race may lose a step, which an estimate can afford.
    pub fn raise(&self, key: &Key, era: u32, uses: u8) {
        for cell in self.cells(key) {
            cell.store((era as u8) << 4 | read(cell, era).max(uses.min(MAX_COUNT)), Relaxed);
        }
    }
}

/// A count halves with each era.
fn read(cell: &AtomicU8, era: u32) -> u8 {
    let cell = cell.load(Relaxed);
    let age = (era as u8).wrapping_sub(cell >> 4) & 0xf;
    (cell & MAX_COUNT) >> age.min(4)
}
