//! The admin API, on a listener of its own. `openapi.json` describes it.

mod entries;
mod filters;
mod guard;
mod listener;
mod page;
mod purges;
mod stats;
mod warm;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post, put};
use axum::{Json, Router, middleware};
use bytes::Bytes;
use cache_core::origin::OriginError;
use cache_core::{Cache, metrics, offload};
use http::StatusCode;
use minibar_config as config;
use serde_json::{Value, json};

pub use self::entries::Described;
pub use self::listener::AdminListener;
use crate::downstream::Traffic;
use crate::problem::Problem;
use crate::reload::Live;
use crate::telemetry::Telemetry;

const DEFAULT_WAIT: Duration = Duration::from_secs(2);

pub struct Admin {
    pub node: String,
    pub settings: config::Admin,
    pub cache: Arc<Cache>,
    pub live: Arc<Live>,
    pub traffic: Arc<Traffic>,
    pub telemetry: Arc<Telemetry>,
}

type Shared = State<Arc<Admin>>;

impl Admin {
    /// `patience` is for a request's body.
    fn router(self, patience: Duration) -> Router {
        metrics::register_all();
        let admin = Arc::new(self);
        let filter =
            get(filters::show).put(filters::load).post(filters::add).delete(filters::unload);
        let wrong_method = async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "bad_method", "not with this method")
        };
        Router::new()
            .route("/v1/purge", post(purges::take))
            .route("/v1/purges", get(purges::latest))
            .route("/v1/purges/{id}", get(purges::one))
            .route("/v1/entries", put(entries::put))
            .route("/v1/entries/lookup", post(entries::look_up))
            .route("/v1/explain", post(entries::explain))
            .route("/v1/warm", post(warm::warm))
            .route("/v1/filters/{route}", filter)
            .route("/v1/reload", post(reload))
            .route("/v1/hot", get(stats::hot))
            .route("/v1/nodes", get(stats::nodes))
            .route("/v1/stats", get(stats::stats))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "not_found", "no such call"))
            .method_not_allowed_fallback(wrong_method)
            .layer(DefaultBodyLimit::disable())
            .layer(middleware::from_fn_with_state((Arc::clone(&admin), patience), guard::guard))
            .merge(page::router())
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(stats::ready))
            .route("/metrics", get(stats::scrape))
            .with_state(admin)
    }

    fn check_batch(&self, name: &str, len: usize) -> Result<(), Problem> {
        let most = self.settings.max_batch;
        let refusal = || Problem::bad_request(format!("`{name}` must be a list of at most {most}"));
        (len <= most).then_some(()).ok_or_else(refusal)
    }
}

async fn parse<T: serde::de::DeserializeOwned + Send + 'static>(body: Bytes) -> Result<T, Problem> {
    offload::sized(body.len(), move || serde_json::from_slice(&body))
        .await
        .map_err(Problem::bad_request)
}

/// Runs a change in a task of its own, so that a caller who hangs up cannot leave it half taken.
async fn detached<T: Send + 'static, E: Into<Problem> + Send + 'static>(
    change: impl Future<Output = Result<T, E>> + Send + 'static,
) -> Result<T, Problem> {
    tokio::spawn(change).await.or(Err(OriginError::Internal))?.map_err(Into::into)
}

async fn reload(State(admin): Shared) -> Result<Json<Value>, Problem> {
    let refusal =
        |cause| Problem::new(StatusCode::BAD_REQUEST, "invalid_config", format!("{cause:#}"));
    Ok(Json(json!({"restart_needed": admin.live.reload().await.map_err(refusal)?})))
}
