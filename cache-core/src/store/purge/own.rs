//! Purges that a node makes on its own account, while a client waits for something else.

use std::time::Duration;

use super::{Event, Purge, Purges};
use crate::runtime::tasks::Tasks;

/// The longest that a caller waits for a purge to reach the disk.
const MAX_WAIT: Duration = Duration::from_millis(50);

impl Purges {
    /// Applies a purge on this node at once, and publishes it in the background. It never waits for
    /// Redis. If Redis is known to be away, it gives the purge a moment to reach the outbox.
    pub(crate) async fn apply_and_publish(&self, purge: Purge, by: String, tasks: &Tasks) {
        let record = self.ledger.apply(Event::new(purge, Some(by), None), None);
        let Some(fleet) = self.fleet.clone() else { return };
        let is_away = !self.is_in_step() || !fleet.log.redis.is_healthy();
        let publishing = tasks.spawn_job(async move {
            if (is_away || fleet.log.append(&record.event).await.is_err())
                && let Err(error) = fleet.outbox.put(Event::clone(&record.event), record.at).await
            {
                tracing::warn!(%error, "a purge could not be kept for the other nodes");
            }
        });
        if is_away {
            _ = tokio::time::timeout(MAX_WAIT, publishing).await;
        }
    }
}
