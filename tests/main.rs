//! Black-box scenarios on the real binary, real sockets and a real `redis-server`.

mod admin;
mod caching;
mod coalescing;
mod commands;
mod deployments;
mod fleet;
mod harness;
mod history;
mod proxying;
mod purging;
mod pushing;
mod quotas;
mod suppliers;
