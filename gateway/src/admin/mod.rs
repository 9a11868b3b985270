//! The admin API, on a listener of its own.

mod entries;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::BytesRejection;
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use bytes::Bytes;
use cache_core::purge::{Event, Purge, PurgeError};
use cache_core::request::Target;
use cache_core::{Cache, metrics, url};
use http::{HeaderMap, StatusCode, header};
use minibar_config as config;
use prometheus::core::Collector;
use serde_json::{Map, Value, json};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use crate::problem::Problem;
use crate::reload::Live;

const DEFAULT_WAIT: Duration = Duration::from_secs(2);
const MAX_WAIT: Duration = Duration::from_secs(60);

pub struct Admin {
    pub node: String,
    pub settings: config::Admin,
    pub cache: Arc<Cache>,
    pub live: Arc<Live>,
    pub stopping: watch::Receiver<bool>,
}

type Shared = State<Arc<Admin>>;

impl Admin {
    pub fn router(self) -> Router {
        metrics::register_all();
        let admin = Arc::new(self);
        Router::new()
            .route("/v1/purge", post(purge))
            .route("/v1/purges", get(purges))
            .route("/v1/purges/{id}", get(one_purge))
            .route("/v1/entries", put(entries::put))
            .route("/v1/entries/lookup", post(entries::look_up))
            .route("/v1/explain", post(entries::explain))
            .route("/v1/reload", post(reload))
            .route("/v1/nodes", get(nodes))
            .route("/v1/stats", get(stats))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "not_found", "no such call"))
            .layer(DefaultBodyLimit::max(*admin.settings.max_body_size))
            .layer(middleware::from_fn_with_state(Arc::clone(&admin), guard))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(scrape))
            .with_state(admin)
    }
}

async fn guard(State(admin): Shared, request: Request, next: Next) -> Result<Response, Problem> {
    let headers = request.headers();
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let target = Target {
        https: false,
        authority: text("host").unwrap_or_default(),
        path: "/",
        query: None,
    };
    // Without a token, a name could be a hostile page's own, rebound to this address.
    let rebound = admin.settings.token.is_none() && !url::site(target.host()).is_empty();
    let foreign = text("origin")
        .is_some_and(|origin| origin.strip_prefix("http://") != Some(target.authority));
    if rebound
        || foreign
        || text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
    {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "cross_origin",
            "this request could come from a web page",
        ));
    }
    if let Some(token) = &admin.settings.token {
        let given = text("authorization")
            .and_then(|value| value.strip_prefix("Bearer "))
            .unwrap_or_default();
        let digest = |text: &str| *blake3::hash(text.as_bytes()).as_bytes();
        if !bool::from(digest(given).ct_eq(&digest(token.expose()))) {
            let problem = Problem::new(
                StatusCode::UNAUTHORIZED,
                "unauthorized",
                "the admin token is missing or wrong",
            );
            return Ok(([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response());
        }
    }
    Ok(next.run(request).await)
}

fn parse<T: serde::de::DeserializeOwned>(
    body: Result<Bytes, BytesRejection>,
) -> Result<T, Problem> {
    let body =
        body.map_err(|refusal| Problem::new(refusal.status(), "bad_body", refusal.body_text()))?;
    serde_json::from_slice(&body).map_err(Problem::bad_request)
}

/// Runs a change in a task of its own, so that a caller who hangs up cannot leave it half taken.
async fn detached<T: Send + 'static>(
    change: impl Future<Output = Result<T, PurgeError>> + Send + 'static,
) -> Result<T, Problem> {
    let taken = tokio::spawn(change).await.map_err(|panic| panic.to_string());
    let taken = taken.and_then(|taken| taken.map_err(|error| error.to_string()));
    taken.map_err(|cause| Problem::unavailable("purge_not_taken", cause, 1))
}

async fn purge(
    State(admin): Shared,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<Response, Problem> {
    let mut fields: Map<String, Value> = parse(body)?;
    let wait = fields
        .remove("wait")
        .map(|wait| config::parse_duration(wait.to_string().trim_matches('"')));
    let wait = wait
        .unwrap_or(Ok(DEFAULT_WAIT))
        .map_err(|cause| Problem::bad_request(format!("wait: {cause}")))?;
    let purge: Purge = serde_json::from_value(fields.into()).map_err(Problem::bad_request)?;
    let most = admin.settings.max_batch;
    if !(1..=most).contains(&purge.len()) {
        return Err(Problem::bad_request(format!(
            "name 1 to {most} keys, urls, patterns, tags, routes or tenants, or all"
        )));
    }
    if let Some(unknown) = purge
        .routes
        .iter()
        .find(|name| admin.live.routes.load().all.iter().all(|route| route.name != **name))
    {
        return Err(Problem::bad_request(format!("no route is called {unknown:?}")));
    }
    let trace_id =
        headers.get("traceparent").and_then(|parent| parent.to_str().ok()?.split('-').nth(1));
    let event = Event::new(
        purge,
        Some(admin.node.clone()),
        trace_id.filter(|id| id.len() == 32).map(str::to_owned),
    );
    let report =
        detached(async move { admin.cache.purges.submit(event, wait.min(MAX_WAIT)).await }).await?;
    Ok((if report.complete { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(report))
        .into_response())
}

async fn purges(State(admin): Shared) -> Json<Value> {
    Json(json!({"purges": admin.cache.purges.latest(100).await}))
}

async fn one_purge(
    State(admin): Shared,
    Path(id): Path<String>,
) -> Result<impl IntoResponse, Problem> {
    let unknown =
        || Problem::new(StatusCode::NOT_FOUND, "not_found", "no recent purge has this id");
    admin.cache.purges.find(&id).await.map(Json).ok_or_else(unknown)
}

async fn nodes(State(admin): Shared) -> Result<Json<Value>, Problem> {
    let nodes = admin
        .cache
        .purges
        .nodes()
        .await
        .map_err(|error| Problem::unavailable("redis_unavailable", error, 1))?;
    Ok(Json(json!({"nodes": nodes})))
}

async fn stats(State(admin): Shared) -> Json<Value> {
    let mut routes: BTreeMap<_, BTreeMap<_, u64>> = BTreeMap::new();
    for (name, counter) in [
        ("hits", &metrics::HITS),
        ("misses", &metrics::MISSES),
        ("coalesced", &metrics::COALESCED),
        ("bypasses", &metrics::BYPASSES),
    ] {
        let families = counter.collect();
        for route in &admin.live.routes.load().all {
            let series = families.iter().flat_map(|family| family.get_metric());
            let own = series.filter(|one| {
                one.get_label()
                    .iter()
                    .any(|label| label.name() == "route" && label.value() == route.name)
            });
            routes
                .entry(route.name.clone())
                .or_default()
                .insert(name, own.map(|one| one.get_counter().get_value() as u64).sum());
        }
    }
    let l1 = json!({"entries": metrics::L1_ENTRIES.get(), "bytes": metrics::L1_BYTES.get()});
    Json(
        json!({"node": admin.node, "in_step": admin.cache.purges.is_in_step(), "l1": l1, "routes": routes, "tenants": admin.cache.tenants.snapshot()}),
    )
}

async fn reload(State(admin): Shared) -> Result<Json<Value>, Problem> {
    let refusal = |cause| Problem::new(StatusCode::BAD_REQUEST, "invalid_config", cause);
    Ok(Json(json!({"restart_needed": admin.live.reload().await.map_err(refusal)?})))
}

async fn ready(State(admin): Shared) -> Result<&'static str, Problem> {
    if *admin.stopping.borrow() {
        Err(Problem::unavailable("shutting_down", "this node is shutting down", 1))
    } else {
        Ok("ready\n")
    }
}

async fn scrape() -> impl IntoResponse {
    let text = prometheus::TextEncoder::new().encode_to_string(&prometheus::gather());
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text.unwrap_or_default())
}
