//! What is stored, for how long, and who is served from it.

mod basics;
mod coalescing;
mod dictionaries;
mod existence;
mod hot_keys;
mod pushing;
mod rfc;
mod time;
mod warming;
