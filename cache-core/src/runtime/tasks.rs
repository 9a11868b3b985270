//! The cache's own tasks, so that shutting down can finish some and stop the rest.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub(crate) struct Tasks {
    stop: CancellationToken,
    loops: TaskTracker,
    jobs: TaskTracker,
}

impl Tasks {
    /// Runs a loop until shutdown.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.loops.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Runs work that shutdown waits for.
    pub fn spawn_job(&self, job: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        self.jobs.spawn(job)
    }

    pub async fn finish_jobs(&self, timeout: Duration) {
        self.jobs.close();
        _ = tokio::time::timeout(timeout, self.jobs.wait()).await;
    }

    pub async fn stop_loops(&self) {
        self.stop.cancel();
        self.loops.close();
        self.loops.wait().await;
    }
}
