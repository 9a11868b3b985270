//! CPU, throughput and latency, beside other servers or beside another setting.

use std::time::Duration;

use crate::harness::*;
use crate::load::{Load, Vary, compare, compare_with, rounds};
use crate::machine::{self, LOAD_CORE, Usage};
use crate::servers::{Daemon, Rig, target};
use crate::{bodies, chart};

fn misses_of(node: &Node) -> f64 {
    node.admin("GET /v1/stats", &[], "").json()["routes"]["main"]["misses"].as_f64().unwrap()
}

pub fn hits() {
    let rig = Rig::new();
    let node = rig.minibar("", "");
    let (nginx, varnish) =
        (Daemon::nginx_before(rig.origin.port, None), Daemon::varnish(rig.origin.port));
    let (ours, haproxy) = (target("Minibar", &node), Daemon::haproxy(rig.origin.port, None));
    let bars = [("1k", "1 KB"), ("27k", "27 KB"), ("218k", "218 KB")].map(|(size, title)| {
        let path = format!("/hit/{size}/");
        let load = Load::get(&path, Vary::Same, rig.body(size));
        let bare = Daemon::bare_loop(rig.body(size));
        let entrants = [ours, haproxy.target(), nginx.target(), varnish.target(), bare.target()];
        let [servers @ .., _] =
            compare(&format!("L1 hit, {title}"), entrants.map(|server| (server, load)));
        (title, servers)
    });
    chart::write(["Minibar", "HAProxy", "nginx", "Varnish"], &bars);

    let gzip = Load { accept: "gzip", ..Load::get("/hit/gzip/", Vary::Same, rig.body("gzip")) };
    let zstd = Load { accept: "zstd", ..Load::get("/hit/218k/", Vary::Same, rig.body("218k")) };
    let entrants = [
        (nginx.target(), gzip),
        (target("Minibar, gzip", &node), gzip),
        (target("Minibar, zstd", &node), zstd),
    ];
    compare("L1 hit, 218 KB, compressed", entrants);
    assert_eq!(misses_of(&node), 4.0);
}

/// Neither node is pinned, so both may use the core that wrk is on.
pub fn threads() {
    let rig = Rig::new();
    let [one, two] = [1, 2].map(|threads| rig.unpinned_minibar(threads, "", ""));
    let load = Load::get("/hit/1k/", Vary::Same, rig.body("1k"));
    compare(
        "L1 hit, 1 KB",
        [(target("one thread", &one), load), (target("two threads", &two), load)],
    );
}

pub fn counting() {
    let rig = Rig::new();
    let (on, off) = (rig.minibar("", ""), rig.minibar("", "hot_keys: {enabled: false}"));
    let load = Load::get("/hit/1k/", Vary::Same, rig.body("1k"));
    // A small difference needs many rounds.
    let both = [target("off", &off), target("on", &on)];
    compare_with("Hot-key counting", ["off", "on"], rounds() * 3, |place| load.run(both[place], 1));
}

/// The share that is checked is too small to make a call, which leaves what every hit pays.
/// With 1%, the calls are in the figure too.
pub fn verify() {
    let rig = Rig::new();
    let node = |verify| {
        let cache = format!("{{ttl: 1h, verify: {verify}}}");
        rig.minibar(&format!("  - {{name: checked, upstream: up, cache: {cache}}}"), "")
    };
    let nodes = ["0%", "0.000000001%", "1%"].map(node);
    let names = ["off", "without its calls", "with its calls"];
    for (title, vary) in [("one key", Vary::Same), ("10,000 keys", Vary::Each(0, 10_000))] {
        let load = Load::get("/hit/1k/#", vary, rig.body("1k"));
        let run = |place: usize| load.run(target(names[place], &nodes[place]), 1);
        (0..9).for_each(|round| _ = run(round % 3));
        // A small difference needs many rounds.
        compare_with(&format!("`verify: 1%`, {title}"), names, rounds() * 3, run);
    }
}

pub fn searches() {
    let (rig, members) = (Rig::new(), bodies::search(1));
    let (node, nginx) = (rig.minibar("", ""), Daemon::nginx_before(rig.origin.port, None));
    let same = Load { members: &members, ..Load::get("/search/1k/", Vary::Same, rig.body("1k")) };
    let respelled = Load { vary: Vary::Respelled, ..same };
    let entrants = [
        (target("Minibar", &node), same),
        (nginx.target(), same),
        (target("Minibar, respelled", &node), respelled),
    ];
    compare(&format!("L1 hit, JSON POST of {} bytes", members.join(",").len() + 2), entrants);
    assert_eq!(misses_of(&node), 1.0);
}

pub fn l2() {
    let rig = Rig::new();
    let (node, forgetful) = (rig.minibar("", ""), rig.minibar("", "l1: {enabled: false}"));
    (0..1000).for_each(|number| _ = node.get(&format!("/l2/27k/{number}")));
    let load = Load::get("/l2/27k/#", Vary::Each(0, 1000), rig.body("27k"));
    let (l1, l2) = (target("L1", &node), target("L2", &forgetful));
    compare("27 KB, no compression", [(l1, load), (l2, load)]);
    let packed = Load { accept: "zstd", ..load };
    compare("27 KB, zstd", [(l1, packed), (l2, packed)]);

    let commands = || {
        let info: String = rig.redis.run(&["INFO", "stats"]);
        let count = info.lines().find_map(|line| line.strip_prefix("total_commands_processed:"));
        count.unwrap().parse::<f64>().unwrap()
    };
    let (before, cpu) = (commands(), Usage::of(&rig.redis.process).cpu);
    let hits = load.run(l2, 3).requests;
    let micros = (Usage::of(&rig.redis.process).cpu - cpu) * 1e6 / hits;
    println!("Redis, for an L2 hit: {:.2} commands, {micros:.1} µs", (commands() - before) / hits);
    let name = rig.redis.entries(1000).remove(0);
    println!("Redis, for an entry: {} bytes", rig.redis.run::<u64>(&["MEMORY", "USAGE", &name]));
}

pub fn misses() {
    let rig = Rig::new();
    let (node, nginx) = (rig.minibar("", ""), Daemon::nginx_before(rig.origin.port, None));
    let haproxy = Daemon::haproxy(rig.origin.port, None);
    let servers = [target("Minibar", &node), nginx.target(), haproxy.target()];
    for size in ["1k", "27k"] {
        let paths = ["plain", "miss"].map(|kind| format!("/{kind}/{size}/#"));
        let plain = Load::get(&paths[0], Vary::Same, rig.body(size));
        compare(&format!("Plain proxying, {size}"), servers.map(|server| (server, plain)));
        let miss = Load::get(&paths[1], Vary::New, rig.body(size));
        compare(&format!("Miss and store, {size}"), [(servers[0], miss), (servers[1], miss)]);
    }
    let (cpu, skipped) =
        (Usage::of(&rig.redis.process).cpu, node.metric("minibar_l2_skipped_writes_total"));
    let stored = Load::get("/miss/27k/#", Vary::New, rig.body("27k"))
        .run(target("Minibar", &node), 3)
        .requests;
    let micros = (Usage::of(&rig.redis.process).cpu - cpu) * 1e6 / stored;
    println!("Redis, for a miss: {micros:.1} µs; writes skipped: {skipped}");
}

/// Gets a new large reply on wrk's core, which it gives back after each piece.
fn fetch_gently(port: u16, size: usize) {
    const PIECE: usize = 64 << 10;
    machine::pin_this_thread(LOAD_CORE);
    let mut wire = Wire::to(port);
    wire.send(&format!("GET /big/5m/{} HTTP/1.1", fastrand::u64(..)), &["Host: a"], "");
    assert_eq!(wire.head().unwrap().header("content-length"), size.to_string());
    for read in (0..size).step_by(PIECE) {
        wire.bytes(PIECE.min(size - read)).unwrap();
        std::thread::yield_now();
    }
}

pub fn tail() {
    const PACE: Duration = Duration::from_millis(250);
    let rig = Rig::new();
    let (node, nginx) = (rig.minibar("", ""), Daemon::nginx_before(rig.origin.port, None));
    let (load, size) = (Load::get("/hit/1k/", Vary::Same, rig.body("1k")), rig.body("5m").len());
    for server in [target("Minibar", &node), nginx.target()] {
        let title =
            format!("{}: 1 KB hits while four 5 MB replies a second are stored", server.name);
        compare_with(&title, ["without", "with"], rounds(), |place| {
            std::thread::scope(|threads| {
                for number in (0..4).filter(|_| place == 1) {
                    threads.spawn(move || {
                        std::thread::sleep(PACE * number + PACE / 10);
                        fetch_gently(server.port, size);
                    });
                }
                load.run(server, 1)
            })
        });
    }
    let stored = node.metric("minibar_body_plain_bytes_total{route=\"main\"}") / 5e6;
    println!("Minibar stored {stored:.0} of the {} that it fetched", misses_of(&node) - 1.0);
}

pub fn routes() {
    let rig = Rig::new();
    let start = |count| {
        let route = |n| {
            format!("  - {{match: {{path: /supplier{n}/*}}, upstream: up, cache: {{ttl: 1h}}}}\n")
        };
        let node = rig.minibar(&(0..count).map(route).collect::<String>(), "");
        (0..count).for_each(|n| _ = node.get(&format!("/supplier{n}/1k/")));
        (node, Load::get("/supplier#/1k/", Vary::AnyOf(count), rig.body("1k")))
    };
    let ((few, over_few), (many, over_many)) = (start(100), start(1000));
    compare(
        "Hits over routes",
        [(target("100", &few), over_few), (target("1,000", &many), over_many)],
    );
}

pub fn keys() {
    let rig = Rig::new();
    let start = |count: u64| {
        let node = rig.minibar("", "l1: {max_size: 4GiB, idle: 1h}");
        let load = Load::get("/key/tiny/#", Vary::AnyOf(count), rig.body("tiny"));
        load.fill(target("Minibar", &node), count);
        (node, load)
    };
    let ((few, over_few), (many, over_many)) = (start(100_000), start(1_000_000));
    let l1_hits = || many.metric("minibar_hits_total{route=\"main\",tier=\"l1\"}");
    let (before, others) = (l1_hits(), misses_of(&many));
    compare(
        "Hits over keys",
        [(target("100,000", &few), over_few), (target("1,000,000", &many), over_many)],
    );
    println!(
        "{} L1 hits and {} misses over the million",
        l1_hits() - before,
        misses_of(&many) - others
    );
}
