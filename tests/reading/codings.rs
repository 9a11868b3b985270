//! Suppliers that answer in deflate or br, although they were asked for gzip.

use std::io::Write;

use super::*;

const TEXT: &str = r#"{"code":7}"#;

fn deflate() -> Vec<u8> {
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), <_>::default());
    encoder.write_all(TEXT.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// One uncompressed meta-block, and an empty last one (RFC 7932 §9.2).
fn brotli() -> Vec<u8> {
    let head = (TEXT.len() as u32 - 1) << 4 | 1 << 20;
    [&head.to_le_bytes()[..3], TEXT.as_bytes(), &[3]].concat()
}

fn origins() -> [Origin; 3] {
    [
        answering(200, &["Content-Encoding: deflate"], deflate()),
        answering(200, &["Content-Encoding: br"], brotli()),
        answering(200, &["Content-Encoding: deflate, gzip"], gzip(deflate())),
    ]
}

#[test]
fn a_client_never_gets_a_coding_that_it_did_not_accept() {
    for origin in origins() {
        let node = caching(&origin, "");
        node.call("GET /stored", &["Accept-Encoding: gzip, deflate, br"], "");
        for reply in [node.get("/stored").expect("hit"), node.get("/fetched")] {
            assert_eq!((reply.header("content-encoding"), &*reply.text()), ("", TEXT));
        }
    }
}

#[test]
fn a_reply_that_is_not_stored_is_decoded_too() {
    let origin = answering(200, &["Content-Encoding: br", "Cache-Control: no-store"], brotli());
    assert_eq!(caching(&origin, "").get("/").expect("detail=no-store").text(), TEXT);
}

#[test]
fn rules_read_a_reply_in_any_coding() {
    for origin in origins() {
        let node = caching(&origin, "rules: [{when: {present: $.code}, ttl: 0s}]");
        node.get("/").expect("detail=rule");
    }
}
