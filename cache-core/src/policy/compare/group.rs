//! How often the replies of one group change, taking their changes as a Poisson process.
//!
//! The likeliest rate λ solves Σ t/(e^(λt) − 1) over changed intervals = Σ t over unchanged ones.
//! That is the same as λ = changes / exposure, where a changed interval counts only up to the
//! expected moment of its first change. So two sums are all that a group needs to keep.

use serde::{Deserialize, Serialize};

use crate::runtime::clock::Timestamp;

/// Old observations fade as new ones come, so that a rate rests on about this many changes.
const MEMORY: f64 = 30.0;

/// A new regime is suspected of being this many times faster or slower.
const SHIFT: f64 = 8.0;

/// It is believed once it explains the latest observations e^this times better.
const CONVINCING: f64 = 8.0;

/// The seconds after which an interval has mostly faded from an [`Overlap`].
const OVERLAP_MEMORY: f64 = 3600.0;

/// Two replies to one key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observation {
    /// When the second was fetched, and how long after the first.
    pub at: Timestamp,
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
    /// A change of regime has taken it far from the route's rate, which it then does not lean on.
    is_apart: bool,
    overlap: Overlap,
    faster: Suspicion,
    slower: Suspicion,
}

/// How many of a group's keys are watched at the same time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Overlap {
    /// The recent intervals added up, and the time that at least one of them covers.
    sum: f64,
    covered: f64,
    last_at: Timestamp,
}

/// A CUSUM test for a change of regime, with the evidence since that change may have come.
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
    /// Changes a second. `prior` stands for the route, and matters less as evidence grows.
    pub fn rate(self, prior: Self) -> f64 {
        ((self.changes + prior.changes) / (self.exposure + prior.exposure)).clamp(1e-9, 1e3)
    }

    fn add(
        &mut self,
        Observation { seconds, has_changed, .. }: Observation,
        weight: f64,
        rate: f64,
    ) {
        let until_change =
            || (1.0 / rate - seconds / (rate * seconds).exp_m1()).clamp(0.0, seconds);
        let exposure = weight * if has_changed { until_change() } else { seconds };
        let kept = (-rate * exposure / MEMORY).exp();
        self.changes = self.changes * kept + if has_changed { weight } else { 0.0 };
        self.exposure = self.exposure * kept + exposure;
    }
}

impl Overlap {
    /// One new price at a hotel may show in all of its keys, and is still only one change. So where
    /// n keys are watched at once, each observation counts 1/n.
    fn weigh(&mut self, Observation { at, seconds, .. }: Observation) -> f64 {
        let faded = chance(at.since(self.last_at).as_secs_f64() / OVERLAP_MEMORY);
        let own = chance(seconds / OVERLAP_MEMORY);
        self.sum = self.sum * (1.0 - faded) + own;
        self.covered = (self.covered * (1.0 - faded) + own.min(faded)).max(own);
        self.last_at = self.last_at.max(at);
        (self.covered / self.sum).min(1.0)
    }
}

impl Group {
    /// Changes a second.
    pub fn rate(&self, prior: Evidence) -> f64 {
        self.evidence.rate(if self.is_apart { Evidence::default() } else { prior })
    }

    pub fn observe(&mut self, observation: Observation, prior: Evidence) {
        let (rate, weight) = (self.rate(prior), self.overlap.weigh(observation));
        self.observations += 1;
        self.evidence.add(observation, weight, rate);
        let mut regime = None;
        for (suspicion, other) in
            [(&mut self.faster, rate * SHIFT), (&mut self.slower, rate / SHIFT)]
        {
            let gain = observation.log_likelihood(other) - observation.log_likelihood(rate);
            suspicion.score += weight * gain;
            suspicion.evidence.add(observation, weight, other);
            if suspicion.score > CONVINCING {
                // Half a change at the suspected rate keeps a run without any from meaning "never".
                let Evidence { changes, exposure } = suspicion.evidence;
                regime =
                    Some(Evidence { changes: changes + 0.5, exposure: exposure + 0.5 / other });
            } else if suspicion.score <= 0.0 {
                *suspicion = Suspicion::default();
            }
        }
        if let Some(evidence) = regime {
            (self.evidence, self.is_apart) = (evidence, true);
            (self.faster, self.slower) = <_>::default();
        }
        let route = prior.rate(Evidence::default());
        self.is_apart &= !(route / 2.0..route * 2.0).contains(&self.rate(prior));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PRIOR: Evidence = Evidence { changes: 0.5, exposure: 500.0 };

    fn next(group: &Group, seconds: f64, has_changed: bool) -> Observation {
        let at = group.overlap.last_at + std::time::Duration::from_secs_f64(seconds);
        Observation { at, seconds, has_changed }
    }

    /// The mean estimate over the second half of `count` observations.
    fn watch(group: &mut Group, random: &mut fastrand::Rng, rate: f64, count: u32) -> f64 {
        let estimates = (0..count).map(|_| {
            let seconds = [10.0, 60.0, 600.0, 20_000.0][random.usize(..4)];
            let has_changed = random.f64() < chance(rate * seconds);
            group.observe(next(group, seconds, has_changed), PRIOR);
            group.rate(PRIOR)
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

    #[test]
    fn a_change_that_shows_in_many_keys_counts_once() {
        let mut group = Group::default();
        for round in 1..=20_u64 {
            for key in 0..30 {
                let at = Timestamp::from_micros((round * 600 + key * 20) * 1_000_000);
                group.observe(Observation { at, seconds: 600.0, has_changed: round == 15 }, PRIOR);
            }
        }
        assert!((0.7..1.4).contains(&group.evidence.changes), "{group:?}");
        assert!((0.5e-4..2e-4).contains(&group.rate(PRIOR)), "{group:?}");
    }

    #[test]
    fn a_group_can_leave_a_route_whose_other_groups_are_all_alike() {
        let (mut group, route) = (Group::default(), Evidence { changes: 50.0, exposure: 5e6 });
        for number in 0..100 {
            group.observe(next(&group, 100.0, number % 2 == 0), route);
        }
        assert!((0.5e-2..1e-2).contains(&group.rate(route)), "{group:?}");
    }
}
