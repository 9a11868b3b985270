//! Taking a purge, and the trail of those taken.

use axum::Json;
use axum::extract::{Path, State};
use bytes::Bytes;
use cache_core::purge::{Event, Purge, PurgeError, Report};
use http::{HeaderMap, StatusCode};
use minibar_config::parse_duration;
use serde_json::{Map, Value, json};
use std::time::Duration;

use super::{DEFAULT_WAIT, Shared, detached, parse};
use crate::problem::Problem;

const MAX_WAIT: Duration = Duration::from_secs(60);

impl From<PurgeError> for Problem {
    fn from(error: PurgeError) -> Self {
        Self::unavailable("purge_not_taken", error, 1)
    }
}

pub(super) async fn take(
    State(admin): Shared,
    headers: HeaderMap,
    body: Bytes,
) -> Result<(StatusCode, Json<Report>), Problem> {
    let mut fields: Map<String, Value> = parse(body).await?;
    let wait = fields.remove("wait").map(|wait| parse_duration(wait.to_string().trim_matches('"')));
    let wait = wait.unwrap_or(Ok(DEFAULT_WAIT));
    let wait = wait.map_err(|cause| Problem::bad_request(format!("wait: {cause}")))?;
    let purge: Purge = serde_json::from_value(fields.into()).map_err(Problem::bad_request)?;
    let most = admin.settings.max_batch;
    if !(1..=most).contains(&purge.len()) {
        return Err(Problem::bad_request(format!(
            "name 1 to {most} keys, urls, patterns, tags, routes or tenants, or all"
        )));
    }
    let is_unknown = |name: &&String| admin.live.routes.load().named(name).is_none();
    if let Some(unknown) = purge.routes.iter().find(is_unknown) {
        return Err(Problem::bad_request(format!("no route is called {unknown:?}")));
    }
    let trace_id = admin.telemetry.trace(&headers).id();
    let event = Event::new(purge, Some(admin.node.clone()), Some(trace_id));
    let report =
        detached(async move { admin.cache.purges.submit(event, wait.min(MAX_WAIT)).await }).await?;
    Ok((if report.complete { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(report)))
}

pub(super) async fn latest(State(admin): Shared) -> Json<Value> {
    Json(json!({"purges": admin.cache.purges.latest(100).await}))
}

pub(super) async fn one(
    State(admin): Shared,
    Path(id): Path<String>,
) -> Result<Json<Report>, Problem> {
    let unknown =
        || Problem::new(StatusCode::NOT_FOUND, "not_found", "no recent purge has this id");
    admin.cache.purges.find(&id).await.map(Json).ok_or_else(unknown)
}
