//! Opens connections to one Redis deployment, whatever its shape.

use std::path::Path;
use std::time::Duration;

use minibar_config::{self as config, Secret, Topology};
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo,
    FromRedisValue, IntoConnectionInfo, RedisResult, TlsCertificates, TlsMode,
};
use tokio::sync::Mutex;

use crate::StartError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// After this long the cluster client gives a shard up and reads the slot map again.
const SHARD_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Dialer {
    Single(Client),
    Cluster(ClusterClient),
    Sentinel(Mutex<SentinelClient>),
}

#[derive(Clone)]
pub(super) enum Connection {
    Direct(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Direct(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => Box::pin(command.query_async(connection)).await,
        }
    }
}

impl Dialer {
    pub fn new(settings: &config::Redis) -> Result<Self, StartError> {
        // Fails only if the host program chose a provider already, which is as good.
        #[allow(deprecated, reason = "ring is the provider that Pingora links")]
        let provider = rustls::crypto::ring::default_provider();
        _ = provider.install_default();
        let certificates = settings.tls.as_ref().map(read_certificates).transpose()?;
        match settings.topology() {
            Topology::Single(url) => single(settings, url, certificates),
            Topology::Cluster(urls) => cluster(settings, urls, certificates),
            Topology::Sentinel(found_by) => sentinel(settings, found_by, certificates),
        }
        .map_err(StartError::Redis)
    }

    pub async fn dial(&self) -> RedisResult<Connection> {
        // Callers bound their own waits, each by what it asked for.
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(None);
        let client = match self {
            Self::Cluster(client) => {
                return client.get_async_connection().await.map(Connection::Cluster);
            }
            Self::Single(client) => client.clone(),
            Self::Sentinel(sentinels) => sentinels.lock().await.async_get_client().await?,
        };
        client.get_multiplexed_async_connection_with_config(&options).await.map(Connection::Direct)
    }
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn data_node(settings: &config::Redis, url: &Secret) -> RedisResult<ConnectionInfo> {
    let node = url.expose().into_connection_info()?;
    let mut login = node.redis_settings().clone();
    if let Some(username) = &settings.username {
        login = login.set_username(username);
    }
    if let Some(password) = &settings.password {
        login = login.set_password(password.expose());
    }
    Ok(node.set_redis_settings(login).set_tcp_settings(tcp()))
}

fn single(
    settings: &config::Redis,
    url: &Secret,
    certificates: Option<TlsCertificates>,
) -> RedisResult<Dialer> {
    let node = data_node(settings, url)?;
    match certificates {
        Some(certificates) => Client::build_with_tls(node, certificates),
        None => Client::open(node),
    }
    .map(Dialer::Single)
}

fn cluster(
    settings: &config::Redis,
    urls: &[Secret],
    certificates: Option<TlsCertificates>,
) -> RedisResult<Dialer> {
    let nodes = urls.iter().map(|url| data_node(settings, url)).collect::<Result<Vec<_>, _>>()?;
    let mut builder = ClusterClient::builder(nodes)
        .tcp_settings(tcp())
        .connection_timeout(CONNECT_TIMEOUT)
        .response_timeout(SHARD_TIMEOUT)
        .retries(2)
        .min_retry_wait(10)
        .max_retry_wait(50);
    if let Some(certificates) = certificates {
        builder = builder.certs(certificates);
    }
    builder.build().map(Dialer::Cluster)
}

/// Credentials in the URLs are the sentinels' own; `username` and `password` are the master's.
fn sentinel(
    settings: &config::Redis,
    config::Sentinel { urls, master }: &config::Sentinel,
    certificates: Option<TlsCertificates>,
) -> RedisResult<Dialer> {
    let sentinels = urls.iter().map(|url| url.expose().into_connection_info());
    let sentinels = sentinels.collect::<Result<Vec<_>, _>>()?;
    let addresses = sentinels.iter().map(|sentinel| sentinel.addr().clone());
    let mut builder = SentinelClientBuilder::new(addresses, master, SentinelServerType::Master)?
        .set_client_to_redis_tcp_settings(tcp());
    if let Some(first) = sentinels.first() {
        let login = first.redis_settings();
        builder = builder.set_client_to_redis_db(login.db());
        if let Some(username) = login.username() {
            builder = builder.set_client_to_sentinel_username(username);
        }
        if let Some(password) = login.password() {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if matches!(first.addr(), ConnectionAddr::TcpTls { .. }) {
            builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
            if let Some(certificates) = &certificates {
                builder = builder.set_client_to_sentinel_certificates(certificates.clone());
            }
        }
    }
    if let Some(username) = &settings.username {
        builder = builder.set_client_to_redis_username(username);
    }
    if let Some(password) = &settings.password {
        builder = builder.set_client_to_redis_password(password.expose());
    }
    if let Some(certificates) = certificates {
        builder = builder
            .set_client_to_redis_tls_mode(TlsMode::Secure)
            .set_client_to_redis_certificates(certificates);
    }
    builder.build().map(|client| Dialer::Sentinel(Mutex::new(client)))
}

fn read_certificates(tls: &config::ClientTls) -> Result<TlsCertificates, StartError> {
    let read = |path: &Path| {
        std::fs::read(path).map_err(|source| StartError::File { path: path.to_owned(), source })
    };
    let client_tls = match (&tls.cert, &tls.key) {
        (Some(cert), Some(key)) => {
            Some(ClientTlsConfig { client_cert: read(cert)?, client_key: read(key)? })
        }
        _ => None,
    };
    Ok(TlsCertificates { client_tls, root_cert: tls.ca.as_deref().map(read).transpose()? })
}
