//! Searches that are cached hotel by hotel: what they save, and what assembling them costs.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::corpus::offer;
use crate::harness::*;
use crate::load::{Load, Vary, compare};
use crate::machine::{LOAD_CORE, SERVER_CORE, Usage, pin, pin_this_thread};
use crate::servers::{Daemon, target};
use crate::trace::Zipf;

const JSON: &str = "Content-Type: application/json";
const SPLIT: &str =
    "split: {ids: {body: $.hotels}, items: '$.hotels[*]', id: $.code, count: [$.total]}";

const SEARCHES: usize = 1500;
const CLIENTS: usize = 10;
const STAYS: usize = 40;
const HOTELS_IN_A_CITY: usize = 200;

/// About 2 KB for each hotel.
fn reply(hotels: &[u64]) -> String {
    let hotel = |code: &u64| {
        let other = offer(code + 1_000_000);
        json!({"code": code, "offer": offer(*code), "room": other["room"], "policies": other["policies"]})
    };
    json!({"total": hotels.len(), "hotels": Vec::from_iter(hotels.iter().map(hotel))}).to_string()
}

fn hotels_in(request: &Message) -> Vec<u64> {
    serde_json::from_value(request.json()["hotels"].take()).unwrap()
}

fn supplier() -> Origin {
    Origin::new(|request, _, wire| wire.reply(200, &[JSON], reply(&hotels_in(request))))
}

/// `/whole` caches a search whole, and any other path in parts.
fn gateway(origin: &Origin, more: &str) -> Node {
    let node = Node::with(&format!(
        "threads: 1
upstreams: {{up: {{url: '{}'}}}}
routes:
  - {{name: whole, match: {{path: /whole}}, upstream: up, cache: {{ttl: 1h, methods: POST}}}}
  - {{name: parts, upstream: up, cache: {{ttl: 1h, methods: POST, {SPLIT}}}}}
{more}",
        origin.url
    ));
    pin(&node.process, SERVER_CORE);
    node
}

fn ask(wire: &mut Wire, path: &str, search: &Value) -> Message {
    wire.send(&format!("POST {path} HTTP/1.1"), &["Host: 127.0.0.1", JSON], search.to_string());
    wire.read().unwrap()
}

/// The median time of a hit, in milliseconds, for one client.
fn latency(node: &Node, search: &Value) -> f64 {
    let mut wire = Wire::to(node.port);
    let mut time = |_| {
        let began = Instant::now();
        ask(&mut wire, "/parts", search).expect("hit");
        began.elapsed()
    };
    let mut times: Vec<_> = (0..301).map(&mut time).collect();
    times.sort();
    times[times.len() / 2].as_secs_f64() * 1000.0
}

fn await_writes(redis: &Redis) {
    eventually("Redis has the parts", || redis.run::<Vec<String>>(&["KEYS", "*lease*"]).is_empty());
}

/// Each search is for a stay in a city, both skewed, and for some of that city's hotels. A third
/// of the searches name its 50 most popular, as a site's first page does.
fn trace() -> Vec<Value> {
    let (stays, hotels, random) =
        (Zipf::new(STAYS), Zipf::new(HOTELS_IN_A_CITY), &mut fastrand::Rng::with_seed(1));
    let search = |_| {
        let (stay, count) = (stays.draw(random), random.usize(20..=80));
        let (mut codes, is_first_page) = (Vec::new(), random.u8(..3) == 0);
        codes.extend((0..50).filter(|_| is_first_page));
        while !is_first_page && codes.len() < count {
            codes.extend(Some(hotels.draw(random)).filter(|code| !codes.contains(code)));
        }
        json!({"stay": stay, "hotels": codes})
    };
    (0..SEARCHES).map(search).collect()
}

pub fn calls() {
    let (searches, asked) = (trace(), Arc::new(AtomicUsize::new(0)));
    let answer = |hotels: &[u64]| json!({"total": hotels.len(), "hotels": Vec::from_iter(hotels.iter().map(|code| json!({"code": code})))});
    let counted = Arc::clone(&asked);
    let origin = Origin::new(move |request, _, wire| {
        let hotels = hotels_in(request);
        counted.fetch_add(hotels.len(), SeqCst);
        std::thread::sleep(Duration::from_millis(5));
        wire.reply(200, &[JSON], answer(&hotels).to_string());
    });
    let codes =
        |search: &Value| serde_json::from_value::<Vec<u64>>(search["hotels"].clone()).unwrap();
    let (mut known, mut fewest_calls) = (HashSet::new(), 0);
    for search in &searches {
        let before = known.len();
        known.extend(codes(search).into_iter().map(|code| (search["stay"].as_u64(), code)));
        fewest_calls += usize::from(known.len() > before);
    }
    let total: usize = searches.iter().map(|search| codes(search).len()).sum();
    println!(
        "{SEARCHES} searches for {total} hotels; {} distinct, in {fewest_calls} searches with a new one",
        known.len()
    );

    let replay = |name: &str, ports: [u16; 3], path: &str| {
        let (calls, next) = (origin.calls(), AtomicUsize::new(0));
        let client = || {
            let places = std::iter::repeat_with(|| next.fetch_add(1, SeqCst));
            for place in places.take_while(|place| *place < SEARCHES) {
                let reply = ask(&mut Wire::to(ports[place % 3]), path, &searches[place]);
                assert_eq!(reply.json(), answer(&codes(&searches[place])), "{name}");
            }
        };
        std::thread::scope(|threads| (0..CLIENTS).for_each(|_| _ = threads.spawn(client)));
        println!("  {name}: {} hotels in {} calls", asked.swap(0, SeqCst), origin.calls() - calls);
    };
    let redis = Redis::start();
    let nodes = [(); 3].map(|()| gateway(&origin, &redis.yaml()));
    replay("Minibar with split", nodes.each_ref().map(|node| node.port), "/parts");
    replay("Minibar without", nodes.each_ref().map(|node| node.port), "/whole");
    let port = origin.url.rsplit(':').next().unwrap().parse().unwrap();
    let theirs = [(); 3].map(|()| Daemon::nginx_before(port, None));
    replay("nginx", theirs.each_ref().map(|nginx| nginx.port), "/");
}

pub fn assembly() {
    pin_this_thread(LOAD_CORE);
    let (origin, hotels) = (supplier(), Vec::from_iter(1..=200));
    let (node, expected) = (gateway(&origin, ""), reply(&hotels));
    let members = [format!("\"hotels\":{hotels:?}")];
    for accept in ["identity", "gzip", "zstd"] {
        let load = |path| Load {
            accept,
            members: &members,
            ..Load::get(path, Vary::Same, expected.as_bytes())
        };
        let title = format!("200 hotels, {} KB, from L1, {accept}", expected.len() / 1000);
        compare(
            &title,
            [(target("whole", &node), load("/whole")), (target("parts", &node), load("/parts"))],
        );
    }
    let [few, many] = [200, 2000].map(|count| {
        let (node, search) = (gateway(&origin, ""), json!({"hotels": Vec::from_iter(1..=count)}));
        ask(&mut Wire::to(node.port), "/parts", &json!({"hotels": [0]}));
        let (idle, began) = (Usage::of(&node.process).peak, Instant::now());
        ask(&mut Wire::to(node.port), "/parts", &search);
        let (miss, hit) = (began.elapsed().as_secs_f64() * 1000.0, latency(&node, &search));
        let memory = Usage::of(&node.process).peak - idle;
        println!("{count} hotels: a miss in {miss:.1} ms, a hit in {hit:.2} ms, the peak up by {memory:.1} MiB");
        [miss, hit, memory]
    });
    println!(
        "  2,000 over 200: {}",
        [0, 1, 2].map(|at| format!("{:.1}×", many[at] / few[at])).join(" ")
    );
    in_redis(&origin);
}

fn in_redis(origin: &Origin) {
    let redis = Redis::start();
    pin(&redis.process, LOAD_CORE);
    let node = gateway(
        origin,
        &format!("l1: {{enabled: false}}\ncompression: {{dictionaries: true}}\n{}", redis.yaml()),
    );
    let search = |first: u64| json!({"stay": first, "hotels": Vec::from_iter(first..first + 200)});
    let bytes_for = |path, first| {
        let keys = || HashSet::<String>::from_iter(redis.run::<Vec<_>>(&["KEYS", "*{*"]));
        let before = keys();
        ask(&mut Wire::to(node.port), path, &search(first));
        await_writes(&redis);
        let size =
            |key: &String| redis.run::<Option<u64>>(&["MEMORY", "USAGE", key, "SAMPLES", "0"]);
        keys().difference(&before).filter_map(size).sum::<u64>() as f64
    };
    let untrained = bytes_for("/parts", 1000);
    eventually("both dictionaries are trained", || {
        let trained =
            |result| node.try_metric(&format!("minibar_dictionaries_total{{result=\"{result}\"}}"));
        trained("adopted").unwrap_or(0.0) + trained("rejected").unwrap_or(0.0) >= 2.0
    });
    let (parts, whole) = (bytes_for("/parts", 1), bytes_for("/whole", 1));
    println!(
        "Redis, for 200 hotels: {whole} bytes whole, {parts} in parts ({:.2}×), {untrained} before a dictionary",
        parts / whole
    );

    let scripts = || {
        let info: String = redis.run(&["INFO", "commandstats"]);
        let calls = info
            .lines()
            .find_map(|line| line.strip_prefix("cmdstat_hmget:calls=")?.split(',').next());
        calls.map_or(0.0, |calls| calls.parse::<f64>().unwrap())
    };
    let (before, millis) = (scripts(), latency(&node, &search(1)));
    println!(
        "200 hotels from L2: {millis:.2} ms, {:.2} reads for each",
        (scripts() - before) / 301.0
    );
}
