//! Black-box scenarios on the real binary, real sockets and a real `redis-server`.

mod admin;
mod caching;
mod coalescing;
mod commands;
mod compose;
mod deployments;
mod dictionaries;
mod existence;
mod faults;
mod fleet;
mod harness;
mod history;
mod hot_keys;
mod lifecycle;
mod listeners;
mod observing;
mod proxying;
mod purging;
mod pushing;
mod quotas;
mod rfc;
mod schemas;
mod status_page;
mod suppliers;
mod upstreams;
mod warming;
