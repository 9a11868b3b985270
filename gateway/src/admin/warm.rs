//! Fetching entries before anyone asks.

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use cache_core::outcome::{Outcome, Stored};
use cache_core::warm::{WarmError, Warmed};
use http::HeaderMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::entries::Described;
use super::{Shared, parse};
use crate::problem::Problem;
use crate::proxy::forwarding;

const MAX_CONCURRENCY: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Warming {
    requests: Vec<Described>,
    concurrency: Option<usize>,
    /// For the requests that name none.
    host: Option<String>,
}

fn failure(problem: &Problem) -> Value {
    json!({"warm": false, "code": problem.code, "error": problem.detail})
}

fn result(warmed: Result<Warmed, WarmError>) -> Value {
    let Warmed { status, outcome, is_stored } = match warmed {
        Ok(warmed) => warmed,
        Err(WarmError::Origin(error)) => return failure(&error.into()),
        Err(bypass) => return failure(&Problem::bad_request(bypass)),
    };
    let mut result =
        json!({"warm": is_stored, "status": status.as_u16(), "outcome": Outcome::label(outcome)});
    if !is_stored {
        let why = match outcome {
            Outcome::Fetched { stored: Stored::Yes, .. } => Some("neither L1 nor Redis took it"),
            _ => outcome.unstored().map(<&str>::from),
        };
        let why = why.map(|why| format!(": {why}"));
        result["code"] = "not_stored".into();
        result["error"] =
            format!("a {} was not stored{}", status.as_u16(), why.unwrap_or_default()).into();
    }
    result
}

/// A request that is at fault fails alone, since a batch may be thousands from a log.
pub(super) async fn warm(
    State(admin): Shared,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Json<Value>, Problem> {
    let Warming { requests, concurrency, host } = parse(body).await?;
    admin.check_batch("requests", requests.len())?;
    let concurrency = Some(concurrency.unwrap_or(8)).filter(|n| (1..=MAX_CONCURRENCY).contains(n));
    let concurrency = concurrency.ok_or_else(|| {
        Problem::bad_request(format!("`concurrency` must be from 1 to {MAX_CONCURRENCY}"))
    })?;
    let (trace, mut work, mut results) = (admin.telemetry.trace(&headers), Vec::new(), Vec::new());
    for described in requests {
        let routed = admin.cached(described.or_host(host.as_deref())).await;
        results.push(routed.as_ref().err().map(failure));
        work.extend(routed.map(|(route, request)| {
            let forwarded = forwarding::shared(request, &route, None, &trace);
            (route, forwarded)
        }));
    }
    let mut warmed = admin.cache.warm(work, concurrency).await.into_iter().map(result);
    let results: Vec<_> =
        results.into_iter().map(|failed| failed.or_else(|| warmed.next())).collect();
    Ok(Json(json!({"results": results})))
}
