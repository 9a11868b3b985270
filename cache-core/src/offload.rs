//! Keeps heavy work off the I/O threads.

use std::num::NonZero;
use std::sync::LazyLock;

use tokio::sync::Semaphore;

/// Work on up to this many bytes costs less than handing it to another thread.
const INLINE: usize = 64 << 10;

/// More at once would be no faster, and each holds a whole body.
static WORKERS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)));

/// Runs `work`, which goes through about `bytes` bytes, where it holds up no other request.
pub async fn sized<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if is_light(bytes) {
        return work();
    }
    let _turn = WORKERS.acquire().await;
    blocking(work).await
}

pub fn is_light(bytes: usize) -> bool {
    bytes <= INLINE
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(done) => done,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
