//! Black-box scenarios on the real binary, real sockets and a real `redis-server`.

mod admin;
mod caching;
mod coalescing;
mod commands;
mod harness;
mod proxying;
mod purging;
