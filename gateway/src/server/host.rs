//! Fitting a node to its host: its name, its folder, and the limit on open files.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use cache_core::Node;
use minibar_config::{Config, Limits, Topology};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The files reserved for the runtime, listeners, logs, the outbox, the admin API, and clients that
/// are being refused.
const BASE_FILES: usize = 96;

/// What one Redis server takes beyond a connection for each thread.
const FILES_PER_REDIS_SERVER: usize = 4;

/// The config names only some of a cluster's servers.
const ASSUMED_CLUSTER_MASTERS: usize = 8;

/// In a default `state_dir`: a digest that tells which fleet its outbox is for.
const FLEET_FILE: &str = "fleet-id";

/// Raises the limit on open files as far as it goes, and returns limits that fit it.
pub(super) fn fit_file_limit(config: &Config) -> Limits {
    let mut limits = config.limits.clone();
    let files = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let Some(limit) = getrlimit(Resource::Nofile).current else { return limits };
    let limit = usize::try_from(limit).unwrap_or(usize::MAX);
    let free = limit.saturating_sub(BASE_FILES + redis_files(config));
    let calls: usize = config.upstreams.values().map(|upstream| upstream.concurrency.max).sum();
    // Suppliers get a file for each call that they allow, or else as many as the clients.
    let fitting = (free - calls.min(free / 2)).max(1);
    if fitting < limits.max_connections {
        const LOWERED: &str = "`limits.max_connections` is lowered to fit the limit on open files";
        if fitting < limits.max_connections / 2 {
            tracing::warn!(open_files = limit, max_connections = fitting, "{LOWERED}");
        } else {
            tracing::info!(open_files = limit, max_connections = fitting, "{LOWERED}");
        }
        limits.max_connections = fitting;
    }
    limits
}

fn redis_files(config: &Config) -> usize {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let per_server = config.threads.unwrap_or_else(cores) + FILES_PER_REDIS_SERVER;
    let of_routes = config.routes.iter().filter_map(|route| route.cache.as_ref()?.redis.as_ref());
    let all = config.redis.iter().chain(&config.purge.redis).chain(of_routes);
    let files = all.map(|redis| match redis.topology() {
        Topology::Single(_) => per_server,
        Topology::Sentinel(sentinel) => per_server + sentinel.urls.len(),
        Topology::Cluster(urls) => per_server * urls.len().max(ASSUMED_CLUSTER_MASTERS),
    });
    files.sum()
}

/// This node's identity. A default `state_dir` takes over the purges left beside it.
pub(super) fn node(config: &Config, listener: SocketAddr, overlaps: bool) -> Node {
    let address = format!("{}/{listener}", gethostname::gethostname().to_string_lossy());
    let name = config.node.clone().unwrap_or_else(|| address.replace('/', "-"));
    let state_dir = config.state_dir.clone().unwrap_or_else(|| {
        let home = std::env::home_dir().map_or_else(PathBuf::new, |home| home.join(".local/state"));
        let own = home.join("minibar").join(&name);
        if let Some(fleet) = fleet_id(config) {
            adopt_outboxes(&own, &fleet, listener);
        }
        own
    });
    Node { name, address, state_dir, overlaps }
}

/// A digest of where the purge log is, without any login.
fn fleet_id(config: &Config) -> Option<String> {
    let redis = config.purge.redis.as_ref().or(config.redis.as_ref())?;
    let (urls, master) = match redis.topology() {
        Topology::Single(url) => (std::slice::from_ref(url), ""),
        Topology::Cluster(urls) => (urls, ""),
        Topology::Sentinel(sentinel) => (&sentinel.urls[..], &*sentinel.master),
    };
    let places = urls.iter().filter_map(|url| url.expose().rsplit('@').next()?.split('?').next());
    let places = places.map(|place| place.split_once("://").map_or(place, |(_, rest)| rest));
    let words: Vec<_> = places.chain([master, &redis.prefix]).collect();
    Some(cache_core::key::Key::of(words.join(" ").as_bytes()).to_string())
}

/// The default folder is named after the node, and a new container has a new name. So this moves in
/// the unpublished purges of this fleet's other folders. If their node still runs, it publishes them
/// too, and the repeat is skipped.
fn adopt_outboxes(own: &Path, fleet: &str, listener: SocketAddr) {
    _ = fs::create_dir_all(own.join("outbox"))
        .and_then(|()| fs::write(own.join(FLEET_FILE), fleet));
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    for other in entries(own.parent().unwrap_or(own)).map(|entry| entry.path()) {
        let is_same_fleet = match fs::read_to_string(other.join(FLEET_FILE)) {
            Ok(theirs) => theirs == fleet,
            // Release 0.1 does not record its fleet, so its folder is recognised by the listener in
            // its name.
            Err(_) => other.to_string_lossy().ends_with(&format!("-{listener}")),
        };
        if other == own || !is_same_fleet {
            continue;
        }
        let files = entries(&other.join("outbox")).map(|entry| (entry.path(), entry.file_name()));
        for (file, name) in files.filter(|(file, _)| file.extension() == Some("json".as_ref())) {
            match fs::rename(&file, own.join("outbox").join(name)) {
                Ok(()) => tracing::info!(?file, "took over a purge that another node left"),
                Err(error) => tracing::warn!(?file, %error, "could not take over a purge"),
            }
        }
    }
}
