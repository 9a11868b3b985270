//! Reading the metrics back, for the node's own stats and charts.

use std::collections::BTreeMap;

use prometheus::core::Collector;

/// The values of a metric, summed by some of its labels. A histogram's value is its count.
pub fn sums<const N: usize>(
    metric: &dyn Collector,
    labels: [&str; N],
) -> BTreeMap<[String; N], f64> {
    let mut sums = BTreeMap::new();
    for series in metric.collect().iter().flat_map(|family| family.get_metric()) {
        let value_of = |label| {
            let pair = series.get_label().iter().find(|pair| pair.name() == label);
            pair.map(|pair| pair.value().to_owned()).unwrap_or_default()
        };
        *sums.entry(labels.map(value_of)).or_default() += series.get_counter().get_value()
            + series.get_gauge().get_value()
            + series.get_histogram().get_sample_count() as f64;
    }
    sums
}

/// The sum of all series of a counter.
pub fn total(metric: &dyn Collector) -> u64 {
    sums(metric, []).into_values().sum::<f64>() as u64
}

/// All series of a histogram, added up.
#[derive(Clone, Default)]
pub struct Distribution {
    pub count: u64,
    /// Each bucket's upper bound, and how many values are at most that.
    buckets: Vec<(f64, u64)>,
}

impl Distribution {
    pub fn of(metric: &dyn Collector) -> Self {
        let mut all = Self::default();
        for series in metric.collect().iter().flat_map(|family| family.get_metric()) {
            let histogram = series.get_histogram();
            all.count += histogram.get_sample_count();
            all.buckets.resize(histogram.get_bucket().len(), (0.0, 0));
            for (sum, bucket) in all.buckets.iter_mut().zip(histogram.get_bucket()) {
                *sum = (bucket.upper_bound(), sum.1 + bucket.cumulative_count());
            }
        }
        all
    }

    /// The values that have come since `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let mut new = Self { count: self.count.saturating_sub(earlier.count), ..self.clone() };
        for ((_, count), (_, before)) in new.buckets.iter_mut().zip(&earlier.buckets) {
            *count = count.saturating_sub(*before);
        }
        new
    }

    /// Takes the values of a bucket to be evenly spread, as Prometheus does. `None` without values.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let rank = Some(self.count as f64 * share).filter(|rank| *rank > 0.0)?;
        let (mut low, mut below) = (0.0, 0.0);
        for &(high, count) in &self.buckets {
            if count as f64 >= rank {
                return Some(low + (high - low) * (rank - below) / (count as f64 - below));
            }
            (low, below) = (high, count as f64);
        }
        Some(low)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_interpolated_among_the_new_values() {
        let options = prometheus::HistogramOpts::new("a", "a").buckets(vec![1.0, 3.0]);
        let histogram = prometheus::Histogram::with_opts(options).unwrap();
        histogram.observe(0.5);
        let before = Distribution::of(&histogram);
        assert_eq!(before.since(&before).quantile(0.5), None);
        [0.5, 2.0, 2.0, 9.0].into_iter().for_each(|value| histogram.observe(value));
        let new = Distribution::of(&histogram).since(&before);
        assert_eq!([0.25, 0.5, 0.99].map(|share| new.quantile(share).unwrap()), [1.0, 2.0, 3.0]);
    }
}
