//! A selector on the first line, and a document after it.
#![no_main]

use cache_core::document::{Document, Format};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Some((selector, body)) = text.split_once('\n') else { return };
    let Ok(selector) = selector.parse() else { return };
    for document in [Format::Json, Format::Xml].map(|format| Document::parse(format, body)) {
        _ = document.and_then(|document| document.texts(&selector));
    }
});
