//! Reads, price changes and purges on three nodes, while nodes and Redis are paused and killed.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::harness::*;

const HOTELS: usize = 3;

/// `None` if the node is down, or dies before it answers.
fn read(port: u16, hotel: usize) -> Option<u64> {
    let mut wire = Wire::new(TcpStream::connect(("127.0.0.1", port)).ok()?);
    wire.send(&format!("GET /{hotel} HTTP/1.1"), &["Host: 127.0.0.1"], "");
    wire.read()?.text().parse().ok()
}

/// Stops the readers even if the scenario fails.
struct Running<'a>(&'a AtomicBool);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

#[test]
fn no_read_is_older_than_a_completed_purge() {
    let prices = Arc::new([const { AtomicU64::new(0) }; HOTELS]);
    let purged = Arc::new([const { AtomicU64::new(0) }; HOTELS]);
    let (quoted, completed) = (Arc::clone(&prices), Arc::clone(&purged));
    let origin = Origin::new(move |request, number, wire| {
        let hotel: usize = request.subject()[1..].parse().unwrap();
        let (price, began) = (quoted[hotel].load(SeqCst), std::time::Instant::now());
        // Every other reply tries to arrive after the purge of its own price.
        let overtaken =
            || completed[hotel].load(SeqCst) > price || began.elapsed().as_millis() > 50;
        eventually("the reply goes", || number % 2 == 0 || overtaken());
        wire.reply(200, &[&format!("Surrogate-Key: {hotel}")], price.to_string());
    });
    let mut redis = Redis::start();
    let mut nodes: [Node; 3] = Node::fleet(&origin, &redis.yaml());
    let (running, reads, stale) =
        (AtomicBool::new(true), AtomicU64::new(0), Mutex::new(Vec::new()));

    std::thread::scope(|threads| {
        let _running = Running(&running);
        for (seed, port) in nodes.iter().flat_map(|node| [node.port; 2]).enumerate() {
            let (purged, running, reads, stale) = (&purged, &running, &reads, &stale);
            threads.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed as u64);
                while running.load(SeqCst) {
                    let hotel = random.usize(..HOTELS);
                    let least = purged[hotel].load(SeqCst);
                    let Some(price) = read(port, hotel) else { continue };
                    reads.fetch_add(1, SeqCst);
                    stale
                        .lock()
                        .unwrap()
                        .extend((price < least).then_some((port, hotel, price, least)));
                }
            });
        }
        let mut random = fastrand::Rng::with_seed(42);
        for _ in 0..120 {
            let (hotel, writer) = (random.usize(..HOTELS), random.usize(..3));
            let (victim, fault) = ((writer + random.usize(1..3)) % 3, random.u8(..24));
            match fault {
                0 | 1 => nodes[victim].process.signal("STOP"),
                2 => redis.process.signal("STOP"),
                3 => nodes[victim].crash_and_restart(),
                4 => redis.restart(),
                _ => {}
            }
            let price = prices[hotel].fetch_add(1, SeqCst) + 1;
            let purge = || {
                nodes[writer].purge(json!({"tags": [hotel.to_string()], "wait": "100ms"})).subject()
                    == "200"
            };
            let mut complete = purge();
            let note =
                |complete: bool| purged[hotel].fetch_max(price * u64::from(complete), SeqCst);
            note(complete);
            nodes[victim].process.signal("CONT");
            redis.process.signal("CONT");
            eventually("the purge completes", || {
                complete = complete || purge();
                complete
            });
            note(complete);
            let enough = reads.load(SeqCst) + 10;
            eventually("reads go on", || reads.load(SeqCst) > enough);
        }
    });
    assert_eq!(*stale.lock().unwrap(), []);
}
