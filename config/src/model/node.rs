//! The top level, and the settings of the process itself.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::*;
use crate::{HeaderName, Network, Secret, Sha256, Share, Size, UpstreamUrl};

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
        /// Load balancers whose `X-Forwarded-*` headers are believed.
        trusted_proxies: Vec<Network>,
        admin: Admin,
        limits: Limits,
        log: Log,
        traces: Traces,
        l1: L1,
        /// Leave out for one node, all in memory.
        redis: Option<Redis>,
        purge: Purge,
        compression: Compression,
        hot_keys: HotKeys,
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
        /// Bytes a second. A client may fall `client_timeout` behind this, over a whole body.
        min_rate: Size = Size(1 << 10),
        keepalive_timeout: Duration = seconds(75),
        /// The request line and headers together.
        max_header_size: Size = Size(64 << 10),
        /// Open connections from clients.
        max_connections: usize = 20_000,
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
        /// A line for each request.
        access: bool,
    }

    /// A span for each request, sent as OTLP over HTTP.
    Traces {
        /// The collector, such as `http://127.0.0.1:4318`.
        otlp: Option<UpstreamUrl>,
        /// Set on every export.
        headers: BTreeMap<HeaderName, Secret>,
        /// Of the traces that start here. A caller's own decision stands.
        sample: Share = Share(1.0),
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
