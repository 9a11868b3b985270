//! The routes in force, and replacing them. A request keeps the ones that it began with.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwap;
use cache_core::{Cache, offload};
use minibar_config::Config;
use tokio::sync::Mutex;

use crate::routes::Routes;
use crate::tls::Certificate;

pub struct Live {
    pub routes: ArcSwap<Routes>,
    pub cache: Arc<Cache>,
    started_with: Config,
    certificates: Vec<Arc<Certificate>>,
    /// Locked for a whole reload, so that an older reading cannot win.
    file: Mutex<Option<PathBuf>>,
}

impl Live {
    pub fn new(
        config: &Config,
        file: Option<PathBuf>,
        cache: &Arc<Cache>,
        certificates: Vec<Arc<Certificate>>,
    ) -> anyhow::Result<Arc<Self>> {
        let routes = ArcSwap::from_pointee(Routes::new(config, cache, None)?);
        Ok(Arc::new(Self {
            routes,
            cache: Arc::clone(cache),
            started_with: config.clone(),
            certificates,
            file: file.into(),
        }))
    }

    /// Returns the changed settings that need a restart.
    pub async fn reload(&self) -> anyhow::Result<Vec<&'static str>> {
        let result = self.replace_routes().await;
        match &result {
            Ok(restart_needed) => tracing::info!(?restart_needed, "reloaded"),
            Err(cause) => {
                tracing::error!(cause = format!("{cause:#}"), "not reloaded; the old config stays")
            }
        }
        result
    }

    async fn replace_routes(&self) -> anyhow::Result<Vec<&'static str>> {
        let turn = self.file.lock().await;
        let file = turn.clone().context("this node was started without a config file")?;
        let (cache, old) = (Arc::clone(&self.cache), self.routes.load_full());
        let certificates = self.certificates.clone();
        let read = move || {
            let config = crate::load(&file, |warning| tracing::warn!(warning, "in the config"))?;
            let routes = Routes::new(&config, &cache, Some(&old))?;
            certificates.iter().try_for_each(|certificate| certificate.renew())?;
            anyhow::Ok((routes, config))
        };
        let (routes, config) = offload::blocking(read).await?;
        self.routes.store(routes.into());
        Ok(self.started_with.restart_needed(&config))
    }
}
