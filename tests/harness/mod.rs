//! What scenarios are made of: an origin, nodes, Redis, and a client.

mod node;
mod origin;
mod redis;
mod wire;

use std::net::TcpListener;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use self::node::{BINARY, Node, Process};
pub use self::origin::{Gate, Origin};
pub use self::redis::Redis;
pub use self::wire::{Message, Wire};

const DEADLINE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < DEADLINE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Below the ephemeral range, so that no connection takes it before its owner binds it.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || (10_000 + (std::process::id() % 40 * 500 + TAKEN.fetch_add(1, Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// JSON of about `size` bytes, shaped like a supplier's offers.
pub fn offers(size: usize) -> Vec<u8> {
    let offer = |n| serde_json::json!({"code": n, "name": format!("Hotel {}", n % 50), "room": "Double with a view of the harbour", "net": 80 + n % 170});
    serde_json::json!({"hotels": (0..size / 80).map(offer).collect::<Vec<_>>()}).to_string().into()
}
