//! CPU time and memory to read a body, at one size and at ten times that size.
//!
//! Each figure comes from a new node, since a process's peak memory never falls.

use crate::harness::*;
use crate::machine::Usage;

/// The smaller size, unless `KILOBYTES` gives another.
const KILOBYTES: usize = 3000;
const ROUNDS: usize = 5;
const STORED_BYTES: &str = "minibar_body_plain_bytes_total{route=\"main\"}";
const MEBIBYTE: f64 = (1 << 20) as f64;

/// Makes a body of about the given size.
type Shape = fn(usize) -> String;

/// Each is read as a request, and as a reply.
const SHAPES: [(&str, Shape); 7] = [
    ("XML offers", xml_offers),
    ("JSON offers", json_offers),
    ("A long namespace", long_namespace),
    ("Many attributes", many_attributes),
    ("A wide object", wide_object),
    ("Deep XML", deep_xml),
    ("Deep JSON", deep_json),
];

const SELECTORS: [(&str, Shape); 16] = [
    ("/r/hotel/rate", xml_offers),
    ("/*/*/@code", xml_offers),
    ("//hotel[@code='7']", xml_offers),
    ("//hotel[name='Hotel 7']", xml_offers),
    ("//a//a//a", deep_xml),
    ("$[*].rate.net", json_offers),
    ("$[-1]", json_offers),
    ("$[::2]", json_offers),
    ("$[*]['code', 'name']", json_offers),
    ("$..net", json_offers),
    ("$..a..a", deep_json),
    ("$[?@.rate.net > 100]", json_offers),
    ("$[?search(@.name, '7')]", json_offers),
    ("$[?count(@.*) > length(@.name)]", json_offers),
    ("$[?@.code > 7]", wide_object),
    ("$[?@.code == $.h7.code]", wide_object),
];

/// As many numbered items as fill `size`.
pub fn items(size: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    let mut all = item(0);
    for number in 1.. {
        if all.len() >= size {
            break;
        }
        all.extend([separator, &item(number)]);
    }
    all
}

fn xml_offers(size: usize) -> String {
    let hotel = |code| {
        format!(
            "<hotel code='{code}'><name>Hotel {code}</name>\
            <rate net='120.50' currency='EUR'>Double with a view of the harbour</rate></hotel>"
        )
    };
    format!("<r>{}</r>", items(size, "", hotel))
}

fn json_offers(size: usize) -> String {
    let rate = r#"{"net":120.50,"currency":"EUR","room":"Double with a view of the harbour"}"#;
    let hotel = |code| format!(r#"{{"code":{code},"name":"Hotel {code}","rate":{rate}}}"#);
    format!("[{}]", items(size, ",", hotel))
}

/// The namespace and the number of its elements both grow.
fn long_namespace(size: usize) -> String {
    format!("<r xmlns='{}'>{}</r>", "n".repeat(size / 2), "<a/>".repeat(size / 8))
}

/// Each element has nearly as many as a key allows.
fn many_attributes(size: usize) -> String {
    let attributes: String = (0..250).map(|number| format!(" a{number}='1'")).collect();
    format!("<r>{}</r>", items(size, "", |_| format!("<a{attributes}/>")))
}

fn wide_object(size: usize) -> String {
    format!("{{{}}}", items(size, ",", |code| format!(r#""h{code}":{{"code":{code}}}"#)))
}

/// Each branch is nearly as deep as a document may be.
fn deep_xml(size: usize) -> String {
    format!("<r>{}</r>", items(size, "", |_| "<a>".repeat(120) + &"</a>".repeat(120)))
}

fn deep_json(size: usize) -> String {
    format!("[{}]", items(size, ",", |_| r#"{"a":"#.repeat(120) + "1" + &"}".repeat(120)))
}

struct Cost {
    milliseconds: f64,
    /// How far the first exchange raised the node's peak memory.
    mebibytes: f64,
}

/// The cheapest of some misses, each until its entry is stored. A rule for `selector` is tried on
/// the reply.
fn measure(request: &str, reply: &str, selector: &str) -> Cost {
    let (reply_size, reply) = (reply.len(), reply.to_owned());
    let origin = Origin::new(move |_, _, wire| wire.reply(200, &[], &reply));
    let rule = format!("{{when: {{present: \"{selector}\"}}, ttl: 1h}}");
    let cache = format!("{{methods: POST, ttl: 1h, key: {{max_body_size: 64MiB}}, rules: {rule}}}");
    let node = Node::start(&origin, &cache, "limits: {buffers: 1GiB}");
    let miss = |round: usize, body: &str| {
        let before = cpu_milliseconds(&node);
        // White space makes the bytes new, so that the request is parsed again.
        node.call(&format!("POST /{round}"), &[], body.to_owned() + &" ".repeat(round));
        eventually("the reply is stored", || {
            node.try_metric(STORED_BYTES).unwrap_or(0.0) > (round * reply_size) as f64
        });
        cpu_milliseconds(&node) - before
    };
    let idle = Usage::of(&node.process).resident;
    let first = miss(0, request);
    let mebibytes = Usage::of(&node.process).peak - idle;
    let rounds = setting("ROUNDS", ROUNDS);
    let milliseconds = (1..rounds).map(|round| miss(round, request)).fold(first, f64::min);
    Cost { milliseconds, mebibytes }
}

/// Over all its threads. The ticks that [`Usage`] counts are too coarse for one request.
fn cpu_milliseconds(node: &Node) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", node.process.0.id())).unwrap();
    let nanoseconds = threads.flatten().filter_map(|thread| {
        let line = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        line.split(' ').next()?.parse::<f64>().ok()
    });
    nanoseconds.sum::<f64>() / 1e6
}

fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).ok().and_then(|value| value.parse().ok()).unwrap_or(default)
}

fn row(work: &str, shape: Shape, measure: impl Fn(&str) -> Cost) {
    let size = setting("KILOBYTES", KILOBYTES) * 1000;
    let [small, large] = [size, size * 10].map(|size| measure(&shape(size)));
    println!(
        "| {work} | {:.1} | {:.1} | {:.1}× | {:.0} | {:.0} | {:.1}× |",
        small.milliseconds,
        large.milliseconds,
        large.milliseconds / small.milliseconds,
        small.mebibytes,
        large.mebibytes,
        large.mebibytes * MEBIBYTE / (size * 10) as f64,
    );
}

pub fn run() {
    println!(
        "1× is {} KB. Memory is the rise of the node's peak, with the bodies themselves in it.\n",
        setting("KILOBYTES", KILOBYTES)
    );
    println!(
        "| Work | 1×, CPU ms | 10×, CPU ms | Growth | 1×, MiB | 10×, MiB | Memory over body, at 10× |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (name, shape) in SHAPES {
        row(&format!("{name}, as a request"), shape, |body| measure(body, "{}", "$.error"));
        row(&format!("{name}, as a reply"), shape, |body| measure("{}", body, "$.error"));
    }
    for (selector, shape) in SELECTORS {
        row(&format!("`{selector}`"), shape, |body| measure("{}", body, selector));
    }
}
