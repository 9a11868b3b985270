//! A shared allowance of bytes, so that work under way cannot exhaust memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::metrics;

#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    /// An empty share, to be grown.
    pub fn share(self: &Arc<Self>) -> Share {
        Share { budget: Arc::clone(self), bytes: 0 }
    }
}

/// Bytes taken from a [`Budget`], and given back on drop.
#[derive(Debug)]
pub struct Share {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Share {
    /// Takes `more` bytes, or none if the budget lacks them.
    #[must_use]
    pub fn grow(&mut self, more: usize) -> bool {
        let Budget { limit, used } = &*self.budget;
        let fits = |used: usize| used.checked_add(more).filter(|total| total <= limit);
        let taken = used.fetch_update(Relaxed, Relaxed, fits).is_ok();
        if taken {
            self.bytes += more;
            metrics::BUFFERED_BYTES.add(more as i64);
        }
        taken
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
        metrics::BUFFERED_BYTES.sub(self.bytes as i64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_share_makes_room() {
        let budget = Budget::new(10);
        let (mut first, mut second) = (budget.share(), budget.share());
        assert!(first.grow(7));
        assert!(!second.grow(4));
        drop(first);
        assert!(second.grow(10));
    }
}
