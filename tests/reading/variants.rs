//! Suppliers negotiate on `Accept`, `Accept-Language` and `Origin` without saying so.

use serde_json::json;

use super::*;

const WISHES: [&str; 6] = [
    "Accept: application/json",
    "Accept: application/xml",
    "Accept-Language: de",
    "Accept-Language: es",
    "Origin: https://a.example",
    "Origin: https://b.example",
];

/// Once `gate` is open, replies with the one of `WISHES` that the request has, and no `Vary`.
fn negotiating(gate: &Gate) -> Origin {
    let gate = gate.clone();
    Origin::new(move |request, _, wire| {
        gate.wait();
        let is_sent = |wish: &&str| {
            wish.split_once(": ").is_some_and(|(name, value)| request.header(name) == value)
        };
        wire.reply(200, &[], WISHES.into_iter().find(is_sent).unwrap_or_default());
    })
}

#[test]
fn each_caller_gets_its_own_variant_from_memory_and_from_redis() {
    let (redis, gate) = (Redis::start(), Gate::default());
    gate.open();
    let [a, b] = Node::fleet(&negotiating(&gate), &redis.yaml());
    for wish in WISHES {
        assert_eq!(a.call("GET /", &[wish], "").expect("stored").text(), wish);
    }
    for wish in WISHES {
        assert_eq!(a.call("GET /", &[wish], "").expect("hit").text(), wish);
        assert_eq!(b.call("GET /", &[wish], "").text(), wish);
    }
}

#[test]
fn a_waiter_does_not_get_the_leaders_variant() {
    let gate = Gate::default();
    let origin = negotiating(&gate);
    let node = caching(&origin, "");
    let callers = WISHES.map(|wish| node.begin("GET /", &[wish], ""));
    eventually("each calls or waits", || {
        origin.calls() + node.metric("minibar_waiting_requests") as usize == WISHES.len()
    });
    gate.open();
    assert_eq!(callers.map(|mut caller| caller.read().unwrap().text()), WISHES);
}

#[test]
fn an_ignored_header_makes_no_variant() {
    let node = caching(&Origin::counting(&[]), "key: {ignore_headers: [Accept-Language]}");
    node.call("GET /", &["Accept-Language: de"], "").expect("stored");
    node.call("GET /", &["Accept-Language: es"], "").expect("hit");
}

#[test]
fn a_warmed_reply_serves_callers_who_take_anything_or_its_very_type() {
    let node = caching(&Origin::counting(&[JSON]), "");
    let urls = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&urls, "/").unwrap();
    assert!(node.command_line(&["warm", urls.path().to_str().unwrap()]).0);
    let accepts = ["*/*", "application/json", "application/json, */*;q=0.1", "application/xml"];
    let call = |accept| node.call("GET /", &[&format!("Accept: {accept}")], "").text();
    assert_eq!(accepts.map(call), ["1", "1", "1", "2"]);
}

#[test]
fn a_pushed_reply_serves_every_caller() {
    let node = caching(&Origin::counting(&[]), "");
    let response = json!({"status": 200, "body": "pushed"});
    let entry = json!({"request": {"url": "/"}, "response": response, "ttl": "1h", "version": 1});
    node.admin("PUT /v1/entries", &[], &json!({"entries": [entry]}).to_string());
    assert_eq!(WISHES.map(|wish| node.call("GET /", &[wish], "").text()), ["pushed"; 6]);
}

#[test]
fn a_reply_without_vary_does_not_hide_a_fresh_variant() {
    let node = caching(&Origin::obliging(), "");
    let spanish = || node.call("GET /", &["X-Market: ES", "X-Reply: Vary: X-Market"], "").text();
    assert_eq!([spanish(), node.get("/").text(), spanish()], ["1", "2", "1"]);
}

#[test]
fn a_304_renews_only_its_own_variant() {
    let node = caching(&Origin::obliging(), "");
    let german = ["Accept-Language: de", "X-Reply: ETag: \"a\"", "X-Unchanged: ETag: \"a\""];
    node.call("GET /", &german, "").expect("stored");
    let again = [&german[..], &["Cache-Control: no-cache"]].concat();
    assert_eq!(node.call("GET /", &again, "").expect("fwd-status=304").text(), "1");
    assert_eq!(node.call("GET /", &["Accept-Language: es"], "").text(), "3");
}
