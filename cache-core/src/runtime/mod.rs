//! What every other layer stands on: time, memory, threads, metrics and the node's identity.

pub mod breaker;
pub mod budget;
pub(crate) mod checkup;
pub mod clock;
pub(crate) mod digest;
pub mod metrics;
pub(crate) mod node;
pub mod offload;
pub(crate) mod scratch;
pub(crate) mod tasks;
