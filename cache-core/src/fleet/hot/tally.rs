//! Counts accesses in fixed memory and without a lock.
//!
//! Each key maps to a set of four cells. A key that has none of them may take over the one with the
//! lowest count, and the higher that count is, the less likely it does. It then counts from one, so
//! a count is never too high.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwapOption;

use super::About;
use crate::policy::key::Key;

const SETS: usize = 4096;
const WAYS: usize = 4;

/// From this many accesses on, a key's route and URL are recorded and its count is reported.
const NOTABLE: u64 = 3;

/// A cell's state, from its highest bits: a fingerprint of the key, a flag that it has been noticed
/// since the last harvest, the count carried over from earlier harvests, and the current count.
const MARK: u64 = !0 << 40;
const NOTICED: u64 = 1 << 39;
const CARRIED_SHIFT: u32 = 28;
const MAX_CARRIED: u64 = (1 << 11) - 1;
const COUNT: u64 = (1 << CARRIED_SHIFT) - 1;

#[derive(Default)]
pub(super) struct Cell {
    state: AtomicU64,
    pub about: ArcSwapOption<About>,
}

#[derive(Default)]
#[repr(align(64))]
struct Set([Cell; WAYS]);

pub(super) struct Tally(Box<[Set]>);

fn mark(key: &Key) -> u64 {
    key.word(2) & MARK | 1 << 40
}

fn strength(state: u64) -> u64 {
    (state & COUNT) + (state >> CARRIED_SHIFT & MAX_CARRIED)
}

impl Tally {
    pub fn new() -> Self {
        Self((0..SETS).map(|_| Set::default()).collect())
    }

    /// Counts one access. Once between two harvests it returns a notable key's cell, so that the
    /// caller can record the route and URL there.
    pub fn count(&self, key: &Key) -> Option<&Cell> {
        let (cells, mark) = (&self.0[key.word(2) as usize % SETS].0, mark(key));
        if let Some(own) = cells.iter().find(|cell| cell.state.load(Relaxed) & MARK == mark) {
            let before = own.state.fetch_add(1, Relaxed);
            let due = before & NOTICED == 0 && strength(before) + 1 >= NOTABLE;
            return (due && own.state.fetch_or(NOTICED, Relaxed) & NOTICED == 0).then_some(own);
        }
        let states = cells.iter().map(|cell| (cell, cell.state.load(Relaxed)));
        let (weakest, state) = states.min_by_key(|(_, state)| strength(*state))?;
        if fastrand::u64(..strength(state).clamp(1, 16).pow(2)) == 0 {
            _ = weakest.state.compare_exchange(state, mark | 1, Relaxed, Relaxed);
        }
        None
    }

    /// Takes the counts of the notable keys. If `fade` is set, the carried counts shrink by a
    /// quarter, so that a key which is no longer asked for loses its cell.
    pub fn harvest(&self, fade: bool) -> Vec<(Arc<About>, u64)> {
        let mut counts = Vec::new();
        for cell in self.0.iter().flat_map(|set| &set.0) {
            let state = cell.state.load(Relaxed);
            let about = (state & NOTICED != 0).then(|| cell.about.load_full()).flatten();
            let about = about.filter(|about| mark(&about.key) == state & MARK);
            if about.is_none() && (!fade || state & !MARK == 0) {
                continue;
            }
            let next = |now: u64| {
                let (carried, count) = (now >> CARRIED_SHIFT & MAX_CARRIED, now & COUNT);
                let carried = if fade { carried * 3 / 4 } else { carried };
                let rest = match about {
                    Some(_) => (carried + count).min(MAX_CARRIED) << CARRIED_SHIFT,
                    // The count is too low to report. It decays, or old accesses would add up to a
                    // notable key.
                    None => carried << CARRIED_SHIFT | (count - u64::from(count > 0 && stale())),
                };
                (now & MARK == state & MARK).then_some(now & MARK | rest)
            };
            let taken = cell.state.fetch_update(Relaxed, Relaxed, next);
            counts.extend(about.zip(taken.ok().map(|state| state & COUNT)));
        }
        counts
    }
}

/// True about once in a window of the usual ten slots.
fn stale() -> bool {
    fastrand::u8(..10) == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_key_is_counted_among_a_crowd_and_never_too_high() {
        fastrand::seed(1);
        let (tally, key) = (Tally::new(), |number: u32| Key::of(&number.to_le_bytes()));
        for number in (1..=100_000).flat_map(|cold| [Some(cold), (cold % 200 == 0).then_some(0)]) {
            if let Some((cell, key)) =
                number.map(key).and_then(|key| Some((tally.count(&key)?, key)))
            {
                let about = About { key, ..About::default() };
                cell.about.store(Some(about.into()));
            }
        }
        let counts = tally.harvest(false);
        assert!(matches!(&counts[..], [(about, 490..=500)] if about.key == key(0)));
        assert!(tally.harvest(false).is_empty());
    }
}
