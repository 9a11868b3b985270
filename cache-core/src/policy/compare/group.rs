//! How often the replies of one group change, taking their changes as a Poisson process.
//!
//! The likeliest rate λ solves Σ t/(e^(λt) − 1) over changed intervals = Σ t over unchanged ones.
//! That is the same as λ = changes / exposure, where a changed interval counts only up to the
//! expected moment of its first change. So two sums are all that a group needs to keep.

use serde::{Deserialize, Serialize};

/// Old observations fade as new ones come, so that a rate rests on about this many changes.
const MEMORY: f64 = 30.0;

/// A new regime is suspected of being this many times faster or slower.
const SHIFT: f64 = 8.0;

/// It is believed once it explains the latest observations e^this times better.
const CONVINCING: f64 = 6.0;

/// Two replies to one key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observation {
    pub seconds: f64,
    pub has_changed: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Evidence {
    pub changes: f64,
    /// In seconds.
    pub exposure: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Group {
    pub evidence: Evidence,
    pub observations: u64,
    faster: Suspicion,
    slower: Suspicion,
}

/// A CUSUM test for a change of regime, with the evidence since it may have begun.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Suspicion {
    score: f64,
    evidence: Evidence,
}

/// The chance of at least one change, where `expected` are expected.
pub(super) fn chance(expected: f64) -> f64 {
    -(-expected).exp_m1()
}

impl Observation {
    fn log_likelihood(self, rate: f64) -> f64 {
        if self.has_changed { chance(rate * self.seconds).ln() } else { -rate * self.seconds }
    }
}

impl Evidence {
    /// Changes a second. `prior` stands for the route, and counts the more the thinner this is.
    pub fn rate(self, prior: Self) -> f64 {
        ((self.changes + prior.changes) / (self.exposure + prior.exposure)).clamp(1e-9, 1e3)
    }

    fn add(&mut self, Observation { seconds, has_changed }: Observation, rate: f64) {
        let until_change =
            || (1.0 / rate - seconds / (rate * seconds).exp_m1()).clamp(0.0, seconds);
        let exposure = if has_changed { until_change() } else { seconds };
        let kept = (-rate * exposure / MEMORY).exp();
        self.changes = self.changes * kept + f64::from(u8::from(has_changed));
        self.exposure = self.exposure * kept + exposure;
    }
}

impl Group {
    pub fn observe(&mut self, observation: Observation, prior: Evidence) {
        let rate = self.evidence.rate(prior);
        self.observations += 1;
        self.evidence.add(observation, rate);
        let mut regime = None;
        for (suspicion, other) in
            [(&mut self.faster, rate * SHIFT), (&mut self.slower, rate / SHIFT)]
        {
            suspicion.score += observation.log_likelihood(other) - observation.log_likelihood(rate);
            suspicion.evidence.add(observation, other);
            if suspicion.score > CONVINCING {
                regime = Some(suspicion.evidence);
            } else if suspicion.score <= 0.0 {
                *suspicion = Suspicion::default();
            }
        }
        if let Some(evidence) = regime {
            *self = Self { evidence, observations: self.observations, ..Self::default() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PRIOR: Evidence = Evidence { changes: 0.5, exposure: 500.0 };

    /// The mean estimate over the second half of `count` observations.
    fn watch(group: &mut Group, random: &mut fastrand::Rng, rate: f64, count: u32) -> f64 {
        let estimates = (0..count).map(|_| {
            let seconds = [10.0, 60.0, 600.0, 20_000.0][random.usize(..4)];
            let has_changed = random.f64() < chance(rate * seconds);
            group.observe(Observation { seconds, has_changed }, PRIOR);
            group.evidence.rate(PRIOR)
        });
        estimates.skip(count as usize / 2).sum::<f64>() / f64::from(count / 2)
    }

    #[test]
    fn the_rate_is_found_from_uneven_intervals_and_follows_a_new_regime() {
        let (group, random) = (&mut Group::default(), &mut fastrand::Rng::with_seed(1));
        assert!((0.8e-4..1.25e-4).contains(&watch(group, random, 1e-4, 2000)));
        assert!((0.3e-2..3e-2).contains(&watch(group, random, 1e-2, 200)));
        assert!((0.8e-2..1.25e-2).contains(&watch(group, random, 1e-2, 2000)));
        assert!((0.3e-4..3e-4).contains(&watch(group, random, 1e-4, 200)));
    }
}
