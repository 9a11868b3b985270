//! What a call must get past: the supplier's pause, a place, the breaker and the quota.
//!
//! The quota comes last, so that a call which is refused for another reason costs none.

use std::sync::Arc;
use std::time::Duration;

use cache_core::breaker::{Attempt, Breaker, Open};
use cache_core::origin::{Call, OriginError, Urgency};
use cache_core::quota::{PauseRules, Pauses, Quota};
use cache_core::{Cache, metrics};
use http::{HeaderMap, StatusCode};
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
    pauses: Arc<Pauses>,
    pause_rules: PauseRules,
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
        let (pauses, quota) = match previous {
            Some((old, _)) => (Arc::clone(&old.pauses), old.quota.with_limits(&settings.quota)),
            None => (Arc::new(Pauses::new(cache, name)), Quota::new(cache, name, &settings.quota)),
        };
        let retry_share = *settings.retry.budget;
        Self {
            breaker,
            cache: Arc::clone(cache),
            pauses,
            pause_rules: PauseRules::new(settings),
            places,
            quota,
            quota_wait: settings.quota_wait,
            retry_share,
            retries: Mutex::new(if retry_share > 0.0 { RETRY_RESERVE } else { 0.0 }),
        }
    }

    pub(super) async fn admit(&self, call: &Call<'_>) -> Result<Pass, OriginError> {
        // A call that the breaker will refuse does not queue first.
        let early = self.breaker.is_shut().then(|| self.ask_breaker()).transpose()?;
        if !self.pause_rules.longest.is_zero() && self.pauses.may_apply() {
            Box::pin(self.patiently(call, || self.pauses.check(call, self.pause_rules))).await?;
        }
        let place = Some(self.places.take(call.urgency).await.ok_or(OriginError::Busy)?);
        let attempt = Some(early.map_or_else(|| self.ask_breaker(), Ok)?);
        if self.quota.has_limits() {
            Box::pin(self.take_quota(call)).await?;
        }
        let mut retries = self.retries.lock();
        *retries = RETRY_RESERVE.min(*retries + self.retry_share);
        Ok(Pass { attempt, breaker: None, place, verdict: None })
    }

    fn ask_breaker(&self) -> Result<Attempt, OriginError> {
        self.breaker.admit().map_err(|Open { retry_after }| match self.cache.redis_is_down() {
            true => OriginError::CascadingFailure { retry_after },
            false => OriginError::CircuitOpen { retry_after },
        })
    }

    /// Asks again for as long as the wait that is named ends within `quota_wait`.
    async fn patiently<F: Future<Output = Result<(), OriginError>>>(
        &self,
        call: &Call<'_>,
        ask: impl Fn() -> F,
    ) -> Result<(), OriginError> {
        let deadline = Instant::now() + self.quota_wait;
        loop {
            match ask().await {
                Err(
                    OriginError::QuotaExceeded { retry_after }
                    | OriginError::Paused { retry_after },
                ) if call.urgency == Urgency::Live && Instant::now() + retry_after <= deadline => {
                    sleep(retry_after).await;
                }
                answer => return answer,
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

    pub(super) async fn heed(&self, call: &Call<'_>, status: StatusCode, reply: &HeaderMap) {
        self.pauses.heed(call, status, reply, self.pause_rules).await;
    }
}

impl Places {
    fn new(upstream: &str, limits: Concurrency) -> Arc<Self> {
        let gauge = |state| metrics::UPSTREAM_CONCURRENCY.with_label_values(&[upstream, state]);
        let (free, queue) = (Arc::new(Semaphore::new(limits.max)), Semaphore::new(limits.queue));
        Arc::new(Self { limits, free, queue, active: gauge("active"), queued: gauge("queued") })
    }

    async fn take(&self, urgency: Urgency) -> Option<(OwnedSemaphorePermit, Counted)> {
        let place = match Arc::clone(&self.free).try_acquire_owned() {
            Ok(place) => place,
            Err(_) if urgency == Urgency::Spare => return None,
            Err(_) => {
                let _waiting = (self.queue.try_acquire().ok()?, Counted::new(&self.queued));
                Box::pin(timeout(self.limits.wait, Arc::clone(&self.free).acquire_owned()))
                    .await
                    .ok()?
                    .ok()?
            }
        };
        Some((place, Counted::new(&self.active)))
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
