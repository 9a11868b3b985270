//! Where entries and purges are kept.

use std::path::PathBuf;
use std::time::Duration;

use super::{Breaker, mebibytes, seconds};
use crate::{Glob, Secret, Size};

settings! {
    /// The cache in this node's memory.
    L1 {
        enabled: bool = true,
        max_size: Size = mebibytes(256),
        /// A larger reply passes through uncached.
        max_entry_size: Size = mebibytes(32),
        /// An entry that is not asked for leaves after this long.
        idle: Duration = seconds(300),
        admit: Admit = Admit::All,
    }

    /// Which keys count as hot, over the whole fleet.
    HotKeys {
        enabled: bool = true,
        window: Duration = seconds(30),
        /// The window slides in this many steps.
        slots: u32 = 10,
        /// Accesses in one window.
        threshold: u64 = 100,
        /// The most keys that are hot by their count.
        top: usize = 100,
        /// Keys, or URL patterns.
        always: Vec<Glob>,
        never: Vec<Glob>,
    }

    /// Give one of `url`, `cluster` and `sentinel`.
    Redis {
        url: Option<Secret>,
        cluster: Vec<Secret>,
        sentinel: Option<Sentinel>,
        username: Option<String>,
        password: Option<Secret>,
        tls: Option<ClientTls>,
        /// Starts every key. Nodes with one Redis and one prefix are one fleet.
        prefix: String = "minibar".to_owned(),
        /// The longest that a lookup waits for Redis to start answering.
        timeout: Duration = Duration::from_millis(100),
        breaker: RedisBreaker,
    }

    #[derive(Copy)]
    RedisBreaker {
        failures: u32 = 5,
        open_for: Duration = seconds(1),
    }

    /// PEM files.
    ClientTls {
        /// Trusted in place of the system's roots.
        ca: Option<PathBuf>,
        cert: Option<PathBuf>,
        key: Option<PathBuf>,
    }

    Purge {
        /// A Redis for the log alone.
        redis: Option<Redis>,
        /// Purged items remembered. An entry not checked since the oldest is a miss.
        max_log: usize = 250_000,
        /// The most that the log takes in Redis. It also keeps to a quarter of `maxmemory`.
        max_log_size: Size = mebibytes(64),
        /// Purges held on disk while Redis is out of reach.
        max_outbox: usize = 10_000,
        /// A node silent for this long no longer holds purges up.
        node_timeout: Duration = seconds(15),
        /// A node cut off from the log for this long stops serving hits.
        max_silence: Option<Duration>,
    }

    Compression {
        min_size: Size = Size(1 << 10),
        /// Compress small replies in Redis with a dictionary trained on their route.
        dictionaries: bool,
    }
}

choice! {
    Admit { All, Hot }
}

required! {
    Sentinel {
        urls: Vec<Secret>,
        master: String,
    }
}

pub enum Topology<'a> {
    Single(&'a Secret),
    Cluster(&'a [Secret]),
    Sentinel(&'a Sentinel),
}

impl Redis {
    pub fn topology(&self) -> Topology<'_> {
        match (&self.url, &self.sentinel) {
            (Some(url), _) => Topology::Single(url),
            (None, Some(sentinel)) => Topology::Sentinel(sentinel),
            (None, None) => Topology::Cluster(&self.cluster),
        }
    }
}

impl From<RedisBreaker> for Breaker {
    fn from(RedisBreaker { failures, open_for }: RedisBreaker) -> Self {
        Self { failures, open_for }
    }
}
