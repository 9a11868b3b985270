//! Fetching entries before anyone asks.

use cache_core::outcome::{Outcome, Stored};
use cache_core::warm::{WarmError, Warmed};

use super::Incoming;
use super::api::{
    DEFAULT_WARM_CONCURRENCY, MAX_WARM_CONCURRENCY, WarmReply, WarmRequest, WarmResult,
};
use crate::problem::Problem;
use crate::proxy::forwarding;

fn failure(problem: &Problem) -> WarmResult {
    let (code, error) = (Some(problem.code.to_owned()), Some(problem.detail.clone()));
    WarmResult { warm: false, code, error, ..WarmResult::default() }
}

fn result(warmed: Result<Warmed, WarmError>) -> WarmResult {
    let Warmed { status, outcome, is_stored } = match warmed {
        Ok(warmed) => warmed,
        Err(WarmError::Origin(error)) => return failure(&error.into()),
        Err(bypass) => return failure(&Problem::bad_request(bypass)),
    };
    let mut result = WarmResult {
        warm: is_stored,
        status: Some(status.as_u16()),
        outcome: Some(outcome.label().to_owned()),
        ..WarmResult::default()
    };
    if !is_stored {
        let why = match outcome {
            Outcome::Fetched { stored: Stored::Yes, .. } => Some("neither L1 nor Redis took it"),
            _ => outcome.unstored().map(<&str>::from),
        };
        let why = why.map(|why| format!(": {why}"));
        result.code = Some("not_stored".to_owned());
        result.error =
            Some(format!("a {} was not stored{}", status.as_u16(), why.unwrap_or_default()));
    }
    result
}

/// An invalid request gets an error as its result, and the others are still fetched. A batch may
/// be thousands of lines from an access log, and one bad line should not stop it.
pub(super) async fn warm(call: Incoming<WarmRequest>) -> Result<WarmReply, Problem> {
    let Incoming { admin, headers, body: WarmRequest { requests, concurrency, host }, .. } = call;
    admin.check_batch("requests", requests.len())?;
    let concurrency = concurrency.unwrap_or(DEFAULT_WARM_CONCURRENCY);
    if !(1..=MAX_WARM_CONCURRENCY).contains(&concurrency) {
        let detail = format!("`concurrency` must be from 1 to {MAX_WARM_CONCURRENCY}");
        return Err(Problem::bad_request(detail));
    }
    let (trace, mut work, mut results) = (admin.telemetry.trace(&headers), Vec::new(), Vec::new());
    for spec in requests {
        let routed = admin.find_cached_route(spec.with_default_host(host.as_deref())).await;
        results.push(routed.as_ref().err().map(failure));
        work.extend(routed.map(|(route, request)| {
            let forwarded = forwarding::shared(request, &route, None, &trace);
            (route, forwarded)
        }));
    }
    // `results` has a gap for each valid request. These fill the gaps, in order.
    let mut warmed = admin.cache.warm(work, concurrency).await.into_iter().map(result);
    let results = results.into_iter().filter_map(|failed| failed.or_else(|| warmed.next()));
    Ok(WarmReply { results: results.collect() })
}
