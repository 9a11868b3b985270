//! Black-box scenarios on the real binary, real sockets and a real `redis-server`, by subject.

mod accuracy;
mod caching;
mod fleet;
mod harness;
mod operating;
mod reading;
mod split;
mod suppliers;
mod wire;
