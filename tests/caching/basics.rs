use cache_core::compression::{Coding, decode, encode};

use crate::harness::*;

const MINUTE: &str = "{ttl: 60s}";

#[test]
fn a_reply_goes_through_both_tiers_compressed_and_unchanged() {
    let (redis, body) = (Redis::start(), offers(218_000));
    let origin = Origin::new(|_, _, wire| wire.reply(200, &[], offers(218_000)));
    let [a, b] = [(); 2].map(|()| Node::start(&origin, MINUTE, &redis.yaml()));

    assert_eq!(a.get("/offers").expect("stored").body, body);
    assert_eq!(a.get("/offers").expect("detail=l1").body, body);
    let name = &redis.entries(1)[0];
    assert!(redis.run::<usize>(&["STRLEN", name]) < body.len() / 8);
    assert!((1..=66_000).contains(&redis.run::<i64>(&["PTTL", name])));
    assert_eq!(b.get("/offers").expect("detail=l2").body, body);
    assert_ne!(b.get("/offers").expect("detail=l1").header("age"), "");
    assert_eq!(origin.calls(), 1);
}

#[test]
fn a_damaged_dead_or_frozen_redis_is_a_miss() {
    let (mut redis, origin) = (Redis::start(), Origin::counting(&[]));
    let node = Node::start(&origin, MINUTE, &format!("{}\nl1: {{enabled: false}}", redis.yaml()));
    node.get("/");
    redis.run::<()>(&["SET", &redis.entries(1)[0], "garbage"]);
    assert_eq!(node.get("/").text(), "2");
    redis.process.signal("STOP");
    assert_eq!(node.get("/").text(), "3");
    redis.process.kill();
    assert_eq!(node.get("/").text(), "4");
    redis.restart();
    eventually("L2 is used again", || node.get("/").says("detail=l2"));
}

#[test]
fn ttl_goes_by_code_then_class_and_runs_out() {
    let origin = Origin::new(|request, _, wire| {
        wire.reply(request.subject()[1..].parse().unwrap(), &[], "")
    });
    let node = Node::start(&origin, "{ttl: {200: 200ms, 4xx: 1h, 403: 0s}}", "");
    for (path, kept) in [("/404", true), ("/403", false), ("/500", false)] {
        node.get(path);
        assert_eq!(node.get(path).says("hit"), kept, "{path}");
    }
    node.get("/200").expect("stored");
    eventually("it expires", || !node.get("/200").says("hit"));
}

#[test]
fn jitter_spreads_lifetimes_by_a_tenth() {
    let node = Node::start(&Origin::counting(&[]), "{ttl: 10000s}", "");
    let ttls = (0..30).map(|key| {
        node.get(&format!("/{key}"));
        let status = node.get(&format!("/{key}")).header("cache-status").to_owned();
        status.split(['=', ';']).nth(3).unwrap().parse().unwrap()
    });
    let ttls: Vec<u32> = ttls.collect();
    assert!(ttls.iter().all(|ttl| (8_900..=11_000).contains(ttl)), "{ttls:?}");
    assert!(ttls.iter().any(|ttl| *ttl < 9_900) && ttls.iter().any(|ttl| *ttl > 10_100));
}

#[test]
fn the_origins_prohibitions_hold_unless_ignored() {
    for headers in [
        &["Cache-Control: no-store"],
        &["Cache-Control: private"],
        &["Vary: *"],
        &["Set-Cookie: a=1"],
    ] {
        let origin = Origin::counting(headers);
        let respecting = Node::start(&origin, MINUTE, "");
        assert_ne!(respecting.get("/").body, respecting.get("/").body);
        let ignoring = Node::start(&origin, "{ttl: 60s, origin_headers: ignore}", "");
        assert_eq!(ignoring.get("/").header("set-cookie") == "a=1", headers[0].starts_with("Set"));
        assert_eq!(ignoring.get("/").expect("hit").header("set-cookie"), "");
    }
}

#[test]
fn a_post_body_is_keyed_and_reaches_the_origin_whole() {
    let origin = Origin::counting(&[]);
    let node = Node::start(&origin, "{methods: [POST], ttl: 60s}", "");
    for (size, again) in [(100, "hit"), (200_000, "hit"), (3_000_000, "detail=body-too-large")] {
        for (extra, framing) in [&[][..], &["Transfer-Encoding: chunked"]].into_iter().enumerate() {
            let body = offers(size + extra * 100);
            assert!(!node.call("POST /", framing, &body).says("hit"));
            assert!(origin.last().body == body, "{size} {framing:?}");
            node.call("POST /", framing, &body).expect(again);
        }
    }
    let just_over = vec![b'x'; (1 << 20) + 1];
    node.call("POST /", &["Transfer-Encoding: chunked"], &just_over).expect("fwd=bypass");
    assert!(origin.last().body == just_over);
}

#[test]
fn a_reply_over_the_entry_limit_or_the_budget_passes_whole_and_uncached() {
    for limit in ["l1: {max_entry_size: 50KB}", "limits: {buffers: 50KB}"] {
        let origin = Origin::new(|_, _, wire| {
            wire.reply(200, &["Transfer-Encoding: chunked"], offers(300_000))
        });
        let node = Node::start(&origin, MINUTE, limit);
        assert!((0..2).all(|_| node.get("/").body == offers(300_000)));
        assert_eq!(origin.calls(), 2);
    }
}

#[test]
fn l1_is_bounded_by_bytes_and_forgets_what_is_idle() {
    let origin = Origin::counting(&[]);
    let small = Node::start(&origin, "{ttl: 1h}", "l1: {max_size: 300B}");
    small.get("/");
    small.await_metric("minibar_l1_evictions_total{cause=\"size\"} 1");
    let forgetful = Node::start(&origin, "{ttl: 1h}", "l1: {idle: 100ms}");
    forgetful.get("/");
    forgetful.await_metric("minibar_l1_evictions_total{cause=\"expired\"} 1");
}

#[test]
fn credentials_hosts_and_vary_keep_callers_apart() {
    let node = Node::start(&Origin::counting(&["Vary: Accept-Language"]), MINUTE, "");
    let callers = [
        "X: 1",
        "Authorization: a",
        "Authorization: b",
        "Cookie: a",
        "X-Api-Key: a",
        "X-Auth-Token: a",
        "Accept-Language: de",
        "Host: a.example",
    ];
    for _ in 0..2 {
        for (index, caller) in callers.into_iter().enumerate() {
            assert_eq!(
                node.call("GET /", &[caller], "").text(),
                (index + 1).to_string(),
                "{caller}"
            );
        }
    }
}

#[test]
fn a_plain_http_cache_does_not_share_an_authorized_reply() {
    let node = Node::start(&Origin::counting(&["Cache-Control: max-age=60"]), "{}", "");
    node.call("GET /", &["Authorization: a"], "").expect("detail=authorization");
    assert_eq!(node.get("/").text(), "2");
}

#[test]
fn head_never_leaves_a_get_without_its_body() {
    let origin = Origin::new(|_, _, wire| wire.reply(200, &[], "rooms"));
    let node = Node::start(&origin, MINUTE, "");
    assert_eq!(node.begin("HEAD /", &[], "").head().unwrap().header("content-length"), "5");
    assert_eq!((&*node.get("/").text(), origin.calls()), ("rooms", 1));
}

#[test]
fn each_client_gets_an_encoding_it_accepts() {
    let plain = offers(30_000);
    let origin = Origin::new(|request, _, wire| match request.subject() {
        "/gzip" => wire.reply(
            200,
            &["Content-Encoding: gzip", "ETag: \"a\""],
            encode(Coding::Gzip, &offers(30_000)).unwrap(),
        ),
        _ => wire.reply(200, &["ETag: \"a\""], offers(30_000)),
    });
    let node = Node::start(&origin, MINUTE, "");
    for (path, accepted, coding, tag) in [
        ("/gzip", "br", Coding::Identity, "W/\"a\""),
        ("/gzip", "zstd, gzip", Coding::Gzip, "\"a\""),
        ("/plain", "identity", Coding::Identity, "\"a\""),
        ("/plain", "gzip, zstd", Coding::Zstd, "W/\"a\""),
        ("/plain", "gzip, zstd;q=0", Coding::Gzip, "W/\"a\""),
    ] {
        node.get(path);
        let reply = node
            .call(&format!("GET {path}"), &[&format!("Accept-Encoding: {accepted}")], "")
            .expect("hit");
        assert_eq!(reply.header("content-encoding"), <&str>::from(coding).replace("identity", ""));
        assert_eq!((reply.header("etag"), reply.header("vary")), (tag, "Accept-Encoding"));
        assert_eq!(decode(coding, &reply.body.into(), usize::MAX).unwrap(), plain);
    }
}

#[test]
fn a_gzip_bomb_is_streamed_and_not_stored() {
    let origin = Origin::new(|_, _, wire| {
        wire.reply(
            200,
            &["Content-Encoding: gzip"],
            encode(Coding::Gzip, &vec![0; 3 << 20]).unwrap(),
        )
    });
    let node = Node::start(&origin, MINUTE, "l1: {max_entry_size: 1MiB}");
    assert!((0..2).all(|_| node.get("/").body.len() == 3 << 20));
    assert_eq!(origin.calls(), 2);
}

#[test]
fn a_stale_entry_is_revalidated_and_answers_conditions_and_ranges() {
    let origin = Origin::new(|request, _, wire| match request.header("if-none-match") {
        "\"a\"" => wire.reply(304, &["Cache-Control: max-age=60"], ""),
        _ => wire.reply(200, &["Cache-Control: max-age=0", "ETag: \"a\""], "0123456789"),
    });
    let node = Node::start(&origin, "{}", "");
    node.get("/");
    assert_eq!(node.get("/").expect("fwd-status=304").text(), "0123456789");
    assert_eq!(node.call("GET /", &["Range: bytes=2-4"], "").expect("hit").text(), "234");
    assert_eq!(node.begin("GET /", &["If-None-Match: \"a\""], "").head().unwrap().subject(), "304");
}

#[test]
fn a_soap_search_is_keyed_by_meaning_tagged_and_echoed() {
    let origin = Origin::new(|request, _, wire| {
        let reply = if request.text().contains("bad") {
            "<RS><Errors/></RS>"
        } else {
            "<RS EchoToken='first'><Hotel Code='7'/></RS>"
        };
        wire.reply(200, &[], reply);
    });
    let cache = "{methods: POST, ttl: 60s, echo: {request: //@EchoToken, response: //@EchoToken},
      rules: {when: {present: //Errors}, ttl: 0s}, tags: {name: hotel, from: response, select: //Hotel/@Code}}";
    let node = Node::start(&origin, cache, "");
    let search = |body| node.call("POST /", &["Content-Type: text/xml"], body);
    search("<RQ xmlns='urn:a' EchoToken='first' n='1'><Password>p</Password></RQ>")
        .expect("stored");
    let respelled = "<a:RQ xmlns:a='urn:a' n='1' EchoToken='x&amp;y'> <a:Password><![CDATA[p]]></a:Password></a:RQ>";
    assert!(search(respelled).expect("hit").text().contains("EchoToken='x&amp;y'"));
    search("<RQ xmlns='urn:a' EchoToken='first' n='1'><Password>q</Password></RQ>")
        .expect("stored");
    search("<bad/>").expect("detail=rule");
    node.purge_completely(serde_json::json!({"tags": ["hotel:7"]}));
    search(respelled).expect("stored");
}

#[test]
fn json_spellings_share_an_entry_and_meanings_do_not() {
    let cache = "{methods: POST, ttl: 60s, tenant: {header: X-Shop}, key: {ignore_body: $.id, unordered: $.set, ignore_query: sig}}";
    let node = Node::start(&Origin::counting(&[]), cache, "");
    for (query, shop, body, call) in [
        ("a=1&b=2&sig=x", "a", r#"{"id":1,"set":[1,2],"n":9007199254740993}"#, "1"),
        ("b=2&a=%31", "a", r#"{ "n":9007199254740993, "\u0073et":[2,1], "id":2 }"#, "1"),
        ("a=1&b=2", "b", r#"{"set":[1,2],"n":9007199254740993}"#, "2"),
        ("a=1&b=2", "a", r#"{"set":[1,2],"n":9007199254740992}"#, "3"),
        ("a=1&b=2", "a", r#"{"set":[1,2,2],"n":9007199254740993}"#, "4"),
        ("a=1&b=2", "a", r#"{"set":[1,2],"n":"9007199254740993"}"#, "5"),
    ] {
        assert_eq!(
            node.call(&format!("POST /?{query}"), &[&format!("X-Shop: {shop}")], body).text(),
            call,
            "{body}"
        );
    }
    node.call("POST /", &[], "{}").expect("detail=no-tenant");
    node.call("POST /", &["X-Shop: a", "Connection: X-Shop"], "{}").expect("detail=no-tenant");
    node.call("POST /", &["X-Shop: a"], r#"{"query":"mutation { book }"}"#)
        .expect("detail=mutation");
}

#[test]
fn a_hit_keeps_a_coding_that_the_gateway_cannot_read() {
    let origin = Origin::new(|_, _, wire| wire.reply(200, &["Content-Encoding: br"], offers(5000)));
    let node = Node::start(&origin, MINUTE, "");
    node.get("/");
    let hit = node.call("GET /", &["Accept-Encoding: br, zstd"], "").expect("hit");
    assert_eq!(hit.header("content-encoding"), "br");
    assert_eq!(hit.body, offers(5000));
}

#[test]
fn rules_look_at_emptiness_values_and_size() {
    let origin = Origin::new(|request, _, wire| wire.reply(200, &[], &request.body));
    let rules = "[{when: {empty: $.hotels}, ttl: 0s}, {when: {equals: {select: $.state, value: partial}}, ttl: 0s}, {when: {min_size: 100}, ttl: 0s}]";
    let node = Node::start(&origin, &format!("{{ttl: 1h, methods: POST, rules: {rules}}}"), "");
    for body in [
        "{}",
        r#"{"hotels": []}"#,
        r#"{"hotels": [1], "state": "partial"}"#,
        &format!(r#"{{"hotels": {:?}}}"#, [1; 50]),
    ] {
        node.call("POST /", &[], body).expect("detail=rule");
    }
    node.call("POST /", &[], r#"{"hotels": [1], "state": "done"}"#).expect("stored");
}

#[test]
fn a_compressed_json_search_shares_its_entry_and_gets_its_own_token() {
    let origin = Origin::new(|request, _, wire| wire.reply(200, &[], &request.body));
    let node =
        Node::start(&origin, "{ttl: 1h, methods: POST, echo: {request: $.id, response: $.id}}", "");
    node.call("POST /", &[], r#"{"id": "first", "city": "PMI"}"#).expect("stored");
    let second = zstd::encode_all(&br#"{"city": "PMI", "id": "a \"second\""}"#[..], 1).unwrap();
    let reply = node.call("POST /", &["Content-Encoding: zstd"], second).expect("hit");
    assert_eq!(reply.json(), serde_json::json!({"id": "a \"second\"", "city": "PMI"}));
}

#[test]
fn a_revalidated_reply_carries_its_own_callers_token() {
    let origin = Origin::new(|request, _, wire| match request.header("if-none-match") {
        "" => {
            let headers =
                ["Content-Type: application/json", "Cache-Control: no-cache", "ETag: \"v\""];
            wire.reply(200, &headers, &request.body);
        }
        _ => wire.reply(304, &[], ""),
    });
    let node = Node::start(&origin, "{ttl: 1h, echo: {request: $.id, response: $.id}}", "");
    for (body, said) in [(r#"{"id":"a"}"#, "fwd-status=200"), (r#"{"id":"b"}"#, "fwd-status=304")] {
        assert_eq!(
            node.call("GET /", &["Content-Type: application/json"], body).expect(said).text(),
            body
        );
    }
}
