//! Work that does not fit `limits.buffers` passes uncached or is refused, and the node goes on.

use serde_json::json;

use super::*;

const RULE: &str = "rules: [{when: {present: //Errors}, ttl: 0s}]";

fn with_buffers(origin: &Origin, size: &str, more: &str) -> Node {
    Node::start(origin, &cache(more), &format!("limits: {{buffers: {size}}}"))
}

/// Elements of 4 bytes, whose tree is several times as large as their text.
fn dense(count: usize) -> String {
    format!("<r>{}</r>", "<a/>".repeat(count))
}

#[track_caller]
fn assert_recovers(node: &Node) {
    node.await_metric("minibar_buffered_bytes 0");
    assert_eq!(node.call("POST /small", &[XML], "<r/>").subject(), "200");
}

#[test]
fn a_long_namespace_is_not_copied_for_each_element() {
    let node = with_buffers(&Origin::counting(&[]), "4MiB", "");
    let request = format!("<r xmlns='{}'>{}</r>", "n".repeat(100_000), "<a/>".repeat(20_000));
    assert!(is_cached(&node, "/", &[XML, "Content-Encoding: gzip"], gzip(request)));
    assert_recovers(&node);
}

#[test]
fn a_request_that_outgrows_the_budget_passes_uncached() {
    let origin = Origin::counting(&[]);
    let node = with_buffers(&origin, "1MiB", "");
    for request in [dense(100_000), format!("<r>{}</r>", " ".repeat(2 << 20))].map(gzip) {
        let reply = node.call("POST /", &[XML, "Content-Encoding: gzip"], &request);
        assert_eq!(reply.expect("detail=body-too-large").subject(), "200");
        assert!(origin.last().body == request);
    }
    assert_recovers(&node);
}

#[test]
fn a_reply_whose_tree_outgrows_the_budget_passes_whole_and_uncached() {
    let origin = answering(200, &[XML], dense(100_000));
    let (tight, roomy) =
        (with_buffers(&origin, "1MiB", RULE), with_buffers(&origin, "16MiB", RULE));
    for _ in 0..2 {
        let reply = tight.get("/");
        assert!(!reply.says("hit") && reply.text() == dense(100_000));
    }
    assert_recovers(&tight);
    roomy.get("/");
    eventually("it is stored", || roomy.get("/").says("hit"));
}

#[test]
fn a_reply_that_decodes_to_more_than_the_budget_passes_whole_and_uncached() {
    let plain = format!("<r>{}</r>", " ".repeat(2 << 20));
    let origin = answering(200, &["Content-Encoding: gzip"], gzip(&plain));
    let node = with_buffers(&origin, "1MiB", RULE);
    assert!((0..2).all(|_| node.get("/").text() == plain));
    assert_eq!(origin.calls(), 2);
    assert_recovers(&node);
}

#[test]
fn an_echo_that_outgrows_the_budget_is_refused() {
    let origin = answering(200, &[XML], format!("<r>{}</r>", "<a t='x'/>".repeat(2000)));
    let node = with_buffers(&origin, "1MiB", "echo: {request: //@t, response: //@t}");
    let post = |token: &str| node.call("POST /", &[XML], format!("<r t='{token}'/>"));
    post("x");
    assert_eq!(post(&"y".repeat(4000)).problem(), "503 overloaded");
    post("z").expect("hit");
    assert_recovers(&node);
}

#[test]
fn a_filter_reads_a_wide_object() {
    let members = (0..20_000).map(|code| format!(r#""h{code}":{{"code":{code}}}"#));
    let origin = answering(200, &[JSON], format!("{{{}}}", Vec::from_iter(members).join(",")));
    let tags = "tags: {name: hotel, from: response, select: '$[?@.code > $.h19998.code].code'}";
    let node = with_buffers(&origin, "8MiB", tags);
    eventually("it is stored", || node.get("/").says("hit"));
    node.purge_completely(json!({"tags": ["hotel:19999"]}));
    assert!(!node.get("/").says("hit"));
}

#[test]
fn nesting_beyond_the_limit_is_keyed_on_its_bytes_and_not_read() {
    let origin = mirror();
    let (keyed, read) = (caching(&origin, ""), caching(&origin, RULE));
    for (open, close) in [("[", "]"), ("<a>", "</a>")] {
        let deep = open.repeat(20_000) + &close.repeat(20_000);
        eventually("it is stored", || is_cached(&keyed, "/", &[], &deep));
        assert!(!is_cached(&read, "/", &[], &deep));
    }
}
