//! What a node tells about itself.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use cache_core::metrics;
use http::header;
use prometheus::core::Collector;
use serde_json::{Value, json};

use super::Shared;
use crate::problem::Problem;

/// A metric's values, summed by one of its labels.
fn sums(metric: &dyn Collector, label: &str) -> BTreeMap<String, f64> {
    let mut sums = BTreeMap::new();
    for series in metric.collect().iter().flat_map(|family| family.get_metric()) {
        if let Some(label) = series.get_label().iter().find(|pair| pair.name() == label) {
            let value = series.get_counter().get_value() + series.get_gauge().get_value();
            *sums.entry(label.value().to_owned()).or_default() += value;
        }
    }
    sums
}

pub(super) async fn stats(State(admin): Shared) -> Json<Value> {
    let counts = [
        ("hits", &metrics::HITS),
        ("misses", &metrics::MISSES),
        ("coalesced", &metrics::COALESCED),
        ("bypasses", &metrics::BYPASSES),
        ("calls_saved", &metrics::CALLS_SAVED),
    ];
    let counts = counts.map(|(name, counter)| (name, sums(&**counter, "route")));
    let (seconds, routes) = (sums(&*metrics::SECONDS_SAVED, "route"), admin.live.routes.load());
    let of_route = |route: &String| {
        let mut own = json!({"seconds_saved": seconds.get(route).unwrap_or(&0.0)});
        for (name, sums) in &counts {
            own[name] = sums.get(route).map_or(0, |sum| *sum as u64).into();
        }
        own
    };
    let by_route: BTreeMap<_, _> =
        routes.all.iter().map(|one| (&one.name, of_route(&one.name))).collect();
    let suppliers = routes.upstreams.values().map(|upstream| &upstream.guard.breaker);
    let breakers = suppliers.chain(admin.cache.redis_breaker());
    Json(json!({
        "node": admin.node,
        "version": env!("CARGO_PKG_VERSION"),
        "in_step": admin.cache.purges.is_in_step(),
        "l1": {"entries": metrics::L1_ENTRIES.get(), "bytes": metrics::L1_BYTES.get()},
        "routes": by_route,
        "breakers": breakers.map(|one| (one.name(), one.state())).collect::<BTreeMap<_, _>>(),
        "tenants": admin.cache.tenants.snapshot(),
    }))
}

pub(super) async fn hot(State(admin): Shared) -> Json<Value> {
    Json(json!({"keys": *admin.cache.hot.list()}))
}

pub(super) async fn nodes(State(admin): Shared) -> Result<Json<Value>, Problem> {
    let nodes = admin.cache.purges.nodes().await;
    Ok(Json(
        json!({"nodes": nodes.map_err(|why| Problem::unavailable("redis_unavailable", why, 1))?}),
    ))
}

pub(super) async fn ready(State(admin): Shared) -> Result<&'static str, Problem> {
    match admin.traffic.is_stopping() {
        true => Err(Problem::unavailable("shutting_down", "this node is shutting down", 1)),
        false => Ok("ready\n"),
    }
}

pub(super) async fn scrape(State(admin): Shared) -> impl IntoResponse {
    admin.telemetry.count_dropped();
    let encode = || prometheus::TextEncoder::new().encode_to_string(&prometheus::gather());
    let text = cache_core::offload::blocking(encode).await;
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text.unwrap_or_default())
}
