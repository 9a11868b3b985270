//! Generated messages, sound and damaged, read by the gateway and by hyper.

use bytes::Bytes;
use fastrand::Rng;
use http::Method;

use super::differential::{compare_requests, compare_response};

const CASES: u64 = 4000;

/// Pieces that change how a message is framed, or look as if they might.
const SPLINTERS: &[&str] = &[
    "\r",
    "\n",
    "\r\n",
    "\r\n\r\n",
    "\r\n ",
    " ",
    "\t",
    "\0",
    "\x0b",
    "\u{fc}",
    ":",
    ";",
    ",",
    "\"",
    "0",
    "1",
    "f",
    "-",
    "+",
    "0x",
    "0\r\n\r\n",
    "ffffffffffffffff",
    "chunked",
    ", identity",
    "Content-Length: 3\r\n",
    "Content-Length: 0\r\n",
    "Transfer-Encoding: chunked\r\n",
    "Transfer-Encoding: identity\r\n",
    "Connection: close\r\n",
    "HTTP/1.0",
    "HTTP/1.1 100 Continue\r\n\r\n",
];

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

/// A sound message that starts with `start`, and its body.
fn message(rng: &mut Rng, start: &str) -> (String, String) {
    let body: String = (0..rng.usize(..6)).map(|_| pick(rng, SPLINTERS)).collect();
    let mut wire = format!("{start}\r\n");
    for _ in 0..rng.usize(..3) {
        wire += pick(rng, &["Accept: */*\r\n", "x-a:1\r\n", "X-A: \t2 \r\n", "Empty:\r\n"]);
    }
    if rng.bool() {
        let name = pick(rng, &["Content-Length: ", "content-length:00"]);
        return (format!("{wire}{name}{}\r\n\r\n{body}", body.len()), body);
    }
    wire +=
        pick(rng, &["Transfer-Encoding: chunked\r\n\r\n", "TRANSFER-ENCODING:Chunked \r\n\r\n"]);
    let mut rest = &*body;
    while !rest.is_empty() {
        let (chunk, after) = rest.split_at(rest.ceil_char_boundary(rng.usize(1..=rest.len())));
        let extension = pick(rng, &["", "", " ", ";a=1", " ;a=\"b;c\""]);
        wire += &format!("{:x}{extension}\r\n{chunk}\r\n", chunk.len());
        rest = after;
    }
    wire += pick(rng, &["0\r\n\r\n", "000;last\r\n\r\n", "0\r\nChecksum: 1\r\nB:\r\n\r\n"]);
    (wire, body)
}

fn requests(rng: &mut Rng) -> (String, Vec<String>) {
    let one = |_| {
        let line = pick(rng, &["POST /a?b=1", "GET /", "PUT http://h/a", "\r\nQUERY /%41"]);
        message(rng, &format!("{line} HTTP/1.1\r\nHost: h"))
    };
    (0..3).map(one).unzip()
}

fn damaged(rng: &mut Rng, sound: &str) -> Vec<u8> {
    let mut bytes = sound.as_bytes().to_vec();
    for _ in 0..rng.usize(1..4) {
        // Most of what matters is next to a line break.
        let anywhere = rng.usize(..=bytes.len());
        let line_break = memchr::memchr(b'\n', &bytes[anywhere..]).filter(|_| rng.bool());
        let at =
            line_break.map_or(anywhere, |at| (anywhere + at + 1).saturating_sub(rng.usize(..3)));
        let removed = at..bytes.len().min(at + [0, 0, 1, 2][rng.usize(..4)]);
        let inserted = if rng.u8(..4) == 0 { "" } else { pick(rng, SPLINTERS) };
        bytes.splice(removed, inserted.bytes());
    }
    bytes
}

#[test]
fn sound_requests_are_read_as_hyper_reads_them() {
    for seed in 0..CASES / 4 {
        let (wire, bodies) = requests(&mut Rng::with_seed(seed));
        let read = compare_requests(wire.as_bytes(), seed).into_iter().flat_map(|one| one.body);
        assert_eq!(read.collect::<Vec<_>>(), bodies, "{wire:?}");
    }
}

#[test]
fn damaged_requests_are_read_as_hyper_reads_them_or_refused() {
    let survives = |&seed: &u64| {
        let rng = &mut Rng::with_seed(seed);
        let (wire, bodies) = requests(rng);
        compare_requests(&damaged(rng, &wire), seed).len() == bodies.len()
    };
    let survivors = (0..CASES).filter(survives).count() as u64;
    assert!((CASES / 50..CASES / 2).contains(&survivors), "{survivors} were compared to the end");
}

#[test]
fn sound_replies_are_read_as_hyper_reads_them() {
    for seed in 0..CASES / 4 {
        let rng = &mut Rng::with_seed(seed);
        let interim = pick(rng, &["", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"]);
        let status = pick(rng, &["200 OK", "404 ", "500 Oops\r\nFolded: a\r\n b\r\nSpaced : 1"]);
        let (wire, body) = message(rng, &format!("{interim}HTTP/1.1 {status}"));
        for (method, body) in [(Method::GET, Bytes::from(body)), (Method::HEAD, Bytes::new())] {
            let read = compare_response(wire.as_bytes(), &method, seed);
            assert_eq!(read.and_then(|reply| reply.body), Some(body), "{wire:?}");
        }
    }
}

#[test]
fn damaged_replies_are_read_as_hyper_reads_them_or_refused() {
    let survives = |&seed: &u64| {
        let rng = &mut Rng::with_seed(seed);
        let status = pick(rng, &["200 OK", "200 OK", "200 OK", "204 None", "304 Same"]);
        let (wire, _) = message(rng, &format!("HTTP/1.1 {status}"));
        compare_response(&damaged(rng, &wire), &Method::GET, seed).is_some()
    };
    let survivors = (0..CASES).filter(survives).count() as u64;
    assert!((CASES / 10..CASES * 3 / 4).contains(&survivors), "{survivors} were compared");
}
