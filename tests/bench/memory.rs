//! What an entry takes, and resident memory under endless distinct URLs and bursts of large misses.

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::load::{Load, Vary};
use crate::machine::Usage;
use crate::servers::{Daemon, Rig, Target, target};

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

/// The growth in memory for each small entry, beyond its body.
pub fn entries() {
    const COUNT: u64 = 200_000;
    let rig = Rig::new();
    let (node, varnish) =
        (rig.minibar("", "l1: {max_size: 1GiB}"), Daemon::varnish(rig.origin.port));
    let body = rig.body("tiny");
    let in_redis = || {
        let info: String = rig.redis.run(&["INFO", "memory"]);
        info.lines()
            .find_map(|line| line.strip_prefix("used_memory:"))
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    let beyond_body = |bytes: f64| bytes / COUNT as f64 - body.len() as f64;
    let growth = |server: Target<'_>| {
        // The buffers of its connections are in place before the count begins.
        Load::get("/warm/tiny/#", Vary::Each(0, 2000), body).run(server, 2);
        let before = (Usage::of(server.process).resident, in_redis());
        Load::get("/key/tiny/#", Vary::Same, body).fill(server, COUNT);
        let resident = (Usage::of(server.process).resident - before.0) * f64::from(1 << 20);
        println!("{}: {:.0} bytes resident", server.name, beyond_body(resident));
        in_redis() - before.1
    };
    println!("For each of {COUNT} entries, beyond its body of {} bytes", body.len());
    println!("Redis: {:.0} bytes", beyond_body(growth(target("Minibar", &node))));
    growth(varnish.target());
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
