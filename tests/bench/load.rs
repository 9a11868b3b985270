//! Rounds of wrk, alternating between the servers, and their medians.

use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::harness::*;
use crate::machine::{LOAD_CORE, Usage};
use crate::servers::Target;

const CONNECTIONS: usize = 64;

#[derive(Clone, Copy)]
pub enum Vary {
    Same,
    /// A URL that has never been asked for.
    New,
    /// Each of so many in turn, from a first.
    Each(u64, u64),
    AnyOf(u64),
    Respelled,
}

#[derive(Clone, Copy)]
pub struct Load<'a> {
    /// `#` stands for a number.
    pub path: &'a str,
    pub vary: Vary,
    pub accept: &'a str,
    /// The members of a JSON body, for a POST.
    pub members: &'a [String],
    /// The reply's body, as it comes or decoded.
    pub expected: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct Figures {
    pub requests: f64,
    /// Microseconds a request.
    pub cpu: f64,
    pub rate: f64,
    /// Milliseconds.
    pub p50: f64,
    pub p99: f64,
    pub resident: f64,
}

impl<'a> Load<'a> {
    pub fn get(path: &'a str, vary: Vary, expected: &'a [u8]) -> Self {
        Self { path, vary, accept: "identity", members: &[], expected }
    }

    /// Compares one reply byte for byte, and returns its size on the wire.
    fn check(&self, target: Target<'_>) -> usize {
        let (mut wire, path) = (Wire::to(target.port), self.path.replace('#', "0"));
        let (host, accept) = (
            format!("Host: 127.0.0.1:{}", target.port),
            format!("Accept-Encoding: {}", self.accept),
        );
        match self.members {
            [] => wire.send(&format!("GET {path} HTTP/1.1"), &[&host, &accept], ""),
            members => {
                let headers = [&host, &accept, "Content-Type: application/json"];
                wire.send(
                    &format!("POST {path} HTTP/1.1"),
                    &headers,
                    format!("{{{}}}", members.join(",")),
                );
            }
        }
        let reply = wire.read().unwrap();
        let gunzip = || std::io::read_to_string(flate2::read::GzDecoder::new(&reply.body[..]));
        let decoded = match reply.header("content-encoding") {
            "zstd" => zstd::decode_all(&reply.body[..]).ok(),
            "gzip" => gunzip().ok().map(String::into_bytes),
            _ => None,
        };
        assert!(
            reply.body == self.expected || decoded.is_some_and(|body| body == self.expected),
            "{} gave a wrong reply",
            target.name
        );
        reply.body.len()
    }

    /// Asks for each number from 0 to `count`.
    pub fn fill(&self, target: Target<'_>, count: u64) {
        let mut filled = 0;
        while filled < count {
            let rest = Self { vary: Vary::Each(filled, count - filled), ..*self };
            // The last few of a round were cut off, so the next begins before them.
            filled += (rest.run(target, 3).requests as u64).saturating_sub(1000);
        }
    }

    /// Every reply must be a success and, on average, as long as the one that was checked.
    pub fn run(&self, target: Target<'_>, seconds: u32) -> Figures {
        static UNUSED: AtomicU64 = AtomicU64::new(1);
        let unused = UNUSED.fetch_add(10_000_000, Relaxed);
        let (mode, first, count) = match self.vary {
            Vary::Same => ("same", 0, 1),
            Vary::New => ("next", unused, 10_000_000),
            Vary::Each(first, count) => ("next", first, count),
            Vary::AnyOf(count) => ("any", 0, count),
            Vary::Respelled => ("respell", unused, 1),
        };
        let (size, before) = (self.check(target), Usage::of(target.process).cpu);
        let mut wrk = Command::new("taskset");
        wrk.args([
            "-c",
            LOAD_CORE,
            "wrk",
            "-t1",
            "-c",
            &CONNECTIONS.to_string(),
            "--timeout",
            "30s",
            "-d",
            &seconds.to_string(),
        ])
        .args(["-s", concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/bench/load.lua")])
        .args([
            "-H",
            &format!("Accept-Encoding: {}", self.accept),
            &format!("http://127.0.0.1:{}", target.port),
        ])
        .args(["--", self.path, mode, &first.to_string(), &count.to_string()])
        .args(self.members);
        let (said, after) = (run(&mut wrk).1, Usage::of(target.process));
        let numbers = said
            .split("result ")
            .nth(1)
            .expect(&said)
            .split_whitespace()
            .map(|n| n.parse().unwrap());
        let [requests, micros, bytes, errors, p50, p99] = numbers.collect::<Vec<f64>>()[..] else {
            panic!("{said}")
        };
        // The bytes include those of the replies that the end of the round has cut off.
        let (head, cut_off) =
            (bytes / requests - size as f64, (CONNECTIONS * size) as f64 / requests);
        assert!(
            errors == 0.0 && (50.0..800.0 + cut_off).contains(&head),
            "{}: {said}",
            target.name
        );
        self.check(target);
        Figures {
            requests,
            cpu: (after.cpu - before) * 1e6 / requests,
            rate: requests * 1e6 / micros,
            p50: p50 / 1000.0,
            p99: p99 / 1000.0,
            resident: after.resident,
        }
    }
}

/// Fifteen, or `ROUNDS`.
pub fn rounds() -> usize {
    std::env::var("ROUNDS").ok().and_then(|rounds| rounds.parse().ok()).unwrap_or(15)
}

/// The lower quartile, the median and the upper quartile.
pub fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[((values.len() - 1) * quarter + 2) / 4])
}

pub fn compare<const N: usize>(title: &str, entrants: [(Target<'_>, Load<'_>); N]) -> [f64; N] {
    let names = entrants.map(|(target, _)| target.name);
    compare_with(title, names, rounds(), |place| entrants[place].1.run(entrants[place].0, 1))
}

/// Warms each entrant up, lets them take turns, and prints the medians and quartiles. A shared machine's speed
/// drifts, so each ratio is taken within a round, and then its median.
pub fn compare_with<const N: usize>(
    title: &str,
    names: [&str; N],
    rounds: usize,
    run: impl Fn(usize) -> Figures,
) -> [f64; N] {
    let round = |number: usize| {
        let mut figures = [[0.0; 5]; N];
        // Each round starts with the next entrant, so that none always follows the same one.
        for place in (number..number + N).map(|turn| turn % N) {
            let Figures { cpu, rate, p50, p99, resident, .. } = run(place);
            figures[place] = [cpu, rate, p50, p99, resident];
        }
        figures
    };
    let all: Vec<[[f64; 5]; N]> = (0..=rounds).map(round).collect();
    let over_rounds =
        |of: &dyn Fn(&[[f64; 5]; N]) -> f64| spread(all[1..].iter().map(of).collect());
    println!("{title}");
    std::array::from_fn(|place| {
        let figures = std::array::from_fn(|figure| over_rounds(&|round| round[place][figure]));
        let [[low, cpu, high], [_, rate, _], [_, p50, _], [_, p99, _], [_, resident, _]] = figures;
        let name = names[place];
        print!(
            "  {name:<18}{cpu:>7.1} µs ({low:.1} to {high:.1}) {rate:>7.0}/s {resident:>5.0} MiB"
        );
        if !p50.is_nan() {
            print!("  p50 {p50:.2} ms  p99 {p99:.2} ms");
        }
        for (figure, what) in [(0, "CPU"), (3, "p99")] {
            let [low, ratio, high] = over_rounds(&|round| round[place][figure] / round[0][figure]);
            if place > 0 && !ratio.is_nan() {
                print!("  {what} {ratio:.2}× ({low:.2} to {high:.2})");
            }
        }
        println!();
        cpu
    })
}
