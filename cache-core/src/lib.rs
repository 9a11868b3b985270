//! Minibar's cache as a library. It knows `http` types and the config, and no server.
//!
//! A request goes one way: key, L1, join or lead a fetch, L2, origin, policy, store.

pub mod breaker;
pub mod budget;
mod cache;
pub mod clock;
pub mod compression;
mod digest;
pub mod document;
mod draft;
pub mod entry;
mod fetch;
pub mod filter;
pub mod hot;
pub mod inspect;
pub mod key;
pub mod l1;
mod l2;
pub mod metrics;
pub mod offload;
pub mod origin;
pub mod outcome;
pub mod purge;
pub mod push;
pub mod quota;
mod redis;
pub mod request;
pub mod resident;
pub mod rfc;
mod route;
mod scratch;
mod tasks;
pub mod tenants;
pub mod url;
pub mod warm;

pub use self::cache::{Cache, Node, StartError};
pub use self::route::{CachedRoute, Look, Pending, Reply, Served, StoredReply};
