//! A caller gets its own token, or its own call.

use super::*;

const ECHO: &str = "echo: [{request: //@Token, response: //@Token}]";

fn search(token: &str) -> String {
    format!("<RQ Token='{token}'/>")
}

fn token_of(request: &Message) -> String {
    request.text().split('\'').nth(1).unwrap().to_owned()
}

/// Replies with `header` and `body`, in which `TOKEN` stands for the caller's.
fn echoing(header: &'static str, body: &'static str, encode: fn(&str) -> Vec<u8>) -> Origin {
    Origin::new(move |request, _, wire| {
        let fill = |text: &str| text.replace("TOKEN", &token_of(request));
        wire.reply(200, &[&fill(header)], encode(&fill(body)));
    })
}

fn utf_8(text: &str) -> Vec<u8> {
    text.into()
}

/// The reply to the second of two callers.
fn second_reply(origin: &Origin, [first, second]: [&str; 2]) -> Message {
    let node = caching(origin, ECHO);
    node.call("POST /", &[XML], search(first));
    node.call("POST /", &[XML], search(second))
}

#[test]
fn a_hit_has_its_callers_token_in_any_charset() {
    const REPLY: &str = "<RS City='Málaga' Token='TOKEN'/>";
    for (header, encode) in [
        (XML, utf_8 as fn(&str) -> Vec<u8>),
        ("Content-Type: text/xml; charset=ISO-8859-1", latin_1),
        ("Content-Type: text/xml; charset=utf-16", utf_16),
    ] {
        let reply = second_reply(&echoing(header, REPLY, encode), ["a", "b&amp;c"]).expect("hit");
        assert_eq!(reply.body, encode(&REPLY.replace("TOKEN", "b&amp;c")), "{header}");
    }
}

#[test]
fn a_hit_has_no_digest_or_strong_validator_of_the_first_callers_body() {
    const HEADERS: &str =
        "ETag: \"1\"\r\nContent-MD5: a\r\nDigest: md5=a\r\nContent-Digest: md5=:a:";
    let origin = echoing(HEADERS, "<RS Token='TOKEN'/>", utf_8);
    let reply = second_reply(&origin, ["a", "b"]).expect("hit");
    let names = ["etag", "content-md5", "digest", "content-digest"];
    assert_eq!(names.map(|name| reply.header(name)), ["W/\"1\"", "", "", ""]);
}

#[test]
fn a_multipart_hit_has_its_callers_token() {
    const REPLY: &str =
        "--p\r\nContent-Type: application/xop+xml\r\n\r\n<RS Token='TOKEN'/>\r\n--p--\r\n";
    let origin = echoing("Content-Type: multipart/related; boundary=p", REPLY, utf_8);
    assert_eq!(second_reply(&origin, ["a", "b"]).expect("hit").text(), REPLY.replace("TOKEN", "b"));
}

#[test]
fn a_hit_from_redis_has_its_callers_token() {
    let (redis, origin) = (Redis::start(), echoing(XML, "<RS Token='TOKEN'/>", utf_8));
    let [a, b] = [(); 2].map(|()| Node::start(&origin, &cache(ECHO), &redis.yaml()));
    a.call("POST /", &[XML], search("a"));
    redis.entries(1);
    assert_eq!(b.call("POST /", &[XML], search("b")).expect("detail=l2").text(), "<RS Token='b'/>");
}

#[test]
fn a_waiter_on_a_failure_gets_its_own_token() {
    for (failure, calls) in [("<RS Token='TOKEN'>inválido</RS>", 1), ("TOKEN: inválido", 2)] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request, _, wire| {
            held.wait();
            wire.reply(500, &[], latin_1(&failure.replace("TOKEN", &token_of(request))));
        });
        let node = caching(&origin, ECHO);
        let _leader = node.begin("POST /", &[XML], search("one"));
        eventually("the fetch begins", || origin.calls() == 1);
        let mut waiter = node.begin("POST /", &[XML], search("two"));
        node.await_metric("minibar_waiting_requests 1");
        gate.open();
        assert_eq!(waiter.read().unwrap().body, latin_1(&failure.replace("TOKEN", "two")));
        assert_eq!(origin.calls(), calls);
    }
}

#[track_caller]
fn assert_not_leaked(first: &str, replies: &[(&'static str, &'static str)]) {
    for (header, body) in replies {
        let reply = second_reply(&echoing(header, body, utf_8), [first, "the-second"]);
        let whole = format!("{:?} {}", reply.headers, reply.text());
        assert!(!whole.contains(first), "{whole}");
    }
}

#[test]
fn a_token_in_another_value_or_in_plain_text_is_not_shared() {
    let replies = [(XML, "<RS Token='TOKEN'><Link>/more/TOKEN</Link></RS>"), (XML, "Done: TOKEN")];
    assert_not_leaked("the-first", &replies);
}

#[test]
fn a_token_in_a_header_a_comment_or_a_name_is_not_shared() {
    let replies = [
        ("X-Correlation-Id: TOKEN", "<RS Token='TOKEN'/>"),
        (XML, "<!-- TOKEN --><RS Token='TOKEN'/>"),
        (JSON, r#"{"TOKEN":[]}"#),
    ];
    assert_not_leaked("the-first", &replies);
}

#[test]
fn a_short_token_is_not_shared_from_a_reply_that_the_selector_misses() {
    assert_not_leaked("tok-a", &[(JSON, r#"{"Token":"TOKEN"}"#)]);
}

#[test]
fn the_reply_to_an_empty_token_does_not_leave_others_without_theirs() {
    let origin = Origin::new(|request, _, wire| {
        wire.reply(200, &[], request.text().replace(" Token=''", ""));
    });
    assert_eq!(second_reply(&origin, ["", "b"]).text(), search("b"));
}

#[test]
fn a_header_is_echoed_in_a_hit_and_after_a_304() {
    let origin = Origin::new(|request, _, wire| match request.header("x-request-id") {
        _ if !request.header("if-none-match").is_empty() => wire.reply(304, &[], ""),
        id => {
            let headers = ["ETag: \"a\"", &format!("X-Request-Id: {id}")];
            wire.reply(200, &headers, format!(r#"{{"id":"{id}"}}"#));
        }
    });
    let node = caching(&origin, "echo: [{header: X-Request-Id, response: $.id}]");
    for (id, more, outcome) in [
        ("a", "Accept: */*", "stored"),
        ("b", "Accept: */*", "hit"),
        ("c", "Cache-Control: no-cache", "fwd-status=304"),
        ("d", "Accept: */*", "hit"),
    ] {
        let reply = node.call("GET /", &[&format!("X-Request-Id: {id}"), more], "").expect(outcome);
        assert_eq!((reply.header("x-request-id"), &reply.json()["id"]), (id, &id.into()));
    }
}

#[test]
fn an_echoed_hit_is_compressed_for_a_client_that_accepts_it() {
    let reply = |token| format!("<RS Token='{token}'>{}</RS>", "<Rate Net='90'/>".repeat(2000));
    let node = caching(&answering(200, &[XML], reply("a")), ECHO);
    node.call("POST /", &[XML], search("a"));
    let hit = node.call("POST /", &[XML, "Accept-Encoding: gzip"], search("b")).expect("hit");
    assert_eq!(hit.header("content-encoding"), "gzip");
    let plain = std::io::read_to_string(flate2::read::GzDecoder::new(&hit.body[..])).unwrap();
    assert!(plain == reply("b") && hit.body.len() < plain.len() / 10);
}

#[test]
fn a_token_that_the_route_cannot_read_is_left_alone() {
    let node = caching(&answering(200, &[XML], "<RS Token='a'/>"), ECHO);
    let post = || node.call("POST /", &[FORM], "xml=%3CRQ+Token%3D'a'%2F%3E").text();
    assert_eq!([post(), post()], ["<RS Token='a'/>"; 2]);
}
