//! Resident memory with the default limits, under endless distinct URLs and bursts of large misses.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::load::{Load, Vary};
use crate::machine::Usage;
use crate::servers::{Rig, target};

/// 1.3 × `l1.max_size` + `limits.buffers`, in MiB.
const BOUND: f64 = 1.3 * 256.0 + 256.0;

fn burst(node: &Node, expected: &[u8]) {
    let wires: Vec<_> = (0..200)
        .map(|_| node.begin(&format!("GET /burst/5m/{}", fastrand::u64(..)), &[], ""))
        .collect();
    std::thread::scope(|threads| {
        for mut wire in wires {
            threads.spawn(move || assert!(wire.read().unwrap().body == expected));
        }
    });
}

pub fn run() {
    let minutes =
        std::env::var("MINUTES").ok().and_then(|minutes| minutes.parse().ok()).unwrap_or(10);
    let rig = Rig::new();
    let node = rig.minibar("", "");
    let (load, began, mut urls) =
        (Load::get("/many/1k/#", Vary::New, rig.body("1k")), Instant::now(), 0.0);
    for minute in 1..=minutes {
        while began.elapsed() < Duration::from_secs(60 * minute) {
            urls += load.run(target("Minibar", &node), 27).requests;
            burst(&node, rig.body("5m"));
        }
        let Usage { resident, peak, .. } = Usage::of(&node.process);
        println!(
            "minute {minute}: {urls} URLs, {resident:.0} MiB resident, {peak:.0} at the most, of {BOUND:.0} allowed"
        );
    }
}
