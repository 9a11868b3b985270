//! What purging costs on three nodes.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;
use crate::load::{Load, Vary, compare_with, rounds};
use crate::machine::{LOAD_CORE, pin_this_thread};
use crate::servers::{Rig, target};

fn fill(node: &Node, count: usize) {
    for first in (0..count).step_by(1000) {
        let response = json!({"headers": {"surrogate-key": "many"}, "body": "price"});
        let entry = |n| json!({"request": {"url": format!("/{count}/{n}")}, "response": response, "version": 1});
        let entries: Vec<_> = (first..first + 1000).map(entry).collect();
        let reply = node.admin("PUT /v1/entries", &[], &json!({"entries": entries}).to_string());
        assert_eq!(reply.json()["results"][999]["applied"], true, "{}", reply.text());
    }
}

fn time_to_complete(origin: &Origin, count: usize) {
    let redis = Redis::start();
    let nodes: [Node; 3] =
        Node::fleet(origin, &format!("purge: {{max_log: 2000000}}\n{}", redis.yaml()));
    fill(&nodes[0], count);
    nodes[1].get(&format!("/{count}/0")).expect("hit");
    let time = |_| {
        let began = Instant::now();
        nodes[0].purge_completely(json!({"tags": ["many"]}));
        began.elapsed()
    };
    let mut times: Vec<_> = (0..1000).map(time).collect();
    nodes[1].get(&format!("/{count}/0")).expect("stored");
    let first = times[0];
    times.sort();
    println!("{count} entries: first {first:.1?}, p50 {:.1?}, p99 {:.1?}", times[500], times[990]);
}

/// Adds `count` purges of one tag each to the log, at `rate` a second.
fn purge_tags(redis: &Redis, count: u64, rate: u64) {
    pin_this_thread(LOAD_CORE);
    let client = redis::Client::open(("127.0.0.1", redis.port)).unwrap();
    let (mut producer, began, mut sent) = (client.get_connection().unwrap(), Instant::now(), 0);
    while sent < count {
        std::thread::sleep(Duration::from_millis(1));
        let (mut due, target) = (redis::pipe(), began.elapsed().as_millis() as u64 * rate / 1000);
        for _ in std::mem::replace(&mut sent, target)..target {
            due.cmd("XADD").arg(("minibar:purges", "*", "tags", fastrand::u64(..)));
        }
        assert!(due.is_empty() || due.exec(&mut producer).is_ok());
    }
}

/// A node's whole CPU, following the log included, for each hit that it serves.
fn hits_with_a_full_log() {
    const RATE: u64 = 5000;
    let rigs = [(); 2].map(|()| Rig::new());
    let nodes = rigs.each_ref().map(|rig| rig.minibar("", ""));
    let (load, full) = (Load::get("/hit/1k/", Vary::Same, rigs[0].body("1k")), &rigs[1].redis);
    let most = minibar_config::Purge::default().max_log as u64;
    std::thread::scope(|threads| {
        _ = threads.spawn(|| purge_tags(full, most + most / 10, 10 * RATE))
    });
    let names = ["an empty log", "a full log", "and 5,000 a second"];
    compare_with("L1 hit, 1 KB", names, rounds(), |place| {
        std::thread::scope(|threads| {
            threads.spawn(|| purge_tags(full, if place == 2 { RATE } else { 0 }, RATE));
            load.run(target(names[place], &nodes[place.min(1)]), 1)
        })
    });
}

pub fn run() {
    hits_with_a_full_log();
    let origin = Origin::new(|_, _, wire| wire.reply(200, &[], offers(1000)));
    for count in [1000, 1_000_000] {
        time_to_complete(&origin, count);
    }
}
