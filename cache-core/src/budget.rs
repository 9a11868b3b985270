//! A shared allowance of bytes, so that work under way cannot exhaust memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::metrics;

#[derive(Debug)]
pub struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    /// An empty share, to be grown.
    pub fn share(self: &Arc<Self>) -> Arc<Share> {
        Arc::new(Share { budget: Arc::clone(self), bytes: AtomicUsize::new(0) })
    }
}

/// Bytes taken from a [`Budget`], and given back on drop.
#[derive(Debug)]
pub struct Share {
    budget: Arc<Budget>,
    bytes: AtomicUsize,
}

impl Share {
    /// Grows to `total` bytes, or stays as it is if the budget lacks them.
    #[must_use]
    pub fn reach(&self, total: usize) -> bool {
        let (Budget { limit, used }, more) =
            (&*self.budget, total.saturating_sub(self.bytes.load(Relaxed)));
        let fits = |used: usize| used.checked_add(more).filter(|total| total <= limit);
        let taken = more == 0 || used.fetch_update(Relaxed, Relaxed, fits).is_ok();
        if taken {
            self.bytes.fetch_add(more, Relaxed);
            metrics::BUFFERED_BYTES.add(more as i64);
        }
        taken
    }

    /// Ties the share to `bytes`, so that it is given back when their last reader is done.
    pub fn cover(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        struct Covered {
            bytes: Bytes,
            _share: Arc<Share>,
        }

        impl AsRef<[u8]> for Covered {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }

        Bytes::from_owner(Covered { bytes, _share: Arc::clone(self) })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let bytes = *self.bytes.get_mut();
        self.budget.used.fetch_sub(bytes, Relaxed);
        metrics::BUFFERED_BYTES.sub(bytes as i64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_given_back_with_the_last_of_its_bytes() {
        let budget = Budget::new(10);
        let (first, second) = (budget.share(), budget.share());
        assert!(first.reach(7));
        let bytes = first.cover("seven".into());
        drop(first);
        assert!(!second.reach(4));
        drop(bytes);
        assert!(second.reach(10));
    }
}
