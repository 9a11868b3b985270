//! What hot keys, dictionaries and the existence filter achieve, in real time and with the defaults.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::bodies;
use crate::harness::*;

pub fn run() {
    let origin = Origin::new(|_, number, wire| {
        std::thread::sleep(Duration::from_millis(200));
        wire.reply(200, &[], number.to_string());
    });
    let (redis, cache) = (Redis::start(), "{ttl: 3s, methods: POST, refresh_ahead: 80%}");
    let nodes = [(); 3].map(|()| Node::start(&origin, cache, &redis.yaml()));
    let search = |node: &Node| node.call("POST /search", &[], "PMI");
    nodes.iter().for_each(|node| (0..50).for_each(|_| _ = search(node)));
    let began = Instant::now();
    let lists = |node: &Node| node.admin("GET /v1/hot", &[], "").text().contains("/search");
    eventually("it is listed", || nodes.iter().all(lists));
    println!("50 accesses on each of 3 nodes: listed on all after {:.1?}", began.elapsed());

    nodes.iter().for_each(|node| _ = search(node));
    let (began, before, mut replies, mut others) = (Instant::now(), origin.calls(), 0, 0);
    while began.elapsed() < Duration::from_secs(60) {
        let reply = search(&nodes[replies % 3]);
        others +=
            usize::from(!reply.says("detail=l1") || reply.header("cache-status").contains("ttl=-"));
        replies += 1;
        std::thread::sleep(Duration::from_millis(5));
    }
    let calls = origin.calls() - before;
    println!(
        "A hot search with a 3 s TTL, for a minute: {replies} replies, {others} not fresh from L1, {calls} calls"
    );
    false_positives(&redis);
}

fn false_positives(redis: &Redis) {
    let origin = Origin::counting(&[]);
    let (url, redis) = (&origin.url, redis.yaml());
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{url}'}}}}\nroutes: {{name: a, upstream: up, exists: {{segment: 1}}}}\n{redis}"
    ));
    let loaded = node.admin(
        "PUT /v1/filters/a",
        &[],
        &json!({"ids": (0..1_000_000).collect::<Vec<_>>()}).to_string(),
    );
    let mut wire = Wire::to(node.port);
    for id in 1_000_000..1_100_000 {
        wire.send(&format!("GET /{id} HTTP/1.1"), &["Host: a"], "");
        wire.read().unwrap();
    }
    println!(
        "A filter of 1,000,000 ids, {} bytes: {} of 100,000 unknown ids got through",
        loaded.json()["bytes"],
        origin.calls()
    );
}

pub fn dictionaries() {
    const TRAINING: usize = 32;
    let mut replies = bodies::small_replies();
    fastrand::Rng::with_seed(1).shuffle(&mut replies);
    let (count, sizes): (_, Vec<_>) = (replies.len(), replies.iter().map(Vec::len).collect());
    let origin = Origin::new(move |request, _, wire| {
        wire.reply(200, &[], &replies[request.subject()[1..].parse::<usize>().unwrap()])
    });
    for trained in [false, true] {
        let redis = Redis::start();
        let [node] = Node::fleet(
            &origin,
            &format!("compression: {{dictionaries: {trained}}}\n{}", redis.yaml()),
        );
        let stored_after = |numbers: std::ops::Range<usize>| {
            let plain: usize = sizes[..numbers.end].iter().sum();
            numbers.for_each(|number| _ = node.get(&format!("/{number}")));
            node.await_metric(&format!("minibar_body_plain_bytes_total{{route=\"main\"}} {plain}"));
            node.metric("minibar_body_stored_bytes_total{route=\"main\"}")
        };
        let before = stored_after(0..TRAINING);
        if trained {
            node.await_metric("minibar_dictionaries_total{result=\"adopted\"} 1");
        }
        let (stored, plain) =
            (stored_after(TRAINING..count) - before, sizes[TRAINING..].iter().sum::<usize>());
        println!(
            "dictionaries: {trained}: {} unseen replies, {plain} bytes, stored in {stored}: {:.1}×",
            count - TRAINING,
            plain as f64 / stored
        );
    }
}
