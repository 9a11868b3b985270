//! Seeded properties of keys: respelling keeps one, and any change of meaning alters it.

use std::collections::{BTreeMap, HashMap};

use cache_core::key::{Key, KeyRules};
use cache_core::request::Request;
use fastrand::Rng;
use minibar_config::Config;

/// Small enough that meanings one step apart meet often.
#[derive(Clone, Debug, PartialEq)]
struct Meaning {
    fields: BTreeMap<&'static str, &'static str>,
    parts: Vec<Meaning>,
}

fn meaning(random: &mut Rng, depth: u8) -> Meaning {
    let values = ["", "1", "1.0", " 1", "é", "a&b=<\"c"];
    let fields = (0..random.u8(..3))
        .map(|_| (["a", "b", "ab"][random.usize(..3)], values[random.usize(..6)]))
        .collect();
    Meaning {
        fields,
        parts: (0..random.u8(..=depth)).map(|_| meaning(random, depth - 1)).collect(),
    }
}

fn escaped(random: &mut Rng, text: &str, escape: fn(char) -> String) -> String {
    text.chars()
        .map(|c| if c.is_ascii_alphanumeric() && random.bool() { c.into() } else { escape(c) })
        .collect()
}

fn shuffled(
    random: &mut Rng,
    meaning: &Meaning,
    spell: impl Fn(&mut Rng, &str, &str) -> String,
) -> Vec<String> {
    let mut fields: Vec<_> =
        meaning.fields.iter().map(|(name, value)| spell(random, name, value)).collect();
    random.shuffle(&mut fields);
    fields
}

fn json(random: &mut Rng, meaning: &Meaning) -> String {
    let text =
        |random: &mut Rng, text: &str| escaped(random, text, |c| format!("\\u{:04x}", c as u32));
    let mut members = shuffled(random, meaning, |random, name, value| {
        format!("\"{}\":\"{}\"", text(random, name), text(random, value))
    });
    let parts: Vec<_> = meaning.parts.iter().map(|part| json(random, part)).collect();
    members.insert(random.usize(..=members.len()), format!("\"parts\": [{}]", parts.join(",")));
    format!("{{{}}}", members.join([",", " ,\n"][random.usize(..2)]))
}

fn xml(random: &mut Rng, meaning: &Meaning) -> String {
    let attributes = shuffled(random, meaning, |random, name, value| {
        format!(" {name}='{}'", escaped(random, value, |c| format!("&#{};", c as u32)))
    });
    let (name, binding) = [("e", "xmlns"), ("p:e", "xmlns:p")][random.usize(..2)];
    let parts: String = meaning
        .parts
        .iter()
        .map(|part| xml(random, part) + ["", "\n ", "<!-- -->"][random.usize(..3)])
        .collect();
    format!("<{name} {binding}='urn:a'{}>{parts}</{name}>", attributes.concat())
}

fn form(random: &mut Rng, meaning: &Meaning) -> String {
    let text = |random: &mut Rng, text: &str| {
        escaped(random, text, |c| c.to_string().bytes().map(|b| format!("%{b:02x}")).collect())
    };
    shuffled(random, meaning, |random, name, value| {
        format!("{}={}", text(random, name), text(random, value))
    })
    .join("&")
}

fn key(content_type: &str, body: impl Into<bytes::Bytes>) -> Key {
    static RULES: std::sync::LazyLock<KeyRules> = std::sync::LazyLock::new(|| {
        let yaml =
            "{upstreams: {a: {url: 'http://a.example'}}, routes: {upstream: a, cache: {ttl: 1s}}}";
        let Config { routes, upstreams, .. } = Config::parse(yaml).unwrap().config;
        KeyRules::new(&routes[0], routes[0].cache.as_ref().unwrap(), &upstreams["a"])
    });
    let mut request = Request::new(http::Method::POST, "/").unwrap();
    request.headers.insert("content-type", content_type.parse().unwrap());
    request.body = body.into();
    RULES.identify(request.as_ref()).unwrap().key
}

#[test]
fn keys_are_equal_exactly_when_meanings_are() {
    type Spell = fn(&mut Rng, &Meaning) -> String;
    let formats: [(_, Spell, _); 3] = [
        ("application/json", json, 2),
        ("text/xml", xml, 2),
        ("application/x-www-form-urlencoded", form, 0),
    ];
    for (content_type, spell, depth) in formats {
        let (mut random, mut seen) = (Rng::with_seed(1), HashMap::new());
        for _ in 0..1500 {
            let meaning = meaning(&mut random, depth);
            let [one, other] = [(); 2].map(|()| spell(&mut random, &meaning));
            let shared = key(content_type, one.clone());
            assert_eq!(shared, key(content_type, other.clone()), "{one} and {other}");
            assert_eq!(*seen.entry(shared).or_insert(meaning.clone()), meaning);
        }
    }
}

#[test]
fn encodings_do_not_count_and_doubt_does() {
    let xml = |body: &'static [u8]| key("text/xml", body);
    assert_eq!(
        xml("\u{feff}<a>é</a>".as_bytes()),
        xml(b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>")
    );
    for (one, other) in [
        (r#"{"a":1,"a":2}"#, r#"{"a":2}"#),
        (r#"{"a":1,"a":2}"#, r#"{"a":2,"a":1}"#),
        ("<a> </a>", "<a/>"),
        ("<a xmlns:p='1' t='p:x'/>", "<a xmlns:p='2' t='p:x'/>"),
        ("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>", "<a>x</a>"),
    ] {
        assert_ne!(xml(one.as_bytes()), xml(other.as_bytes()), "{one}");
    }
    for opening in ["[", "<a>"] {
        assert_ne!(
            key("text/xml", opening.repeat(100_000)),
            key("text/xml", opening.repeat(100_001))
        );
    }
}
