//! The headers that are changed on the way to a supplier and back.

use crate::harness::*;

#[test]
fn locations_that_point_into_the_upstream_are_mapped_back() {
    let origin = Origin::obliging();
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{}/v1'}}}}
routes:
  - {{match: {{path: /hotels/*}}, upstream: up, rewrite: {{from: /hotels/, to: /api/}}, cache: {{ttl: {{303: 1h}}}}}}
  - {{upstream: up}}",
        origin.url
    ));
    let (own, secure) = (&origin.url, origin.url.replace("http", "https"));
    for (number, (path, sent, expected)) in [
        ("/a", "/v1/results/7?a=/v1#b", "/results/7?a=/v1#b"),
        ("/a", &format!("{own}/v1/results/7"), "/results/7"),
        ("/a", &format!("{}/v1", &own[5..]), "/"),
        ("/a", "/v1//other.example/a", "/.//other.example/a"),
        ("/a", "/v10/results", "/v10/results"),
        ("/a", "http://other.example/v1/a", "http://other.example/v1/a"),
        ("/a", &format!("{secure}/v1/a"), &format!("{secure}/v1/a")),
        ("/a", &format!("{own}/login"), &format!("{own}/login")),
        ("/a", "mailto:a@b.example", "mailto:a@b.example"),
        ("/hotels/a", "/v1/api/results/7", "/hotels/results/7"),
        ("/hotels/a", "/v1/status", "/status"),
        ("/hotels/a", "results/7", "results/7"),
        ("/hotels/a", "../api/7", "/hotels/7"),
    ]
    .into_iter()
    .enumerate()
    {
        let asked = ["Location", "Content-Location"].map(|name| format!("X-Reply: {name}: {sent}"));
        for _miss_and_hit in 0..2 {
            let reply = node.call(
                &format!("GET {path}?{number}"),
                &["X-Status: 303", &asked[0], &asked[1]],
                "",
            );
            assert_eq!([reply.header("location"), reply.header("content-location")], [expected; 2]);
        }
    }
}

#[test]
fn headers_are_changed_alike_on_hits_misses_and_plain_routes() {
    let origin =
        Origin::counting(&["X-Powered-By: a", "X-Served-By: b", "X-Debug-1: c", "X-Kept: d"]);
    let edits =
        "response_headers: {set: {X-Served-By: minibar}, remove: [X-Powered-By, X-Debug-*]}";
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{}', remove_headers: [X-Forwarded-*, Via, Cookie, X-Office], headers: {{X-Office: PMI}}}}}}
routes:
  - {{match: {{path: /cached}}, upstream: up, {edits}, cache: {{ttl: 1h}}}}
  - {{upstream: up, {edits}}}",
        origin.url
    ));
    for (path, cookie, outcome) in
        [("/cached", "a", "stored"), ("/cached", "b", "hit"), ("/plain", "c", "fwd=bypass")]
    {
        let headers = [&format!("Cookie: {cookie}"), "X-Office: mine"];
        let reply = node.call(&format!("GET {path}"), &headers, "").expect(outcome);
        let own = reply.headers.iter().filter(|(name, _)| name.starts_with("X-"));
        let mut own: Vec<_> = own.map(|(name, value)| format!("{name}: {value}")).collect();
        own.sort();
        assert_eq!(own, ["X-Kept: d", "X-Served-By: minibar"]);
        let seen = origin.last();
        for name in ["via", "cookie", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto"] {
            assert_eq!(seen.header(name), "", "{name}");
        }
        assert_eq!(seen.header("x-office"), "PMI");
    }
    node.edit_config("X-Served-By: minibar", "X-Served-By: another");
    node.admin("POST /v1/reload", &[], "");
    assert_eq!(node.get("/cached").expect("hit").header("x-served-by"), "another");
}

#[test]
fn a_location_that_is_built_on_x_forwarded_host_is_mapped_back() {
    let origin = Origin::new(|request, _, wire| {
        let host = request.header("x-forwarded-host");
        wire.reply(303, &[&format!("Location: http://{host}/v1/results/7")], "");
    });
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{}/v1'}}}}\nroutes: {{upstream: up, cache: {{ttl: {{303: 1h}}}}}}",
        origin.url
    ));
    for request in ["GET /a", "GET /a", "POST /b"] {
        let reply = node.call(request, &["Host: gateway.example"], "");
        assert_eq!(reply.header("location"), "http://gateway.example/results/7");
    }
}

#[test]
fn assembled_replies_are_changed_too_but_one_that_lacks_ids_still_says_so() {
    let origin = Origin::new(|request, _, wire| match request.subject() {
        "/?id=1&id=2" => wire.reply(200, &["X-Powered-By: a"], r#"[{"id": 1}, {"id": 2}]"#),
        _ => wire.reply(503, &[], ""),
    });
    let node = Node::with(&format!(
        "upstreams: {{up: {{url: '{}'}}}}
routes:
  upstream: up
  response_headers: {{set: {{Cache-Control: max-age=60}}, remove: [X-Powered-By, Minibar-*]}}
  cache: {{ttl: 1h, split: {{ids: {{query: id}}, items: '$[*]', id: $.id, on_error: partial}}}}",
        origin.url
    ));
    for (search, expected) in [
        ("/?id=1&id=2", ["", "max-age=60", ""]),
        ("/?id=2", ["", "max-age=60", ""]),
        ("/?id=2&id=3", ["", "no-store", "1"]),
    ] {
        let (reply, names) =
            (node.get(search), ["x-powered-by", "cache-control", "minibar-missing"]);
        assert_eq!(names.map(|name| reply.header(name)), expected, "{search}");
    }
}
