//! What one route counts. The series that most requests touch are looked up once.

use std::sync::OnceLock;
use std::time::Duration;

use cache_core::metrics;
use cache_core::outcome::{Bypass, Outcome, Tier};
use prometheus::{Counter, Histogram, IntCounter};
use strum::EnumCount;

pub struct Meters {
    route: String,
    hits: [IntCounter; Tier::COUNT],
    /// These are made at their first use, since a config may have many routes.
    hit_seconds: [OnceLock<Histogram>; Tier::COUNT],
    bypass_seconds: OnceLock<Histogram>,
    bypasses: [OnceLock<IntCounter>; Bypass::COUNT],
    calls_saved: IntCounter,
    seconds_saved: Counter,
}

impl Meters {
    pub fn new(route: &str) -> Self {
        Self {
            route: route.to_owned(),
            hits: [Tier::L1, Tier::L2]
                .map(|tier| metrics::HITS.with_label_values(&[route, tier.into()])),
            hit_seconds: <_>::default(),
            bypass_seconds: <_>::default(),
            bypasses: <_>::default(),
            calls_saved: metrics::CALLS_SAVED.with_label_values(&[route]),
            seconds_saved: metrics::SECONDS_SAVED.with_label_values(&[route]),
        }
    }

    /// A reply that `is_error` is the gateway's own. It has been counted by its code, and is no miss.
    pub fn count(&self, outcome: Outcome, took: Duration, saved: Option<Duration>, is_error: bool) {
        let route = &*self.route;
        let seconds = || metrics::REQUEST_SECONDS.with_label_values(&[route, outcome.label()]);
        match outcome {
            Outcome::Hit { tier, .. } => {
                self.hit_seconds[tier as usize].get_or_init(seconds).observe(took.as_secs_f64());
            }
            Outcome::Bypassed(_) => {
                self.bypass_seconds.get_or_init(seconds).observe(took.as_secs_f64());
            }
            _ => seconds().observe(took.as_secs_f64()),
        }
        match outcome {
            Outcome::Hit { tier, .. } | Outcome::Rescued { tier, .. } => {
                self.hits[tier as usize].inc()
            }
            Outcome::Fetched { .. } | Outcome::Failed { .. } | Outcome::Collapsed { .. }
                if is_error =>
            {
                return;
            }
            Outcome::Fetched { miss, .. } | Outcome::Failed { miss } => {
                metrics::MISSES.with_label_values(&[route, miss.into()]).inc();
            }
            Outcome::Collapsed { .. } => metrics::COALESCED.with_label_values(&[route]).inc(),
            Outcome::Bypassed(why) => {
                let count = || metrics::BYPASSES.with_label_values(&[route, why.into()]);
                self.bypasses[why as usize].get_or_init(count).inc();
            }
            Outcome::Refused(_) => {}
        }
        if let Some(why) = outcome.unstored() {
            metrics::NOT_STORED.with_label_values(&[route, why.into()]).inc();
        }
        // A stale entry stands in only after a call has failed, so it has saved no call.
        if let Some(cost) = saved.filter(|_| !matches!(outcome, Outcome::Rescued { .. })) {
            self.calls_saved.inc();
            self.seconds_saved.inc_by(cost.as_secs_f64());
        }
    }
}
