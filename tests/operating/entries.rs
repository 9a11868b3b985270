//! Listing what is cached.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::*;

/// Follows every page.
fn list(node: &Node, query: &str) -> Vec<Value> {
    let (mut entries, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = node.admin(&format!("GET /v1/entries?{query}{cursor}"), &[], "").json();
        entries.extend_from_slice(page["entries"].as_array().unwrap());
        let Some(next) = page["next"].as_str() else { return entries };
        cursor = format!("&cursor={next}");
    }
}

fn urls(entries: &[Value]) -> Vec<&str> {
    let mut urls: Vec<_> = entries.iter().map(|entry| entry["url"].as_str().unwrap()).collect();
    urls.sort_unstable();
    urls
}

#[test]
fn entries_are_found_by_tag_route_and_pattern_until_they_are_purged() {
    let origin = Origin::new(|request, _, wire| {
        let id = request.subject().split(['/', '?']).nth(2).unwrap();
        wire.reply(200, &["Surrogate-Key: all"], json!({"hotels": [id, "7"]}).to_string());
    });
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{}'}}}}
routes:
  - {{name: rooms, match: {{path: /rooms/*}}, upstream: up, cache: {{ttl: 1h}}}}
  - {{name: main, upstream: up, cache: {{ttl: 1h, tags: {{name: hotel, from: response, select: $.hotels}}}}}}",
        origin.url
    ));
    for path in ["/hotels/1", "/hotels/2?api_key=sesame", "/rooms/1"] {
        node.get(path).expect("stored");
    }
    let [entry] = &list(&node, "tag=hotel:1")[..] else { panic!() };
    assert_eq!((&entry["route"], &entry["size"]), (&json!("main"), &json!(20)));
    assert_eq!(entry["tags"], json!(["all", "hotel:1", "hotel:7"]));
    assert!(entry["ttl"].as_i64().unwrap() > 3000);
    assert_eq!(list(&node, "tag=hotel:7").len(), 2);
    assert_eq!(urls(&list(&node, "route=rooms")), ["/rooms/1"]);
    assert_eq!(urls(&list(&node, "pattern=*/1&tag=all")), ["/hotels/1", "/rooms/1"]);

    let (_, said) = node.command_line(&["entries", "hotel:2"]);
    assert!(said.contains("/hotels/2?api_key=~masked~") && !said.contains("sesame"), "{said}");
    assert!(node.command_line(&["entries", "--limit", "2"]).1.contains("these are the first 2"));
    assert!(node.command_line(&["purge", "--key", entry["key"].as_str().unwrap()]).0);
    assert_eq!(node.command_line(&["entries", "hotel:1"]).1, "No entry was found.\n");
    for query in ["route=gone", "pattern=a", "cursor=a", "limit=0", "tags=a"] {
        let reply = node.admin(&format!("GET /v1/entries?{query}"), &[], "");
        assert_eq!(reply.problem(), "400 bad_request", "{query}");
    }
}

#[test]
fn pages_cover_memory_and_every_master_of_a_cluster_once() {
    let (cluster, origin) = (Cluster::start(""), Origin::counting(&["Surrogate-Key: a"]));
    let [near, far] = Node::fleet(&origin, &cluster.yaml(""));
    near.purge_completely(json!({"all": true}));
    let paths: BTreeSet<_> = (0..40).map(|number| format!("/{number}")).collect();
    for (number, path) in paths.iter().enumerate() {
        [&near, &far][number % 2].get(path);
    }
    eventually("all are listed", || urls(&list(&near, "tag=a&limit=3")) == Vec::from_iter(&paths));
    assert_eq!(list(&near, "").iter().filter(|entry| entry["tier"] == "l2").count(), 20);
    far.purge_completely(json!({"tags": ["a"]}));
    assert!(list(&near, "").is_empty());
}

#[test]
fn without_the_permission_to_scan_memory_is_listed_and_the_gap_is_named() {
    let (redis, origin) =
        (Redis::with("user default on nopass ~* +@all -scan"), Origin::counting(&[]));
    let node = Node::start(&origin, "{ttl: 1h}", &redis.yaml());
    node.get("/own");
    eventually("the gap is named", || {
        let (succeeded, said) = node.command_line(&["entries"]);
        succeeded
            && said.contains("/own")
            && said.contains("may be missing")
            && said.contains("scan")
    });
    assert_eq!(node.admin("GET /v1/stats", &[], "").json()["redis_problems"], json!([]));
}

#[test]
fn a_star_in_a_tag_is_said_to_be_no_pattern() {
    let node = Node::start(&Origin::counting(&["Surrogate-Key: hotel:1"]), "{ttl: 1h}", "");
    node.get("/");
    for (words, succeeds) in [
        (&["purge", "hotel:*"][..], false),
        (&["purge", "--tag", "hotel:*"], true),
        (&["entries", "hotel:*"], true),
    ] {
        let (succeeded, said) = node.command_line(words);
        assert!(succeeded == succeeds && said.contains("tags take no patterns"), "{said}");
    }
    assert!(node.purge(json!({"tags": ["hotel:*"]})).json()["note"].is_string());
    node.get("/").expect("hit");
}
