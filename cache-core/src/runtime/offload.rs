//! Keeps heavy work off the I/O threads.

use std::cell::Cell;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::{Duration, Instant};

use futures::future::{Either, FutureExt, ready};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Work on up to this many bytes costs less than handing it to another thread.
const INLINE: usize = 64 << 10;

/// The workers' niceness, so that on a busy core a small hit goes before a large body.
const NICENESS: i32 = 10;

/// How long a worker runs before it yields the core.
const TIME_SLICE: Duration = Duration::from_micros(600);

thread_local! {
    /// `None` on any thread but a worker.
    static WORKING_SINCE: Cell<Option<Instant>> = const { Cell::new(None) };
}

type Job = Box<dyn FnOnce() + Send>;

/// One worker a core: more would be no faster, and each holds a whole body. Every job in the queue
/// has a request or a fetch waiting for it, which bounds them.
static WORKERS: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
    let (sender, jobs) = mpsc::channel::<Job>();
    let jobs = Arc::new(Mutex::new(jobs));
    for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
        let jobs = Arc::clone(&jobs);
        _ = std::thread::Builder::new().name("offload".into()).spawn(move || {
            // Only on Linux is niceness a thread's own.
            if cfg!(target_os = "linux") {
                _ = rustix::process::nice(NICENESS);
            }
            for job in std::iter::from_fn(|| jobs.lock().recv().ok()) {
                WORKING_SINCE.set(Some(Instant::now()));
                job();
            }
        });
    }
    sender
});

/// Runs `work`, which goes through about `bytes` bytes, where it holds up no other request.
pub fn sized<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    // Not `async`, which would keep room for `work` in the future of every caller.
    if is_light(bytes) { Either::Left(ready(work())) } else { Either::Right(heavy(work).boxed()) }
}

/// The same for work that only copies or checksums, which is many times quicker.
pub fn copying<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    sized(bytes / 8, work)
}

/// Runs `work` on a worker, whatever its size.
pub async fn heavy<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = oneshot::channel();
    let job = Box::new(move || _ = done.send(catch_unwind(AssertUnwindSafe(work))));
    // No worker could be started, which leaves only this thread.
    if let Err(mpsc::SendError(job)) = WORKERS.send(job) {
        job();
    }
    match result.await {
        Ok(result) => result.unwrap_or_else(|panic| resume_unwind(panic)),
        Err(_) => std::future::pending().await,
    }
}

/// Call between the steps of long work. A busy core would otherwise switch back to its I/O thread
/// only at the kernel's next tick, milliseconds later.
pub fn give_way() {
    if WORKING_SINCE.get().is_some_and(|since| since.elapsed() > TIME_SLICE) {
        std::thread::yield_now();
        WORKING_SINCE.set(Some(Instant::now()));
    }
}

/// Whether work on this many bytes is quick enough to run on an I/O thread.
pub fn is_light(bytes: usize) -> bool {
    bytes <= INLINE
}

/// Runs `work`, which waits for the disk.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(done) => done,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
