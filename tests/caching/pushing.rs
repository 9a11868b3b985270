use serde_json::{Value, json};

use crate::harness::*;

/// Whether it was applied. No `body` deletes.
fn push(node: &Node, version: u64, body: Option<&str>) -> Value {
    let response = body.map(|body| json!({"status": 200, "body": body}));
    let entry = json!({"request": {"url": "/"}, "response": response, "deleted": body.is_none(), "ttl": "1h", "version": version});
    node.admin("PUT /v1/entries", &[], &json!({"entries": [entry]}).to_string()).json()["results"]
        [0]["applied"]
        .take()
}

#[test]
fn versions_decide_with_redis_and_without() {
    let (redis, origin) = (Redis::start(), Origin::counting(&[]));
    let ([a, b], [alone]) = (Node::fleet(&origin, &redis.yaml()), Node::fleet(&origin, ""));
    for (writer, reader) in [(&a, &b), (&alone, &alone)] {
        let base = u64::MAX - 9;
        let stored = || {
            reader.admin("POST /v1/entries/lookup", &[], r#"{"requests":[{"url":"/"}]}"#).json()["results"][0].take()
        };
        reader.get("/");
        assert_eq!(push(writer, base + 2, Some("new")), true);
        eventually("it is in L1", || stored()["tier"] == "l1");
        assert_eq!(
            [push(writer, base + 1, Some("old")), push(writer, base + 2, Some("again"))],
            [false, false]
        );
        assert_eq!(reader.get("/").expect("hit").text(), "new");
        assert_eq!(stored()["response"]["body"], "new");
        assert_eq!(
            [push(writer, base + 4, None), push(writer, base + 3, Some("late"))],
            [true, false]
        );
        assert_eq!(stored()["found"], false);
        reader.get("/").expect("stored");
    }
}

#[test]
fn a_slow_fetch_does_not_overwrite_a_push() {
    let (redis, (origin, gate)) = (Redis::start(), Origin::gated(200, &[]));
    let [a, b] = Node::fleet(&origin, &redis.yaml());
    let mut slow = b.begin("GET /", &[], "");
    eventually("the fetch begins", || origin.calls() == 1);
    assert_eq!(push(&a, 1, Some("pushed")), true);
    gate.open();
    slow.read().unwrap();
    assert_eq!([a.get("/").text(), b.get("/").text()], ["pushed", "pushed"]);
}

#[test]
fn explain_shows_the_key_without_credentials_and_calls_no_origin() {
    let origin = Origin::counting(&[]);
    let [node] = Node::fleet(&origin, "");
    let explain = |request: Value| node.admin("POST /v1/explain", &[], &request.to_string());
    let request = json!({"url": "/a?apikey=hunter2", "headers": {"Authorization": "hunter2"}});
    let before = explain(request.clone());
    assert!(
        before.json()["cacheable"] == true
            && before.json()["stored"].is_null()
            && !before.text().contains("hunter2")
    );
    assert_eq!(
        (explain(json!({"method": "post", "url": "/a"})).json()["reason"].take(), origin.calls()),
        ("method".into(), 0)
    );
    node.call("GET /a?apikey=hunter2", &["Authorization: hunter2"], "");
    assert_eq!(explain(request).json()["stored"]["tier"], "l1");
}
