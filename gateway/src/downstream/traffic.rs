//! Counting the connections and requests that are under way.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::timeout;
use tokio_util::task::TaskTracker;

const HTTP2_FLUSH: Duration = Duration::from_secs(10);

/// What is under way, so that a node can stop as soon as it is idle.
#[derive(Default)]
pub struct Traffic {
    pub requests: TaskTracker,
    pub(super) connections: TaskTracker,
    /// These may still hold a reply after its request has ended.
    pub(super) http2_connections: TaskTracker,
    stopping: AtomicBool,
}

impl Traffic {
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// From now on each reply closes its connection. Idle ones get `grace` to ask once more.
    pub async fn drain(&self, grace: Duration) {
        self.stopping.store(true, Relaxed);
        self.connections.close();
        self.requests.close();
        _ = timeout(grace, self.connections.wait()).await;
        self.requests.wait().await;
        self.http2_connections.close();
        _ = timeout(HTTP2_FLUSH, self.http2_connections.wait()).await;
    }
}
