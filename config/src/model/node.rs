//! The top level, and the settings of the process itself.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::*;
use crate::{HeaderName, Secret, Sha256, Size};

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

settings! {
    Config {
        /// Where clients connect.
        listen: Vec<Listener> = vec![Listener { address: loopback(8080), tls: None }],
        /// I/O threads. Default: the cores available.
        threads: Option<usize>,
        /// This node's name in the fleet. Default: unique to this host and listener.
        node: Option<String>,
        /// Holds purges not yet published.
        state_dir: Option<PathBuf>,
        admin: Admin,
        limits: Limits,
        log: Log,
        l1: L1,
        /// Leave out for one node, all in memory.
        redis: Option<Redis>,
        purge: Purge,
        compression: Compression,
        client_keys: ClientKeys,
        upstreams: BTreeMap<String, Upstream>,
        /// The first that matches wins.
        routes: Vec<Route>,
    }

    Admin {
        listen: SocketAddr = loopback(9090),
        /// Must be set to listen beyond loopback.
        token: Option<Secret>,
        max_body_size: Size = mebibytes(16),
        /// The most items in one call.
        max_batch: usize = 10_000,
    }

    Limits {
        /// The longest that a client may stall while it sends or receives.
        client_timeout: Duration = seconds(30),
        keepalive_timeout: Duration = seconds(75),
        /// Memory for fetches under way and for writes on their way to Redis.
        buffers: Size = mebibytes(256),
    }

    /// Keys that the gateway itself asks of callers, on routes with `require_client_key`.
    ClientKeys {
        header: HeaderName = HeaderName(http::HeaderName::from_static("minibar-key")),
        keys: Vec<ClientKey>,
    }

    Log {
        format: LogFormat = LogFormat::Text,
        level: LogLevel = LogLevel::Info,
    }

}

required! {
    ClientKey {
        sha256: Sha256,
        tenant: String,
    }

    Listener {
        address: SocketAddr,
        tls: Option<ServerTls>,
    }

    /// PEM files.
    ServerTls {
        cert: PathBuf,
        key: PathBuf,
    }


}

choice! {
    LogFormat { Text, Json }
    LogLevel { Error, Warn, Info, Debug }
}
