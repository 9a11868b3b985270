//! The last 15 minutes, for the status page's charts. A task samples the metrics that requests
//! count anyway, so no request pays for this.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use cache_core::{metrics, offload};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::series::{Distribution, sums, total};

const STEP: Duration = Duration::from_secs(5);
const SPAN: Duration = Duration::from_secs(15 * 60);

/// What happened on this node in one interval.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct HistoryPoint {
    /// The end of the interval, in seconds since 1970.
    pub at: f64,
    /// Its length.
    pub seconds: f64,
    pub requests: u64,
    /// The gateway's own error replies.
    pub errors: u64,
    /// Hits, as a share of hits, misses and coalesced requests. Null if there were none.
    pub hit_ratio: Option<f64>,
    /// Estimated from the buckets of `minibar_request_duration_seconds`. Null without requests.
    pub median_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub supplier_calls: u64,
    /// Those that ended in a 5xx, a time-out or a broken connection.
    pub failed_calls: u64,
    /// For each upstream, the used share of its fullest quota, as of this node's last call.
    pub quota_used: BTreeMap<String, f64>,
}

/// The counters at one moment.
#[derive(Clone)]
struct Sample {
    taken: Instant,
    latencies: Distribution,
    errors: u64,
    hits: u64,
    lookups: u64,
    calls: u64,
    failed_calls: u64,
    /// For each upstream with a quota: its calls so far, and when that number last changed.
    last_calls: BTreeMap<String, (u64, Instant)>,
    quota_used: BTreeMap<String, f64>,
}

pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    pub(super) fn start() -> Arc<Self> {
        let history = Arc::new(Self(Mutex::new([Sample::take(None)].into())));
        let sampled = Arc::clone(&history);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(STEP).await;
                let history = Arc::clone(&sampled);
                offload::blocking(move || history.add_sample()).await;
            }
        });
        history
    }

    fn add_sample(&self) {
        let mut samples = self.0.lock();
        let sample = Sample::take(samples.back());
        samples.retain(|old| old.taken.elapsed() <= SPAN + STEP);
        samples.push_back(sample);
    }

    /// The oldest comes first, and the last ends now. This reads every metric, so it may block.
    pub fn points(&self) -> Vec<HistoryPoint> {
        let mut samples = Vec::from(self.0.lock().clone());
        let now = Sample::take(samples.last());
        // A very short last interval would make its rates jump about.
        if samples.len() > 1 {
            samples.pop_if(|last| last.taken.elapsed() < STEP / 2);
        }
        samples.push(now);
        samples.windows(2).map(|pair| pair[1].since(&pair[0])).collect()
    }
}

/// Whether a `result` of `minibar_upstream_calls_total` is a failure.
pub fn is_failed_call(result: &str) -> bool {
    matches!(result, "5xx" | "timeout" | "error")
}

impl Sample {
    fn take(previous: Option<&Self>) -> Self {
        let calls = sums(&*metrics::UPSTREAM_CALLS, ["upstream", "result"]);
        // Exports of traces are counted like calls, and are left out.
        let count = |holds: &dyn Fn(&str, &str) -> bool| {
            let chosen = calls.iter().filter(|([upstream, result], _)| {
                upstream != super::otlp::NAME && holds(upstream, result)
            });
            chosen.map(|(_, count)| *count as u64).sum()
        };
        let (taken, hits) = (Instant::now(), total(&*metrics::HITS));
        let mut sample = Self {
            taken,
            latencies: Distribution::of(&*metrics::REQUEST_SECONDS),
            errors: total(&*metrics::ERRORS),
            hits,
            lookups: hits + total(&*metrics::MISSES) + total(&*metrics::COALESCED),
            calls: count(&|_, _| true),
            failed_calls: count(&|_, result| is_failed_call(result)),
            last_calls: BTreeMap::new(),
            quota_used: BTreeMap::new(),
        };
        for ([upstream, period], used) in sums(&*metrics::QUOTA_USED, ["upstream", "period"]) {
            let calls = count(&|own, _| own == upstream);
            let before = previous.and_then(|previous| previous.last_calls.get(&upstream));
            let last = *before.filter(|(then, _)| *then == calls).unwrap_or(&(calls, taken));
            // The gauge is set at each call, so it says nothing of a period without one.
            let is_current = humantime::parse_duration(&period).is_ok_and(|it| taken - last.1 < it);
            let fullest = sample.quota_used.entry(upstream.clone()).or_default();
            *fullest = fullest.max(if is_current { used } else { 0.0 });
            sample.last_calls.insert(upstream, last);
        }
        sample
    }

    fn since(&self, earlier: &Self) -> HistoryPoint {
        let latencies = self.latencies.since(&earlier.latencies);
        let millis = |share| latencies.quantile(share).map(|seconds| (seconds * 1e6).round() / 1e3);
        let new = |count: fn(&Self) -> u64| count(self).saturating_sub(count(earlier));
        let lookups = Some(new(|it| it.lookups)).filter(|lookups| *lookups > 0);
        let ended = UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(self.taken.elapsed());
        HistoryPoint {
            at: ended.as_millis() as f64 / 1e3,
            seconds: (self.taken - earlier.taken).as_millis().max(1) as f64 / 1e3,
            requests: latencies.count,
            errors: new(|it| it.errors),
            hit_ratio: lookups.map(|lookups| new(|it| it.hits) as f64 / lookups as f64),
            median_ms: millis(0.5),
            p99_ms: millis(0.99),
            supplier_calls: new(|it| it.calls),
            failed_calls: new(|it| it.failed_calls),
            quota_used: self.quota_used.clone(),
        }
    }
}
