//! A Redis that is far away, behind a slow link, or strict about its connections and commands.

use std::time::Duration;

use serde_json::json;

use crate::harness::*;

fn noisy_origin(size: usize) -> Origin {
    let mut random = fastrand::Rng::with_seed(1);
    let body: Vec<_> = (0..size).map(|_| random.u8(..)).collect();
    Origin::new(move |_, _, wire| wire.reply(200, &[], &body))
}

fn errors(node: &Node) -> [Option<f64>; 2] {
    ["error", "timeout"].map(|kind| {
        node.try_metric(&format!("minibar_redis_errors_total{{kind=\"{kind}\",redis=\"redis\"}}"))
    })
}

#[test]
fn a_redis_is_used_if_one_round_trip_fits_the_time_out() {
    let (redis, origin) = (Redis::with("user far on >pw ~* +@all"), Origin::counting(&[]));
    let (near, relay) = (Node::start(&origin, "{ttl: 1h}", &redis.yaml()), Relay::to(redis.port));
    near.get("/");
    redis.entries(1);
    let link = relay.redis_yaml("timeout: 700ms, username: far, password: pw");
    let far = Node::start(&origin, "{ttl: 1h}", &format!("hot_keys: {{enabled: false}}\n{link}"));
    // Logging in and asking take 400 ms each, on a connection that has to be opened again.
    relay.delay(Duration::from_millis(200));
    redis.run::<()>(&["CLIENT", "KILL", "USER", "far"]);
    let mut paths = (0..).map(|number| format!("/{number}"));
    eventually("it gives a hit", || {
        let path = paths.next().unwrap();
        near.get(&path);
        far.get(&path).says("detail=l2")
    });
}

#[test]
fn an_entry_that_takes_longer_than_the_time_out_to_arrive_is_a_hit() {
    let (redis, origin) = (Redis::start(), noisy_origin(140_000));
    let (near, relay) = (Node::start(&origin, "{ttl: 1h}", &redis.yaml()), Relay::to(redis.port));
    near.get("/");
    redis.entries(1);
    let far = Node::start(&origin, "{ttl: 1h}", &relay.redis_yaml("timeout: 600ms"));
    relay.limit_rate(160_000);
    far.get("/").expect("detail=l2");
}

#[test]
fn a_large_entry_is_a_miss_when_the_budget_has_no_room_to_read_it() {
    let (redis, origin) = (Redis::start(), noisy_origin(600_000));
    let writer = Node::start(&origin, "{ttl: 1h}", &redis.yaml());
    writer.get("/");
    redis.entries(1);
    for (buffers, is_hit) in [("1MB", false), ("2MB", true)] {
        let settings = format!("limits: {{buffers: {buffers}}}\n{}", redis.yaml());
        let node = Node::start(&origin, "{ttl: 1h}", &settings);
        assert_eq!(node.get("/").says("detail=l2"), is_hit, "{buffers}");
        node.await_metric("minibar_buffered_bytes 0");
    }
}

#[test]
fn a_node_on_a_slow_link_joins_a_long_log() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let near = Node::start(&origin, "{ttl: 1h}", &redis.yaml());
    for round in 0..20 {
        redis.run::<()>(&["XADD", "minibar:purges", "*", "tags", &format!("{round:050000}")]);
    }
    let relay = Relay::to(redis.port);
    relay.limit_rate(500_000);
    let far = Node::start(&origin, "{ttl: 1h}", &relay.redis_yaml(""));
    far.get("/");
    near.purge_completely(json!({"urls": ["/"]}));
    assert_eq!(far.get("/").text(), "2");
}

#[test]
fn a_connection_that_redis_closed_for_idleness_fails_no_command() {
    let (redis, origin) = (Redis::with("timeout 1"), Origin::counting(&[]));
    let settings = format!("threads: 1\nhot_keys: {{enabled: false}}\n{}", redis.yaml());
    let [node] = Node::fleet(&origin, &settings);
    node.purge_completely(json!({"all": true}));
    let clients = || redis.run::<String>(&["CLIENT", "LIST"]);
    eventually("only the follower and this client are left", || clients().lines().count() == 2);
    node.purge_completely(json!({"all": true}));
    assert_eq!(errors(&node), [None, None]);
}

#[test]
fn no_command_has_more_than_3999_arguments() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let mut monitor = Wire::to(redis.port);
    monitor.write("MONITOR\r\n");
    monitor.line();
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{}'}}}}\nhot_keys: {{top: 10000}}\n{}
routes: [{{name: r, upstream: up, exists: {{segment: 1, capacity: 1000, false_positives: 0.1%}}}}]",
        origin.url,
        redis.yaml()
    ));
    node.admin("PUT /v1/filters/r", &[], r#"{"ids": [1]}"#);
    let ids = json!({"ids": (0..500).collect::<Vec<_>>()}).to_string();
    assert_eq!(node.admin("POST /v1/filters/r", &[], &ids).subject(), "200");
    assert_eq!(node.get("/499").subject(), "200");
    redis.run::<()>(&["ECHO", "the end"]);
    let commands = std::iter::from_fn(|| monitor.line().filter(|line| !line.contains("the end")));
    let most = commands.map(|line| line.matches("\" \"").count() + 1).max().unwrap();
    assert!((3000..=3999).contains(&most), "{most}");
}

#[test]
fn writes_that_an_outage_skips_are_counted() {
    let (mut redis, origin) = (Redis::start(), Origin::counting(&[]));
    let [node] = Node::fleet(&origin, &redis.yaml());
    redis.process.kill();
    node.await_log("out of reach");
    node.get("/a");
    node.get("/b");
    node.await_metric("minibar_l2_skipped_writes_total 2");
}
