//! Why two requests do not share an entry, and why a reply was not stored.

use serde_json::{Value, json};

use crate::harness::*;

const JSON: &str = "Content-Type: application/json";

/// Each difference as `place`, or as `place > setting: value`.
fn differences(node: &Node, first: &Value, second: &Value) -> Vec<String> {
    let body = json!({"first": first, "second": second}).to_string();
    let found = node.admin("POST /v1/explain/diff", &[], &body).json();
    let text = |one: &Value| match (one["place"].as_str().unwrap(), one["setting"].as_str()) {
        (place, None) => place.to_owned(),
        (place, Some(setting)) => format!("{place} > {setting}: {}", one["value"]).replace('"', ""),
    };
    found["differences"].as_array().unwrap().iter().map(text).collect()
}

#[test]
fn the_yaml_that_explain_prints_makes_two_requests_share_an_entry() {
    let origin = Origin::counting(&[]);
    let node = Node::start(&origin, "{ttl: 1h, methods: POST}", "");
    let [first, second] = [
        (
            "/s?t=1&a=x,y",
            "Cookie: lb=1; u=7",
            r#"{"meta": {"requestId": 1, "x-y": 1}, "ids": [1, 2], "rooms": [{"nonce": 1}]}"#,
        ),
        (
            "/s?a=y,x&t=2",
            "Cookie: lb=2; u=7",
            r#"{"rooms": [{"nonce": 2}], "ids": [2, 1], "meta": {"requestId": 2}}"#,
        ),
    ];
    let [own, other] =
        [first, second].map(|(url, cookie, body)| ["-H", JSON, "-H", cookie, "-d", body, url]);
    let words = [&["explain"][..], &own, &["--next"], &other].concat();
    let (_, said) = node.command_line(&words);
    assert!(
        said.contains("The keys differ in:") && said.contains("\n  $.meta.requestId\n"),
        "{said}"
    );
    assert!(said.contains("makes them share an entry"), "{said}");

    let advice: Value = serde_yaml::from_str(&said[said.find("  key:\n").unwrap()..]).unwrap();
    node.edit_config("ttl: 1h", &format!("ttl: 1h, key: {}", advice["key"]));
    assert!(node.command_line(&["reload"]).0);
    assert!(node.command_line(&words).1.ends_with("The keys are the same.\n"));
    for (url, cookie, body) in [first, second] {
        assert_eq!(node.call(&format!("POST {url}"), &[JSON, cookie], body).text(), "1");
    }
}

#[test]
fn each_kind_of_difference_has_its_place_and_its_setting() {
    let node = Node::with(
        "upstreams: {up: {url: 'http://127.0.0.1:1'}}
routes:
  - {match: {path: /other}, upstream: up, cache: {}}
  - embedded: [xml, $.inner]
    upstream: up
    cache: {ttl: 1h, methods: [GET, POST], key: {headers: Market, ignore_body: [$.t, //@T], unordered: $.set}}",
    );
    let get = |url: &str| json!({"url": url});
    let with = |name: &str, value: &str| json!({"url": "/", "headers": {name: value}});
    let post = |body: &str| json!({"method": "POST", "url": "/", "body": body});
    let form = |body: &str| {
        let headers = json!({"Content-Type": "application/x-www-form-urlencoded"});
        json!({"method": "POST", "url": "/", "headers": headers, "body": body})
    };
    for (first, second, expected) in [
        (get("/?a=1&b=2"), get("/?b=2&a=1"), ""),
        (get("/a"), get("/b"), "path"),
        (get("/"), get("/other"), "route"),
        (get("/other?a&b"), get("/other?b&a"), "query"),
        (get("http://a.example/"), get("http://b.example/"), "host > key.ignore_host: true"),
        (get("/?a=1&a=2"), get("/?a=2&a=1"), "parameter a > key.unordered: a"),
        (get("/?checkIn=1"), get("/?checkIn=2"), "parameter checkIn"),
        (get("/?adults=1"), get("/?adults=2"), "parameter adults"),
        (with("Market", "a"), with("Market", "b"), "header market"),
        (with("Api-Key", "a"), get("/"), "header api-key > key.ignore_headers: api-key"),
        (with("Accept", "*/*"), get("/"), ""),
        (with("Origin", "a"), get("/"), "header origin > key.ignore_headers: origin"),
        (
            post(r#"{"t":1,"set":[1,2],"a":1}"#),
            post(r#"{"t":2,"set":[2,1],"a":"1"}"#),
            "$.a > key.ignore_body: $.a",
        ),
        (post(r#"{"hotels":[1,2]}"#), post(r#"{"hotels":[1,3]}"#), "$.hotels"),
        (
            post(r#"{"inner":"<a B='1'/>"}"#),
            post(r#"{"inner":"<a B='2'/>"}"#),
            "/a/@B > key.ignore_body: /a/@B",
        ),
        (
            post("<s:a xmlns:s='n' T='1'><b>1</b></s:a>"),
            post("<a xmlns='n' T='2'><b>2</b></a>"),
            "/a/b > key.ignore_body: /a/b",
        ),
        (
            post("<a><h>1</h><h>2</h></a>"),
            post("<a><h>2</h><h>1</h></a>"),
            "/a/h > key.unordered: /a/h",
        ),
        (post("<a xmlns='n'/>"), post("<a xmlns='m'/>"), "body"),
        (post("{broken 1"), post("{broken 2"), "body"),
        (form("n=1&xml=<a/>"), form("n=2&xml=<a></a>"), "form field n > key.ignore_query: n"),
        (form("xml=<a><b>1</b></a>"), form("xml=<a><b>2</b></a>"), "/a/b > key.ignore_body: /a/b"),
    ] {
        assert_eq!(differences(&node, &first, &second).join(" | "), expected, "{first} {second}");
    }
}

#[test]
fn curls_flags_give_the_key_that_curl_gets() {
    let node = Node::start(&Origin::counting(&[]), "{ttl: 1h, methods: [POST, QUERY]}", "");
    let file = node.folder.path().join("body");
    std::fs::write(&file, "a=1\n").unwrap();
    let (file, url) = (format!("@{}", file.display()), format!("http://127.0.0.1:{}/s", node.port));
    for flags in [
        &["-d", &file, "-d", "b=2"][..],
        &["--data-binary", &file],
        &["--data-raw", &file],
        &["-X", "QUERY", "-H", JSON, "-H", "Api-Key: 1", "-d", "[1]"],
    ] {
        let explain = || node.command_line(&[&["explain", &url], flags].concat()).1;
        assert!(explain().contains("stored    -"), "{flags:?}: {}", explain());
        run(std::process::Command::new("curl").args(["--noproxy", "*", &url]).args(flags));
        assert!(explain().contains("in l1, fresh for "), "{flags:?}: {}", explain());
    }
}

#[test]
fn the_reason_why_the_last_reply_was_not_stored_is_kept_until_one_is() {
    let node = Node::start(&Origin::obliging(), "{ttl: 1h}", "");
    let why = |words: &[&str]| node.command_line(&[&["explain", "/a"], words].concat()).1;
    assert!(!why(&[]).contains("why"));
    node.call("GET /a", &["X-Reply: Set-Cookie: a=1"], "");
    let said = why(&[]);
    assert!(said.contains("not stored (set-cookie)") && said.contains("drop_headers"), "{said}");
    node.call("GET /a", &["X-Status: 404"], "");
    assert!(why(&[]).contains("a 404 of") && why(&[]).contains("(no-lifetime)"));
    node.get("/a").expect("stored");
    assert!(!why(&[]).contains("why"));
    assert!(why(&["-X", "POST"]).contains("Add it to `cache.methods`"));
}

#[test]
fn the_reason_is_known_also_if_it_came_after_the_head_had_gone() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |_, _, wire| {
        wire.write("HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\n{");
        held.wait();
        wire.write(r#""e":1}"#);
    });
    let node = Node::start(&origin, "{ttl: 1h, rules: {when: {present: $.e}, ttl: 0s}}", "");
    let mut client = node.begin("GET /", &[], "");
    assert_eq!(
        client.head().unwrap().header("cache-status"),
        "minibar; fwd=uri-miss; fwd-status=200"
    );
    gate.open();
    eventually("it is known", || {
        node.command_line(&["explain", "/"]).1.contains("not stored (rule)")
    });
}

#[test]
fn a_header_that_the_supplier_varies_on_is_named() {
    let node = Node::start(&Origin::counting(&["Vary: X-Site"]), "{ttl: 1h}", "");
    node.call("GET /", &["X-Site: de"], "");
    let said = node
        .command_line(&["explain", "-H", "X-Site: de", "/", "--next", "-H", "X-Site: fr", "/"])
        .1;
    assert!(said.contains("header x-site") && said.contains("`Vary` names it"), "{said}");
    assert_eq!(node.call("GET /", &["X-Site: fr"], "").text(), "2");
    assert_eq!(node.command_line(&["entries"]).1.matches("main").count(), 2);
}

#[test]
fn a_session_in_the_path_is_not_logged() {
    let node = Node::start(&Origin::counting(&[]), "{}", "log: {access: true}");
    node.get("/rooms;jsessionid=hunter2/1");
    assert!(!node.await_log("/rooms;…/1").contains("hunter2"));
}
