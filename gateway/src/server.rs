//! Starting and stopping the process.

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use cache_core::{Cache, Node};
use minibar_config::{Config, LogFormat, LogLevel};
use pingora_core::listeners::tls::TlsSettings;
use pingora_core::listeners::{L4BufferSettings, ListenerConfig};
use pingora_core::server::configuration::ServerConf;
use pingora_core::services::Service;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio_util::task::TaskTracker;
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use crate::admin::Admin;
use crate::proxy::Proxy;
use crate::reload::Live;

/// How long requests under way may take after SIGTERM.
const DRAIN: Duration = Duration::from_secs(60);

/// The loopback address with `port`, or with any free port if that one is taken.
pub fn free_address(port: u16) -> std::io::Result<SocketAddr> {
    TcpListener::bind(&[port, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)))[..])?
        .local_addr()
}

/// Serves until SIGTERM or SIGINT. `ready` gets the first listener's address and the admin API's.
pub fn run(
    config: Config,
    file: Option<PathBuf>,
    ready: impl FnOnce(SocketAddr, SocketAddr),
) -> anyhow::Result<()> {
    start_logging(&config);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = config.threads {
        runtime.worker_threads(threads);
    }
    runtime.enable_all().build()?.block_on(serve(config, file, ready))
}

async fn serve(
    config: Config,
    file: Option<PathBuf>,
    ready: impl FnOnce(SocketAddr, SocketAddr),
) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    let busy = |address| move || format!("cannot listen on {address}");
    let admin_listener = tokio::net::TcpListener::bind(config.admin.listen)
        .await
        .with_context(busy(config.admin.listen))?;
    let admin_address = admin_listener.local_addr()?;
    // Pingora would retry a taken port for half a minute, and then panic.
    let try_port = |address| {
        TcpListener::bind(address).and_then(|bound| bound.local_addr()).with_context(busy(address))
    };
    let addresses = config
        .listen
        .iter()
        .map(|listener| try_port(listener.address))
        .collect::<Result<Vec<_>, _>>()?;
    let first = *addresses.first().context("`listen` needs an address")?;

    let node = node(&config, first);
    let cache = Cache::start(&config, &node).await?;
    let (live, requests) = (Live::new(&config, file, &cache)?, TaskTracker::new());
    let proxy = Proxy {
        live: Arc::clone(&live),
        limits: config.limits.clone(),
        requests: requests.clone(),
    };
    let tuning =
        ServerConf { max_retries: 2, upstream_keepalive_pool_size: 1024, ..ServerConf::default() };
    let mut service = pingora_proxy::http_proxy_service(&Arc::new(tuning), proxy);
    for (listener, address) in config.listen.iter().zip(&addresses) {
        // Pingora would hold a reply of known length in its write buffer until the reply ends.
        let unbuffered = L4BufferSettings { read: None, write: Some(0) };
        let mut endpoint = ListenerConfig::tcp(address.to_string()).l4_buffer(unbuffered);
        if let Some(tls) = &listener.tls {
            let (cert, key) = (tls.cert.to_string_lossy(), tls.key.to_string_lossy());
            let settings = TlsSettings::intermediate(&cert, &key);
            endpoint = endpoint.tls(settings.map_err(|error| anyhow!("{cert}: {error}"))?);
        }
        service.add_listener(endpoint);
    }
    let (stop, stopping) = watch::channel(false);
    let admin = Admin {
        node: node.name,
        settings: config.admin,
        cache: Arc::clone(&cache),
        live: Arc::clone(&live),
        stopping: stopping.clone(),
    };
    let mut serving = tokio::spawn(async move { service.start_service(None, stopping, 1).await });
    while tokio::net::TcpStream::connect(first).await.is_err() && !serving.is_finished() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    tokio::spawn(axum::serve(admin_listener, admin.router()).into_future());
    tracing::info!(proxy = %first, admin = %admin_address, "listening");
    ready(first, admin_address);

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => drop(live.reload().await),
            _ = &mut serving => return Err(anyhow!("the listeners could not be started")),
        }
    }
    stop.send_replace(true);
    requests.close();
    _ = tokio::time::timeout(DRAIN, requests.wait()).await;
    cache.shut_down().await;
    Ok(())
}

fn node(config: &Config, listener: SocketAddr) -> Node {
    let address = format!("{}/{listener}", gethostname::gethostname().to_string_lossy());
    let name = config.node.clone().unwrap_or_else(|| address.replace('/', "-"));
    let home = || std::env::home_dir().map_or_else(PathBuf::new, |home| home.join(".local/state"));
    let state_dir = config.state_dir.clone().unwrap_or_else(|| home().join("minibar").join(&name));
    Node { name, address, state_dir }
}

fn start_logging(config: &Config) {
    let level = match config.log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Pingora's own lines quote requests, credentials included.
    let ours = Targets::new().with_target("minibar", level).with_target("cache_core", level);
    let lines =
        fmt::layer().with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal());
    let lines = match config.log.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(ours)).init();
}
