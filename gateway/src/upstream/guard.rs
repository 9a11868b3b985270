//! What a call must get past: the supplier's pause, a place, the breaker and the quota.
//!
//! The quota comes last, so that a call which is refused for another reason costs none.

use std::sync::Arc;
use std::time::Duration;

use cache_core::breaker::{Attempt, Breaker, BreakerState, Open};
use cache_core::origin::{Call, OriginError, Urgency};
use cache_core::quota::{Pauses, Quota};
use cache_core::{Cache, metrics};
use minibar_config::{self as config, Concurrency};
use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};

/// Retries that can be saved up, which is also what a quiet upstream starts with.
const RETRY_RESERVE: f64 = 10.0;

pub struct Guard {
    pub breaker: Arc<Breaker>,
    cache: Arc<Cache>,
    pub(super) pauses: Arc<Pauses>,
    places: Arc<Places>,
    quota: Quota,
    quota_wait: Duration,
    retry_share: f64,
    retries: Mutex<f64>,
}

struct Places {
    limits: Concurrency,
    free: Arc<Semaphore>,
    queue: Semaphore,
    /// For calls that wait for quota, which hold no place.
    bench: Semaphore,
    active: IntGauge,
    queued: IntGauge,
}

/// Raises a gauge for as long as it lives.
struct Counted(IntGauge);

/// Leave for one call. The breaker hears the verdict when this is dropped, if not before.
pub(super) struct Pass {
    attempt: Option<Attempt>,
    /// Set while `attempt` is put off.
    breaker: Option<Arc<Breaker>>,
    place: Option<(OwnedSemaphorePermit, Counted)>,
    /// Whether the origin did well. `None` if the call says nothing about it.
    pub verdict: Option<bool>,
}

impl Guard {
    pub(super) fn new(
        name: &str,
        settings: &config::Upstream,
        cache: &Arc<Cache>,
        previous: Option<(&Self, &config::Upstream)>,
    ) -> Self {
        let kept = |same: &dyn Fn(&config::Upstream) -> bool| {
            previous.filter(|(_, old)| same(old)).map(|(guard, _)| guard)
        };
        let same_servers = |old: &config::Upstream| old.servers().eq(settings.servers());
        let breaker = match kept(&|old| same_servers(old) && old.breaker == settings.breaker) {
            Some(old) => Arc::clone(&old.breaker),
            None => Breaker::new(format!("upstream:{name}"), settings.breaker, cache.clock.clone()),
        };
        let places = match kept(&|old| old.concurrency == settings.concurrency) {
            Some(old) => Arc::clone(&old.places),
            None => Places::new(name, settings.concurrency),
        };
        let quota = match previous {
            Some((old, _)) => old.quota.with_limits(&settings.quota),
            None => Quota::new(cache, name, &settings.quota),
        };
        let retry_share = *settings.retry.budget;
        Self {
            breaker,
            cache: Arc::clone(cache),
            pauses: Pauses::new(cache, name, settings, previous.map(|(old, _)| &old.pauses)),
            places,
            quota,
            quota_wait: settings.quota_wait,
            retry_share,
            retries: Mutex::new(if retry_share > 0.0 { RETRY_RESERVE } else { 0.0 }),
        }
    }

    pub(super) async fn admit(&self, call: &Call<'_>) -> Result<Pass, OriginError> {
        self.patiently(call, || self.admit_now(call)).await
    }

    async fn admit_now(&self, call: &Call<'_>) -> Result<Pass, OriginError> {
        // A replayed request may fail for its own sake, so the breaker does not hear of it.
        let is_spare = call.urgency == Urgency::Spare;
        if is_spare && self.breaker.state() != BreakerState::Closed {
            return Err(OriginError::Busy);
        }
        // A call that the breaker will refuse does not queue first.
        let early = self.breaker.is_shut().then(|| self.ask_breaker()).transpose()?;
        self.check_pauses(call).await?;
        let place = match Arc::clone(&self.places.free).try_acquire_owned() {
            Ok(place) => place,
            Err(_) if is_spare => return Err(OriginError::Busy),
            Err(_) => {
                let place = Box::pin(self.places.queue()).await.ok_or(OriginError::Busy)?;
                self.check_pauses(call).await.map(|()| place)?
            }
        };
        let place = Some((place, Counted::new(&self.places.active)));
        let attempt = Some(early.map_or_else(|| self.ask_breaker(), Ok)?).filter(|_| !is_spare);
        if self.quota.has_limits() {
            Box::pin(self.quota.take(call.tenant, call.urgency)).await?;
        }
        let mut retries = self.retries.lock();
        *retries = RETRY_RESERVE.min(*retries + self.retry_share);
        Ok(Pass { attempt, breaker: None, place, verdict: None })
    }

    async fn check_pauses(&self, call: &Call<'_>) -> Result<(), OriginError> {
        if self.pauses.may_apply() { Box::pin(self.pauses.check(call)).await } else { Ok(()) }
    }

    fn ask_breaker(&self) -> Result<Attempt, OriginError> {
        self.breaker.admit().map_err(|Open { retry_after }| match self.cache.redis_is_down() {
            true => OriginError::CascadingFailure { retry_after },
            false => OriginError::CircuitOpen { retry_after },
        })
    }

    /// Asks again for as long as the wait that is named ends within `quota_wait`.
    async fn patiently<T, F: Future<Output = Result<T, OriginError>>>(
        &self,
        call: &Call<'_>,
        ask: impl Fn() -> F,
    ) -> Result<T, OriginError> {
        let mut deadline = None;
        loop {
            let answer = ask().await;
            if let Err(
                OriginError::QuotaExceeded { retry_after } | OriginError::Paused { retry_after },
            ) = answer
                && call.urgency == Urgency::Live
                && let now = Instant::now()
                && now + retry_after <= *deadline.get_or_insert(now + self.quota_wait)
                && let Ok(_waiting) = self.places.bench.try_acquire()
            {
                Box::pin(sleep(retry_after)).await;
            } else {
                return answer;
            }
        }
    }

    /// Takes a retry from the budget, and a call from the quota.
    pub(super) async fn retry(&self, call: &Call<'_>) -> bool {
        {
            let mut retries = self.retries.lock();
            if *retries < 1.0 {
                return false;
            }
            *retries -= 1.0;
        }
        self.take_quota(call).await.is_ok()
    }

    pub(super) async fn take_quota(&self, call: &Call<'_>) -> Result<(), OriginError> {
        self.patiently(call, || self.quota.take(call.tenant, call.urgency)).await
    }
}

impl Places {
    fn new(upstream: &str, limits: Concurrency) -> Arc<Self> {
        let gauge = |state| metrics::UPSTREAM_CONCURRENCY.with_label_values(&[upstream, state]);
        Arc::new(Self {
            limits,
            free: Arc::new(Semaphore::new(limits.max)),
            queue: Semaphore::new(limits.queue),
            bench: Semaphore::new(limits.max + limits.queue),
            active: gauge("active"),
            queued: gauge("queued"),
        })
    }

    async fn queue(&self) -> Option<OwnedSemaphorePermit> {
        let _waiting = (self.queue.try_acquire().ok()?, Counted::new(&self.queued));
        timeout(self.limits.wait, Arc::clone(&self.free).acquire_owned()).await.ok()?.ok()
    }
}

impl Counted {
    fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Pass {
    /// For a call that goes at a client's pace, which must not keep the place of the breaker's probe.
    pub fn put_off(&mut self, guard: &Guard) {
        (self.attempt, self.breaker) = (None, Some(Arc::clone(&guard.breaker)));
    }

    /// Tells the breaker now.
    pub fn settle(&mut self) {
        let attempt = self.attempt.take().or_else(|| self.breaker.take()?.admit().ok());
        if let Some((attempt, verdict)) = attempt.zip(self.verdict) {
            attempt.finish(verdict);
        }
    }

    /// Gives up the place among the calls under way.
    pub fn vacate(&mut self) {
        self.place = None;
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.settle();
    }
}
