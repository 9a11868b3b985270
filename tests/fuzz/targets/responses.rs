//! Suppliers' HTTP/1.1 replies, split at any point, against hyper.
#![no_main]
#![allow(dead_code, reason = "the gateway's framing serves both directions")]

#[path = "../../../gateway/src/framing/differential.rs"]
mod differential;
#[path = "../../../gateway/src/framing/mod.rs"]
mod framing;

use http::Method;

/// Sound beginnings, so that most runs get past the first line.
const STARTS: [&[u8]; 4] = [
    b"",
    b"HTTP/1.1 ",
    b"HTTP/1.1 200 OK\r\n",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [start, seed, rest @ ..] = data {
        let bytes = [STARTS[usize::from(*start) % STARTS.len()], rest].concat();
        let method = if *start < 224 { Method::GET } else { Method::HEAD };
        differential::compare_response(&bytes, &method, (*seed).into());
        framing::response::peek_status(&bytes);
    }
});
