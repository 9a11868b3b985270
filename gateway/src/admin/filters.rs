//! Loading a route's existence filter, and adding to it.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use bytes::Bytes;
use cache_core::filter::{Filter, FilterError, FilterState};
use http::StatusCode;
use minibar_config::Exists;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Admin, Shared, detached, parse};
use crate::problem::Problem;

type Answer = Result<Json<FilterState>, Problem>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ids {
    ids: Vec<Id>,
    /// Further calls will bring the rest. Only a call that says `false` then ends the loading.
    more: Option<bool>,
}

/// A string, or a number with every digit as it was written.
#[derive(Deserialize)]
#[serde(try_from = "Box<RawValue>")]
struct Id(String);

impl TryFrom<Box<RawValue>> for Id {
    type Error = &'static str;

    fn try_from(raw: Box<RawValue>) -> Result<Self, Self::Error> {
        let is_number = raw.get().starts_with(|first: char| first.is_ascii_digit() || first == '-');
        let text =
            if is_number { Ok(raw.get().to_owned()) } else { serde_json::from_str(raw.get()) };
        text.map(Self).or(Err("an id is a string or a number"))
    }
}

impl From<FilterError> for Problem {
    fn from(error: FilterError) -> Self {
        match error {
            FilterError::NotLoaded => Self::new(StatusCode::CONFLICT, "filter_not_loaded", error),
            _ => Self::unavailable("redis_unavailable", error, 1),
        }
    }
}

fn filter(admin: &Admin, route: &str) -> Result<(Exists, Arc<Filter>), Problem> {
    let found = admin.live.routes.load().named(route).and_then(|route| route.existence.clone());
    let detail = "no route of this name has `exists`";
    found.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "not_found", detail))
}

async fn ids(body: Bytes) -> Result<(Vec<String>, Option<bool>), Problem> {
    let Ids { ids, more } = parse(body).await?;
    Ok((ids.into_iter().map(|id| id.0).collect(), more))
}

pub(super) async fn show(State(admin): Shared, Path(route): Path<String>) -> Answer {
    Ok(Json(filter(&admin, &route)?.1.state().await))
}

pub(super) async fn load(State(admin): Shared, Path(route): Path<String>, body: Bytes) -> Answer {
    let ((settings, filter), (ids, more)) = (filter(&admin, &route)?, ids(body).await?);
    detached(async move { filter.load(&settings, ids, more != Some(true)).await }).await?;
    show(State(admin), Path(route)).await
}

pub(super) async fn add(State(admin): Shared, Path(route): Path<String>, body: Bytes) -> Answer {
    let ((_, filter), (ids, more)) = (filter(&admin, &route)?, ids(body).await?);
    admin.check_batch("ids", ids.len())?;
    detached(async move { filter.add(ids, more == Some(false)).await }).await?;
    show(State(admin), Path(route)).await
}

pub(super) async fn unload(State(admin): Shared, Path(route): Path<String>) -> Answer {
    let (_, filter) = filter(&admin, &route)?;
    detached(async move { filter.unload().await }).await?;
    show(State(admin), Path(route)).await
}
