//! How much of the log Redis keeps: at most so many purged items, and so many bytes.
//!
//! Redis can trim a stream only by its number of events, and any producer may add to it. But every
//! node reads every event, so each can weigh them and tell Redis where to cut.

use std::collections::VecDeque;

use super::{Position, StreamId};

/// Events are weighed in runs, of about this many to a full log, to keep the record small.
const RUNS: usize = 64;

/// The size of some events, or the most that the log may hold.
#[derive(Clone, Copy, Default)]
pub(super) struct Weight {
    pub items: usize,
    pub bytes: usize,
}

#[derive(Default)]
pub(super) struct Retention {
    /// The oldest event to keep. It counts for nothing itself: it is where a reader starts.
    oldest: Position,
    /// The last event of each run after `oldest`, and the run's weight.
    runs: VecDeque<(StreamId, Weight)>,
}

impl Weight {
    fn plus(self, other: Self) -> Self {
        Self { items: self.items + other.items, bytes: self.bytes + other.bytes }
    }

    fn exceeds(self, limit: Self) -> bool {
        self.items > limit.items || self.bytes > limit.bytes
    }
}

impl Retention {
    pub fn starting_at(oldest: Position) -> Self {
        Self { oldest, runs: VecDeque::new() }
    }

    pub fn oldest(&self) -> Position {
        self.oldest
    }

    /// Weighs the next event. The newest event is kept whatever it weighs, for others to read.
    pub fn add(&mut self, id: StreamId, weight: Weight, limit: Weight) {
        let run_limit = Weight { items: limit.items / RUNS, bytes: limit.bytes / RUNS };
        match self.runs.back_mut() {
            Some((last, run)) if !run.plus(weight).exceeds(run_limit) => {
                (*last, *run) = (id, run.plus(weight));
            }
            _ => self.runs.push_back((id, weight)),
        }
        while self.runs.len() > 1
            && self.total().exceeds(limit)
            && let Some((last, _)) = self.runs.pop_front()
        {
            self.oldest.id = last;
        }
    }

    fn total(&self) -> Weight {
        self.runs.iter().fold(Weight::default(), |total, (_, run)| total.plus(*run))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_kept_fits_both_limits_and_nearly_fills_one() {
        let (mut random, mut retention) = (fastrand::Rng::with_seed(3), Retention::default());
        let (limit, mut weights) = (Weight { items: 6400, bytes: 320_000 }, Vec::new());
        for millis in 1..2000 {
            let item_size = if millis < 1000 { 10 } else { 100 };
            let items = random.usize(1..=30);
            let weight = Weight { items, bytes: items * item_size };
            weights.push(weight);
            retention.add(StreamId { millis, sequence: 0 }, weight, limit);

            let dropped = retention.oldest().id.millis as usize;
            let kept = weights[dropped..].iter().fold(Weight::default(), |sum, one| sum.plus(*one));
            assert!(!kept.exceeds(limit) && retention.runs.len() <= 4 * RUNS + 1);
            assert!(dropped == 0 || kept.exceeds(Weight { items: 6200, bytes: 310_000 }));
        }
    }
}
