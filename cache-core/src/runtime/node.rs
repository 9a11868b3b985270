//! Who this node is, and why it may fail to start.

use std::path::PathBuf;

/// One process in a fleet.
#[derive(Clone, Debug)]
pub struct Node {
    /// What purge reports and logs call it.
    pub name: String,
    /// Unique to this host and listener.
    pub address: String,
    /// Holds the purges that it has not published yet.
    pub state_dir: PathBuf,
    /// It is taking over from a process that still runs at this address.
    pub overlaps: bool,
}

/// Why a cache or a route cannot start. A Redis that is down is no reason.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The settings for Redis cannot be used.
    #[error("redis: {0}")]
    Redis(redis::RedisError),
    /// A certificate or the outbox cannot be read.
    #[error("{path} cannot be read: {source}")]
    File {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        source: std::io::Error,
    },
}
