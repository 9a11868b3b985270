//! What purging costs on three nodes.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;
use crate::machine::Usage;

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

/// One node's whole CPU, following the log included, for each hit that it serves.
fn hits_under(node: &Node, redis: &Redis, purges_a_second: u64, time: Duration) {
    let (began, before) = (Instant::now(), Usage::of(&node.process).cpu);
    let hits: u64 = std::thread::scope(|threads| {
        let client = || {
            let mut wire = node.begin("GET /hot", &[], "");
            let mut hits = 0;
            while wire.read().unwrap().expect("hit").subject() == "200" && began.elapsed() < time {
                wire.write("GET /hot HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n");
                hits += 1;
            }
            hits
        };
        let clients: Vec<_> = (0..8).map(|_| threads.spawn(client)).collect();
        let mut producer =
            redis::Client::open(("127.0.0.1", redis.port)).unwrap().get_connection().unwrap();
        let mut sent = 0;
        while began.elapsed() < time {
            std::thread::sleep(Duration::from_millis(1));
            let (mut due, target) =
                (redis::pipe(), began.elapsed().as_millis() as u64 * purges_a_second / 1000);
            for tag in std::mem::replace(&mut sent, target)..target {
                due.cmd("XADD").arg(("minibar:purges", "*", "tags", tag));
            }
            assert!(due.is_empty() || due.exec(&mut producer).is_ok());
        }
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    let Usage { cpu: after, resident, .. } = Usage::of(&node.process);
    let micros = (after - before) * 1e6 / hits as f64;
    println!(
        "{purges_a_second} purges a second for {time:?}: {micros:.1} µs a hit, {resident:.0} MiB resident"
    );
}

pub fn run() {
    let origin = Origin::new(|_, _, wire| wire.reply(200, &["Surrogate-Key: hot"], offers(1000)));
    let redis = Redis::start();
    let [node] = Node::fleet(&origin, &redis.yaml());
    node.get("/hot");
    for (rate, seconds) in [(0, 15), (5000, 60), (5000, 15)] {
        hits_under(&node, &redis, rate, Duration::from_secs(seconds));
    }
    for count in [1000, 1_000_000] {
        time_to_complete(&origin, count);
    }
}
