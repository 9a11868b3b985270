use crate::harness::*;

fn node(origin: &Origin, upstream: &str, more: &str) -> Node {
    let url = &origin.url;
    Node::with(&format!(
        "upstreams: {{up: {{url: '{url}', {upstream}}}}}\nroutes: {{upstream: up, cache: {{ttl: 1h}}}}\n{more}"
    ))
}

#[test]
fn three_nodes_keep_to_one_quota_and_hits_cost_none() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let nodes = [(); 3].map(|()| node(&origin, "quota: {requests: 10, per: 1h}", &redis.yaml()));
    nodes[0].get("/hot");
    let wires: Vec<_> =
        (0..60).map(|n| nodes[n % 3].begin(&format!("GET /{n}"), &[], "")).collect();
    let refused = wires
        .into_iter()
        .map(|mut wire| wire.read().unwrap())
        .filter(|reply| reply.subject() == "429" && !reply.header("retry-after").is_empty());
    assert_eq!((refused.count(), origin.calls()), (51, 10));
    nodes[0].get("/hot").expect("hit");
}

#[test]
fn a_quota_comes_back_and_without_redis_a_node_keeps_to_its_share() {
    let (mut redis, origin) = (Redis::start(), Origin::counting(&[]));
    let start = || {
        node(&origin, "quota: [{requests: 1, per: 100ms}, {requests: 6, per: 1h}]", &redis.yaml())
    };
    let (_other, node) = (start(), start());
    let call = |path| eventually("there is quota", || node.get(path).subject() == "200");
    call("/1");
    call("/2");
    redis.process.kill();
    call("/3");
    let refused = node.get("/4");
    assert!(refused.json()["code"] == "quota_exceeded" && refused.header("retry-after").len() == 4);
}

#[test]
fn with_both_breakers_open_callers_are_told_to_shed_load() {
    let mut redis = Redis::start();
    let origin =
        Origin::new(|_, number, wire| wire.reply(if number == 1 { 200 } else { 500 }, &[], ""));
    let node = node(&origin, "breaker: {failures: 1, open_for: 1h}", &redis.yaml());
    node.get("/kept");
    redis.process.kill();
    eventually("both are open", || node.get("/").text().contains("cascading_failure"));
    node.get("/kept").expect("hit");
}
