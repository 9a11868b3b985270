//! How fast a reply is read for a rule and its tags, beside two parsers that do less or more.

use std::hint::black_box;
use std::time::Instant;

use cache_core::inspect::Inspector;
use http::{HeaderMap, StatusCode};
use serde_json::Value;

use crate::harness::corpus::offer;
use crate::linear::items;
use crate::load::{rounds, spread};

const SIZE: usize = 200_000;

/// Megabytes a second.
fn speed(name: &str, body: &str, parse: impl Fn(&str)) {
    let round = |_| {
        let began = Instant::now();
        (0..100).for_each(|_| parse(black_box(body)));
        (100 * body.len()) as f64 / began.elapsed().as_micros() as f64
    };
    let [low, median, high] = spread((0..rounds()).map(round).collect());
    println!("  {name:<40}{median:>6.0} MB/s ({low:.0} to {high:.0})");
}

fn ours(body: &str, error: &str, code: &str) {
    let yaml = format!(
        "{{ttl: 1h, max_tags: 5000, rules: [{{when: {{present: '{error}'}}, ttl: 0s}}],
          tags: [{{name: hotel, from: response, select: '{code}'}}]}}"
    );
    let config = format!(
        "upstreams: {{up: {{url: 'http://a.example'}}}}\nroutes: {{upstream: up, cache: {yaml}}}"
    );
    let config = minibar_config::Config::parse(&config).unwrap().config;
    let inspector = Inspector::new(config.routes[0].cache.as_ref().unwrap());
    speed("Minibar: the tree, a rule and the tags", body, |body| {
        let found = inspector.inspect(StatusCode::OK, &HeaderMap::new(), body.as_bytes());
        assert!(found.unwrap().tags.len() > 100);
    });
}

/// The same data as OTA would write it: plain members as attributes, and lists as repeated elements.
fn element(name: &str, value: &Value) -> String {
    let text = |value: &Value| value.as_str().map_or(value.to_string(), String::from);
    match value {
        Value::Array(items) => items.iter().map(|item| element(name, item)).collect(),
        Value::Object(members) => {
            let (nested, plain): (Vec<_>, Vec<_>) =
                members.iter().partition(|(_, it)| it.is_object() || it.is_array());
            let attributes: String =
                plain.iter().map(|(name, it)| format!(" {name}=\"{}\"", text(it))).collect();
            let children: String = nested.iter().map(|(name, it)| element(name, it)).collect();
            format!("<{name}{attributes}>{children}</{name}>")
        }
        plain => format!("<{name}>{}</{name}>", text(plain)),
    }
}

pub fn run() {
    let json = format!(r#"{{"offers":[{}]}}"#, items(SIZE, ",", |n| offer(n as u64).to_string()));
    println!("JSON, 200 KB");
    ours(&json, "$.error", "$.offers[*].hotel.code");
    speed("serde_json: a tree", &json, |json| {
        black_box(serde_json::from_str::<Value>(json).unwrap());
    });
    speed("serde_json: only checking it", &json, |json| {
        serde_json::from_str::<serde::de::IgnoredAny>(json).unwrap();
    });

    let xml =
        format!("<offers>{}</offers>", items(SIZE, "", |n| element("offer", &offer(n as u64))));
    println!("XML, 200 KB");
    ours(&xml, "//Error", "//hotel/@code");
    speed("quick-xml: events and their attributes", &xml, |xml| {
        let mut reader = quick_xml::Reader::from_str(xml);
        loop {
            match reader.read_event().unwrap() {
                quick_xml::events::Event::Start(tag) => _ = black_box(tag.attributes().count()),
                quick_xml::events::Event::Eof => break,
                _ => {}
            }
        }
    });
}
