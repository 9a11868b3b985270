//! Supplier calls on a skewed trace of searches, with several spellings and changing prices.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use crate::bodies;
use crate::harness::*;
use crate::servers::Daemon;

const HOTELS: usize = 2000;
const CHANGES: usize = 300;
const SEARCHES_BETWEEN: usize = 100;
const CLIENTS: usize = 10;

/// Draws from 0 to a count, the n-th about 1/n^0.9 as often as the first.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(count: usize) -> Self {
        let weights = (1..=count).map(|rank| (rank as f64).powf(-0.9));
        Self(
            weights
                .scan(0.0, |sum, weight| Some(*sum + weight).inspect(|next| *sum = *next))
                .collect(),
        )
    }

    pub fn draw(&self, random: &mut fastrand::Rng) -> usize {
        let point = random.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|sum| *sum < point)
    }
}

fn spell(hotel: usize, spelling: usize) -> String {
    let mut members = bodies::search(hotel);
    members.rotate_left(spelling);
    format!("{{{}}}", members.join([",", ", ", ",\n  ", ",\r\n\t"][spelling]))
}

/// Returns the fewest calls that the trace allows, and the replies with an outdated price.
fn replay(ports: [u16; 3], prices: &[AtomicUsize], purge: impl Fn(usize)) -> (usize, usize) {
    let (zipf, random) = (Zipf::new(HOTELS), &mut fastrand::Rng::with_seed(1));
    let (mut known, mut fewest, outdated) = (HashSet::new(), 0, AtomicUsize::new(0));
    for _ in 0..CHANGES {
        let draw = |_| (zipf.draw(random), random.usize(..4), ports[random.usize(..3)]);
        let searches: Vec<_> = (0..SEARCHES_BETWEEN).map(draw).collect();
        fewest += searches.iter().filter(|(hotel, ..)| known.insert(*hotel)).count();
        let search = |&(hotel, spelling, port): &(usize, usize, u16)| {
            let mut wire = Wire::to(port);
            wire.send(
                "POST /search HTTP/1.1",
                &["Host: a", "Content-Type: application/json"],
                spell(hotel, spelling),
            );
            let current = json!([hotel, prices[hotel].load(SeqCst)]);
            outdated.fetch_add((wire.read().unwrap().json() != current).into(), SeqCst);
        };
        std::thread::scope(|threads| {
            for own in searches.chunks(SEARCHES_BETWEEN / CLIENTS) {
                threads.spawn(|| own.iter().for_each(search));
            }
        });
        let changed = zipf.draw(random);
        prices[changed].fetch_add(1, SeqCst);
        known.remove(&changed);
        purge(changed);
    }
    (fewest, outdated.into_inner())
}

pub fn run() {
    let prices: Arc<[AtomicUsize]> = (0..HOTELS).map(|_| 0.into()).collect();
    let quoted = Arc::clone(&prices);
    let origin = Origin::new(move |request, _, wire| {
        let hotel = request.json()["hotel"].as_u64().unwrap() as usize;
        std::thread::sleep(std::time::Duration::from_millis(5));
        let price = json!([hotel, quoted[hotel].load(SeqCst)]).to_string();
        wire.reply(200, &[&format!("Surrogate-Key: hotel:{hotel}")], price);
    });
    let redis = Redis::start();
    let nodes = [(); 3].map(|()| Node::start(&origin, "{ttl: 1h, methods: POST}", &redis.yaml()));
    let purge = |hotel: usize| {
        nodes[hotel % 3].purge_completely(json!({"tags": [format!("hotel:{hotel}")]}))
    };
    let (fewest, outdated) = replay(nodes.each_ref().map(|node| node.port), &prices, purge);
    let ours = origin.calls();
    println!(
        "{} searches, {CHANGES} price changes; the fewest calls: {fewest}",
        CHANGES * SEARCHES_BETWEEN
    );
    println!("  Minibar: {ours} calls, {outdated} outdated prices");

    let port = origin.url.rsplit(':').next().unwrap().parse().unwrap();
    let theirs = [(); 3].map(|()| Daemon::nginx_before(port, None));
    let (_, outdated) = replay(theirs.each_ref().map(|nginx| nginx.port), &prices, drop);
    println!(
        "  nginx, which has no purge by tag: {} calls, {outdated} outdated prices",
        origin.calls() - ours
    );
}
