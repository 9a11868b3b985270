//! L1's policy beside plain moka, on a skewed trace with mixed sizes and costs.

use std::time::Duration;

use cache_core::clock::Timestamp;
use cache_core::key::Key;
use cache_core::l1::{PriorityMap, Valued};

use crate::trace::Zipf;

const KEYS: usize = 100_000;
const REQUESTS: usize = 1_000_000;

#[derive(Clone, Copy)]
struct Reply {
    key: Key,
    size: usize,
    cost: Duration,
}

impl Valued for Reply {
    fn weight(&self) -> usize {
        self.size
    }

    fn cost(&self) -> Duration {
        self.cost
    }

    fn keep_until(&self) -> Timestamp {
        Timestamp::MAX
    }
}

/// The shares of the supplier's time and of its calls that `hits` saves.
fn replay(replies: &[Reply], drifts: bool, mut hits: impl FnMut(Reply) -> bool) -> String {
    let (zipf, random) = (Zipf::new(KEYS), &mut fastrand::Rng::with_seed(2));
    let (mut spent, mut saved, mut calls) = (0.0, 0.0, 0.0);
    for number in 0..REQUESTS {
        let shift = if drifts { number / (REQUESTS / 5) * (KEYS / 5) } else { 0 };
        let reply = replies[(zipf.draw(random) + shift) % KEYS];
        spent += reply.cost.as_secs_f64();
        if hits(reply) {
            (saved, calls) = (saved + reply.cost.as_secs_f64(), calls + 1.0);
        }
    }
    format!(
        "{:.1}% of time, {:.1}% of calls",
        saved / spent * 100.0,
        calls / REQUESTS as f64 * 100.0
    )
}

pub fn run() {
    let random = &mut fastrand::Rng::with_seed(1);
    // From 2 KB to 500 KB, and from 50 ms to 8 s, evenly in the logarithm.
    let reply = |number: usize| Reply {
        key: Key::of(&number.to_le_bytes()),
        size: (2000.0 * 250_f64.powf(random.f64())) as usize,
        cost: Duration::from_millis(50).mul_f64(160_f64.powf(random.f64())),
    };
    let replies: Vec<_> = (0..KEYS).map(reply).collect();
    for (mebibytes, drifts) in [(64, false), (256, false), (1024, false), (256, true)] {
        let ours = PriorityMap::new(mebibytes << 20, Timestamp::default(), drop);
        let priority = replay(&replies, drifts, |reply| {
            let hit = ours.touch(&reply.key, |_| ()).is_some();
            (!hit).then(|| ours.change(reply.key, |_| false, |_| Some(reply)));
            hit
        });
        let plain = moka::sync::Cache::builder()
            .max_capacity((mebibytes << 20) as u64)
            .weigher(|_, size| *size)
            .build();
        let moka = replay(&replies, drifts, |reply| {
            let hit = plain.get(&reply.key).is_some();
            if !hit {
                plain.insert(reply.key, reply.size as u32);
                plain.run_pending_tasks();
            }
            hit
        });
        let kind = if drifts { ", favourites change four times" } else { "" };
        println!("{mebibytes} MiB{kind}: priority saves {priority}; moka {moka}");
    }
}
