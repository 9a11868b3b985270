//! Submitting a purge, and listing recent ones.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use cache_core::purge::{Event, Purge, PurgeError, Report};
use http::StatusCode;

use super::api::{
    DurationSpec, PurgeList, PurgeRequest, PurgeState, PushedVersion, TAGS_ARE_NO_PATTERNS,
};
use super::{DEFAULT_WAIT, Incoming, detached};
use crate::problem::Problem;

const MAX_WAIT: Duration = Duration::from_secs(60);

impl From<PurgeError> for Problem {
    fn from(error: PurgeError) -> Self {
        Self::unavailable("purge_not_taken", error, 1)
    }
}

impl TryFrom<PurgeRequest> for Purge {
    type Error = Problem;

    fn try_from(request: PurgeRequest) -> Result<Self, Problem> {
        Ok(Self {
            keys: parse_each(request.keys)?,
            urls: parse_each(request.urls)?,
            patterns: parse_each(request.patterns)?,
            tags: request.tags,
            routes: request.routes,
            tenants: request.tenants,
            tenant_ids: request.tenant_ids,
            updates: request.updates,
            resources: request.resources,
            all: request.all,
            soft: request.soft,
        })
    }
}

fn parse_each<T: TryFrom<String, Error: Display>>(texts: Vec<String>) -> Result<Vec<T>, Problem> {
    texts.into_iter().map(|text| T::try_from(text).map_err(Problem::bad_request)).collect()
}

impl From<Report> for PurgeState {
    fn from(Report { event, at, published, complete, acked, pending }: Report) -> Self {
        let Event { id, by, trace_id, retries, purge } = Arc::unwrap_or_clone(event);
        let updates = purge.updates.into_iter().map(|update| PushedVersion {
            route: update.route,
            key: update.key.into(),
            version: update.version,
        });
        Self {
            id,
            by,
            trace_id,
            retries,
            keys: texts(purge.keys),
            urls: texts(purge.urls),
            patterns: texts(purge.patterns),
            note: purge
                .tags
                .iter()
                .any(|tag| tag.contains('*'))
                .then(|| TAGS_ARE_NO_PATTERNS.into()),
            tags: purge.tags,
            routes: purge.routes,
            tenant_ids: texts(purge.tenant_ids),
            updates: updates.collect(),
            resources: texts(purge.resources),
            all: purge.all,
            soft: purge.soft,
            at,
            published,
            complete,
            acked,
            pending,
        }
    }
}

fn texts(items: Vec<impl Into<String>>) -> Vec<String> {
    items.into_iter().map(Into::into).collect()
}

pub(super) async fn submit(call: Incoming<PurgeRequest>) -> Result<PurgeState, Problem> {
    let Incoming { admin, headers, body, .. } = call;
    let wait = body.wait.as_ref().map_or(Ok(DEFAULT_WAIT), DurationSpec::parse);
    let wait = wait.map_err(|cause| Problem::bad_request(format!("wait: {cause}")))?;
    let purge = Purge::try_from(body)?;
    let max = admin.settings.max_batch;
    if !(1..=max).contains(&purge.len()) {
        return Err(Problem::bad_request(format!(
            "name 1 to {max} keys, urls, patterns, tags, routes or tenants, or all"
        )));
    }
    purge.routes.iter().try_for_each(|name| admin.check_route(name))?;
    let trace_id = admin.telemetry.trace(&headers).id();
    let event = Event::new(purge, Some(admin.node.clone()), Some(trace_id));
    let report =
        detached(async move { admin.cache.purges.submit(event, wait.min(MAX_WAIT)).await }).await?;
    Ok(report.into())
}

pub(super) async fn list(Incoming { admin, .. }: Incoming) -> Result<PurgeList, Problem> {
    let reports = admin.cache.purges.latest(100).await;
    Ok(PurgeList { purges: reports.into_iter().map(PurgeState::from).collect() })
}

pub(super) async fn show(call: Incoming) -> Result<PurgeState, Problem> {
    let unknown =
        || Problem::new(StatusCode::NOT_FOUND, "not_found", "no recent purge has this id");
    call.admin.cache.purges.find(&call.parameter).await.map(PurgeState::from).ok_or_else(unknown)
}
