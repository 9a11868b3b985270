use serde_json::json;

use crate::harness::*;

#[test]
fn each_kind_of_purge_ends_hits_on_the_other_node() {
    let (redis, origin) = (Redis::start(), Origin::counting(&["Surrogate-Key: hotel:1 city:2"]));
    let [a, b] = Node::fleet(&origin, &redis.yaml());
    let price = || b.get("/hotels/1?x=1&y=2").text();
    let mut last = price();
    let key = redis.entries(1)[0].split(['{', '}']).nth(1).unwrap().to_owned();
    a.purge_completely(
        json!({"tags": ["hotel:2"], "urls": ["/hotels/1"], "patterns": ["/cars/*"]}),
    );
    assert_eq!(price(), last);
    for what in [
        json!({"keys": [key]}),
        json!({"urls": ["/hotels/1?y=2&x=1"]}),
        json!({"patterns": ["/hotels/*"]}),
        json!({"tags": ["city:2"]}),
        json!({"routes": ["main"]}),
        json!({"all": true}),
    ] {
        a.purge_completely(what.clone());
        assert_ne!(std::mem::replace(&mut last, price()), last, "{what}");
        assert_eq!(price(), last);
    }
    assert_eq!(
        b.admin("GET /v1/purges", &[], "").json()["purges"][0]["acked"],
        json!(["n0", "n1"])
    );
}

#[test]
fn a_fetch_begun_before_a_purge_does_not_bring_it_back() {
    let (redis, (origin, gate)) = (Redis::start(), Origin::gated(200, &["Cache-Tag: a, b"]));
    let [a, b] = Node::fleet(&origin, &redis.yaml());
    let mut early = b.begin("GET /", &[], "");
    eventually("the fetch begins", || origin.calls() == 1);
    a.purge_completely(json!({"tags": ["b"]}));
    let mut late = b.begin("GET /", &[], "");
    b.await_metric("minibar_waiting_requests 1");
    gate.open();
    assert_eq!(early.read().unwrap().text(), "1");
    assert_eq!(late.read().unwrap().text(), "2");
    assert_ne!(a.get("/").text(), "1");
}

#[test]
fn a_new_node_does_not_serve_what_was_purged_before_it() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let old = Node::start(&origin, "{ttl: 1h}", &redis.yaml());
    for path in ["/kept", "/gone"] {
        old.get(path);
    }
    redis.entries(2);
    old.purge_completely(json!({"urls": ["/gone"]}));
    let new = Node::start(&origin, "{ttl: 1h}", &redis.yaml());
    new.get("/kept").expect("detail=l2");
    new.get("/gone").expect("stored");
}

#[test]
fn a_paused_node_is_pending_until_it_catches_up() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let [a, b] = Node::fleet(&origin, &redis.yaml());
    b.get("/");
    b.process.signal("STOP");
    let reply = a.purge(json!({"all": true, "wait": "100ms"}));
    assert_eq!((reply.subject(), &reply.json()["pending"]), ("202", &json!(["n1"])));
    assert_eq!(a.admin("GET /v1/nodes", &[], "").json()["nodes"][1]["lag"], 1);
    b.process.signal("CONT");
    let status = format!("GET /v1/purges/{}", reply.json()["id"].as_str().unwrap());
    eventually("it completes", || a.admin(&status, &[], "").json()["complete"] == true);
    assert_eq!(b.get("/").text(), "2");
}

#[test]
fn a_purge_taken_without_redis_outlives_a_crash_and_a_full_outbox_refuses() {
    let (mut redis, origin) = (Redis::start(), Origin::counting(&[]));
    let mut node =
        Node::start(&origin, "{ttl: 1h}", &format!("purge: {{max_outbox: 1}}\n{}", redis.yaml()));
    node.get("/");
    redis.process.kill();
    assert_eq!(node.purge(json!({"urls": ["/"]})).subject(), "202");
    assert_eq!(node.get("/").text(), "2");
    let refused = node.purge(json!({"all": true}));
    assert_eq!((refused.subject(), refused.header("retry-after")), ("503", "1"));
    node.crash_and_restart();
    redis.restart();
    eventually("it is published", || {
        format!("{:?}", redis.run::<redis::Value>(&["XRANGE", "minibar:purges", "-", "+"]))
            .contains("urls")
    });
}

#[test]
fn a_producer_purges_with_xadd_and_a_lost_log_revives_nothing() {
    let (redis, origin) = (Redis::start(), Origin::counting(&["Surrogate-Key: t"]));
    let [a, b] = Node::fleet(&origin, &redis.yaml());
    a.get("/");
    redis.entries(1);
    redis.run::<()>(&["XADD", "minibar:purges", "*", "tags", "[broken"]);
    redis.run::<()>(&["XADD", "minibar:purges", "*", "tags", "t"]);
    for node in [&a, &b] {
        node.await_metric("minibar_purge_events_total{result=\"malformed\"} 1");
        node.await_metric("minibar_purge_events_total{result=\"applied\"} 1");
    }
    redis.run::<()>(&["DEL", "minibar:purges"]);
    b.await_metric("minibar_purge_log_resets_total 1");
    a.purge_completely(json!({"tags": ["other"]}));
    assert_eq!(b.get("/").text(), "2");
}

#[test]
fn a_purge_trimmed_from_the_log_before_a_node_read_it_still_ends_its_entries() {
    let (redis, origin) = (Redis::start(), Origin::counting(&["Surrogate-Key: t"]));
    let [node] = Node::fleet(&origin, &redis.yaml());
    node.get("/");
    redis.entries(1);
    let purge_and_trim = "for _, tag in ipairs({'t', 'other'}) do
        redis.call('XADD', KEYS[1], 'MAXLEN', 1, '*', 'tags', tag)
    end";
    redis.run::<()>(&["EVAL", purge_and_trim, "1", "minibar:purges"]);
    node.await_metric("minibar_purge_log_resets_total 1");
    assert_eq!(node.get("/").text(), "2");
}

#[test]
fn a_soft_purge_leaves_a_stand_in_and_a_hard_one_does_not() {
    let origin =
        Origin::new(|_, number, wire| wire.reply(if number == 1 { 200 } else { 500 }, &[], ""));
    let node = Node::start(&origin, "{ttl: 1h, stale_if_error: 1h}", "");
    node.get("/");
    node.purge_completely(json!({"all": true, "soft": true}));
    assert_eq!((node.get("/").subject(), origin.calls()), ("200", 2));
    node.purge_completely(json!({"all": true}));
    assert_eq!(node.get("/").subject(), "500");
}

#[test]
fn a_stale_entry_is_served_while_it_is_refreshed() {
    let node = Node::start(&Origin::counting(&[]), "{ttl: 1h, stale_while_revalidate: 1h}", "");
    node.get("/");
    node.purge_completely(json!({"all": true, "soft": true}));
    assert_eq!(node.get("/").expect("hit").text(), "1");
    eventually("the refresh lands", || node.get("/").expect("hit").text() == "2");
}

#[test]
fn an_unsafe_request_invalidates_gets_over_the_fleet_and_leaves_searches() {
    let (redis, origin) = (Redis::start(), Origin::counting(&["Location: other"]));
    let [a, b] =
        [(); 2].map(|()| Node::start(&origin, "{ttl: 1h, methods: [GET, POST]}", &redis.yaml()));
    let before = ["/a/cart", "/a/other"].map(|path| b.get(path).body);
    b.call("POST /a/cart", &[], "search").expect("stored");
    b.get("/a/cart").expect("hit");
    a.call("PUT /a/cart", &[], "change");
    eventually("both are gone", || {
        b.get("/a/cart").body != before[0] && b.get("/a/other").body != before[1]
    });
    b.call("POST /a/cart", &[], "search").expect("hit");
}
