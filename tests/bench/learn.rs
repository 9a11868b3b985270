//! What `learn` saves against the best fixed TTL, in calls, on a controlled clock.

use crate::harness::*;

const HOTELS: usize = 40;

/// Each hotel is asked for every `STEP` seconds on average, so `STEPS` of them take 22 hours.
const STEP: u64 = 10;
const STEPS: u32 = 8000;

const BUDGET: f64 = 0.02;

pub fn run() {
    let uneven = (0..HOTELS).map(|hotel| if hotel % 5 == 0 { 1000.0 } else { 100_000.0 }).collect();
    measure("A fifth change a hundred times as often", uneven);
    measure("All change alike", vec![4000.0; HOTELS]);
}

fn measure(title: &str, pace: Vec<f64>) {
    let mut market = Market::new(pace.clone());
    let learn = format!("{{max_outdated: {BUDGET}, min: 10s, max: 1h, by: [{{tag: hotel}}]}}");
    let node = [market
        .node(&format!("compare: {{ignore: $.audit}}, ttl: 60s, verify: 1%, learn: {learn}"), "")];
    let mut phase = |name: &str| {
        let before = market.origin.calls();
        let trade = market.trade(&node, (STEPS / 2, STEP), (HOTELS as u32, 1));
        let (calls, share) = ((market.origin.calls() - before) as f64, trade.outdated_ratio());
        let (ttl, miss_ratio) = best_fixed(&pace, share);
        let fixed = miss_ratio * trade.requests as f64;
        println!(
            "{title}, {name}: {} requests, {calls} calls, {:.2}% outdated ({:.2}× the budget); \
             a fixed {ttl} s makes {fixed:.0} calls at that share: {:+.0}%",
            trade.requests,
            share * 100.0,
            share / BUDGET,
            (calls / fixed - 1.0) * 100.0
        );
    };
    phase("while learning");
    phase("afterwards");
}

/// The longest fixed TTL whose expected share of outdated hits is `share`, and its miss ratio. It
/// needs no checks. Requests come in steps, so it is interpolated between whole steps.
fn best_fixed(pace: &[f64], share: f64) -> (u64, f64) {
    // A hotel has a step's requests in a Poisson number with a mean of one.
    let asked = 1.0 - (-1.0_f64).exp();
    let figures = |steps: u64| {
        let outdated = |step| {
            pace.iter().map(|pace| 1.0 - (-((step * STEP) as f64) / pace).exp()).sum::<f64>()
        };
        let hits = (1.0 / asked - 1.0) + (steps - 1) as f64;
        ((1..steps).map(outdated).sum::<f64>() / pace.len() as f64 / hits, 1.0 / (hits + 1.0))
    };
    let steps = (2..).find(|steps| figures(*steps).0 >= share).unwrap();
    let (below, above) = (figures(steps - 1), figures(steps));
    let between = (share - below.0) / (above.0 - below.0);
    (((steps as f64 - 1.0 + between) * STEP as f64) as u64, below.1 + (above.1 - below.1) * between)
}
