//! What all routes of a node share.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use minibar_config::Config;

use crate::breaker::Breaker;
use crate::budget::Budget;
use crate::clock::Clock;
use crate::filter::Filters;
use crate::hot::Hot;
use crate::l1::L1;
use crate::l2::Library;
use crate::purge::{Purges, Table};
use crate::redis::Redis;
use crate::tasks::Tasks;
use crate::tenants::TenantStats;
use crate::url::{QueryFilter, UrlPurge};

#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    /// Unique to this host and listener.
    pub address: String,
    pub state_dir: PathBuf,
    /// It is taking over from a process that still runs at this address.
    pub overlaps: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("redis: {0}")]
    Redis(redis::RedisError),
    #[error("{path} cannot be read: {source}")]
    File { path: PathBuf, source: std::io::Error },
}

pub struct Cache {
    pub clock: Clock,
    pub purges: Purges,
    pub tenants: TenantStats,
    pub hot: Arc<Hot>,
    /// `limits.buffers`.
    pub budget: Arc<Budget>,
    pub(crate) config: Config,
    pub(crate) l1: L1,
    pub(crate) redis: Option<Arc<Redis>>,
    pub(crate) table: Arc<Table>,
    /// The versions pushed, on a node without Redis.
    pub(crate) versions: moka::sync::Cache<crate::key::Key, u64>,
    pub(crate) dictionaries: Library,
    pub(crate) filters: Filters,
    pub(crate) tasks: Tasks,
}

impl Cache {
    /// Succeeds even if Redis is down.
    pub async fn start(config: &Config, node: &Node) -> Result<Arc<Self>, StartError> {
        let (clock, tasks) = (Clock::default(), Tasks::default());
        let open = |name: &str, settings: Option<_>| {
            settings.map(|s| Redis::new(name.into(), s)).transpose()
        };
        let redis = open("redis", config.redis.as_ref())?;
        let log = open("redis:purge", config.purge.redis.as_ref())?.or(redis.clone());
        let table = Arc::new(Table::new(config.purge.max_log));
        // Before the log is read, so that its URL purges are spelled for every route.
        for route in &config.routes {
            route.cache.as_ref().map(|cache| table.scope(&QueryFilter::of_route(route, cache)));
        }
        let purges =
            Purges::start(&config.purge, (node, &clock), Arc::clone(&table), log, &tasks).await?;
        let (hot, budget) = (Hot::new(&config.hot_keys), Budget::new(*config.limits.buffers));
        let l1 = L1::new(&config.l1, Arc::clone(&hot), clock.clone());
        let cache = Arc::new(Self {
            clock,
            purges,
            tenants: TenantStats::default(),
            config: config.clone(),
            versions: moka::sync::Cache::builder()
                .max_capacity(1_000_000)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
            dictionaries: Library::new(1024),
            filters: Filters::default(),
            hot,
            l1,
            redis,
            table,
            budget,
            tasks,
        });
        let tidied = Arc::clone(&cache);
        cache.tasks.spawn(async move {
            loop {
                tidied.l1.tidy();
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        });
        cache.detect_hot_keys().await;
        Ok(cache)
    }

    pub fn redis_breaker(&self) -> Option<&Arc<Breaker>> {
        self.redis.as_ref().map(|redis| &redis.breaker)
    }

    pub fn redis_is_down(&self) -> bool {
        self.redis.as_ref().is_some_and(|redis| !redis.is_healthy())
    }

    /// Ends the GET entries of `urls` on this node at once, and on the others in the background.
    pub fn invalidate(&self, urls: Vec<UrlPurge>) {
        if !urls.is_empty() {
            drop(self.tasks.spawn_job(self.purges.invalidate(urls)));
        }
    }

    /// Finishes writes to Redis, flushes the outbox and leaves the fleet.
    pub async fn shut_down(&self) {
        self.tasks.finish_jobs(Duration::from_secs(2)).await;
        self.purges.flush().await;
        self.tasks.stop_loops().await;
        self.purges.leave().await;
    }
}
