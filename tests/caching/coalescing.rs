use crate::harness::*;

/// The replies to `count` requests that all arrive while the origin is held.
fn crowd(node: &Node, gate: &Gate, count: usize) -> Vec<Message> {
    let wires: Vec<_> = (0..count).map(|_| node.begin("GET /", &[], "")).collect();
    node.await_metric(&format!("minibar_waiting_requests {}", count - 1));
    gate.open();
    wires.into_iter().map(|mut wire| wire.read().unwrap()).collect()
}

#[test]
fn a_hundred_misses_make_one_call_whether_it_succeeds_or_fails() {
    for status in [200, 503, 429] {
        let (origin, gate) = Origin::gated(status, &[]);
        let node = Node::start(&origin, "{ttl: 60s}", "");
        let replies = crowd(&node, &gate, 100);
        assert!(
            replies
                .iter()
                .all(|reply| reply.subject() == status.to_string() && reply.text() == "1")
        );
        assert_eq!(replies.iter().filter(|reply| reply.says("collapsed")).count(), 99);
        assert_eq!(node.get("/").says("hit"), status == 200);
    }
}

#[test]
fn a_time_out_is_shared_and_opens_the_breaker() {
    let (origin, _shut) = Origin::gated(200, &[]);
    let upstream = format!("{{url: '{}', timeout: 3s, breaker: {{failures: 1}}}}", origin.url);
    let node = Node::with(&format!(
        "upstreams: {{up: {upstream}}}\nroutes: {{upstream: up, cache: {{ttl: 1m}}}}"
    ));
    assert!(
        crowd(&node, &Gate::default(), 5)
            .iter()
            .all(|reply| reply.json()["code"] == "upstream_timeout")
    );
    assert_eq!(node.get("/").json()["code"], "circuit_open");
    assert_eq!(origin.calls(), 1);
}

#[test]
fn a_private_reply_is_never_shared_and_its_callers_go_side_by_side() {
    let (first, rest) = (Gate::default(), Gate::default());
    let gates = (first.clone(), rest.clone());
    let origin = Origin::new(move |_, number, wire| {
        (if number == 1 { &gates.0 } else { &gates.1 }).wait();
        wire.reply(200, &["Cache-Control: private"], number.to_string());
    });
    let node = Node::start(&origin, "{ttl: 60s}", "");
    let mut wires: Vec<_> = (0..5).map(|_| node.begin("GET /", &[], "")).collect();
    node.await_metric("minibar_waiting_requests 4");
    first.open();
    eventually("the waiters call together", || origin.calls() == 5);
    wires.extend((0..2).map(|_| node.begin("GET /", &[], "")));
    eventually("newcomers do not queue", || origin.calls() == 7);
    rest.open();
    let bodies: std::collections::HashSet<_> =
        wires.iter_mut().map(|wire| wire.read().unwrap().body).collect();
    assert_eq!(bodies.len(), 7);
}

#[test]
fn the_leader_is_streamed_to_and_may_leave() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |_, _, wire| {
        wire.write("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nfirst");
        held.wait();
        wire.write("-half");
    });
    let node = Node::start(&origin, "{ttl: 60s}", "");
    let mut leader = node.begin("GET /", &[], "");
    leader.head().unwrap();
    assert_eq!(leader.bytes(5).unwrap(), b"first");
    let mut waiter = node.begin("GET /", &[], "");
    node.await_metric("minibar_waiting_requests 1");
    leader.hang_up();
    gate.open();
    assert_eq!(waiter.read().unwrap().expect("collapsed").text(), "first-half");
    node.get("/").expect("hit");
}

#[test]
fn a_cut_body_is_not_stored_and_never_looks_whole() {
    for start in
        ["Content-Length: 9\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"]
    {
        for cache in ["{ttl: 60s}", "{}", "null"] {
            let origin = Origin::new(move |_, _, wire| {
                wire.write(format!("HTTP/1.1 200 OK\r\n{start}"));
                wire.hang_up();
            });
            let node = Node::start(&origin, cache, "");
            assert!((0..2).all(|_| {
                node.begin("GET /", &[], "").read().is_none_or(|reply| reply.subject() == "502")
            }));
            assert_eq!(origin.calls(), 2);
        }
    }
}
