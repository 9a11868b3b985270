//! Clients' HTTP/1.1 requests, split at any point, against hyper.
#![no_main]
#![allow(dead_code, reason = "the gateway's framing serves both directions")]

#[path = "../../../gateway/src/framing/differential.rs"]
mod differential;
#[path = "../../../gateway/src/framing/mod.rs"]
mod framing;

/// Sound beginnings, so that most runs get past the first line.
const STARTS: [&[u8]; 4] = [
    b"",
    b"GET /",
    b"POST / HTTP/1.1\r\nHost: h\r\n",
    b"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [start, seed, rest @ ..] = data {
        let bytes = [STARTS[usize::from(*start) % STARTS.len()], rest].concat();
        differential::compare_requests(&bytes, (*seed).into());
    }
});
