//! The calls that name entries by the requests that would find them.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use bytes::Bytes;
use cache_core::compression::Coding;
use cache_core::push::{Found, Push, PushError};
use cache_core::request::Request;
use cache_core::{CachedRoute, offload, rfc};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use minibar_config::parse_duration;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Admin, DEFAULT_WAIT, Shared, detached, parse};
use crate::problem::Problem;
use crate::routes::{self, Body, Routes};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Described {
    method: Option<String>,
    url: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Response {
    status: Option<u16>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    body: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    request: Described,
    response: Option<Response>,
    #[serde(default)]
    deleted: bool,
    ttl: Option<Value>,
    version: u64,
}

/// A body is a string, or JSON that stands for itself.
fn content(
    headers: &BTreeMap<String, String>,
    body: Option<Box<RawValue>>,
) -> Result<(HeaderMap, Bytes), Problem> {
    let mut map = HeaderMap::new();
    for (name, value) in headers.iter().take(256) {
        let header = name.parse::<http::HeaderName>().ok().zip(value.parse().ok());
        map.extend([header
            .ok_or_else(|| Problem::bad_request(format!("the header {name:?} is not valid")))?]);
    }
    if map.len() < headers.len() {
        return Err(Problem::bad_request("give each header once, and at most 256"));
    }
    let body = body.map(|raw| {
        serde_json::from_str(raw.get()).unwrap_or_else(|_| {
            map.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
            raw.get().to_owned()
        })
    });
    Ok((map, body.unwrap_or_default().into()))
}

impl Described {
    pub fn names_host(&self) -> bool {
        !self.url.trim().starts_with('/')
            || self.headers.keys().any(|name| name.eq_ignore_ascii_case("host"))
    }

    /// `host` may start with a scheme.
    pub(super) fn or_host(mut self, host: Option<&str>) -> Self {
        if let Some(host) = host.filter(|_| !self.names_host()) {
            let scheme = if host.contains("://") { "" } else { "http://" };
            self.url = [scheme, host.trim_end_matches('/'), self.url.trim()].concat();
        }
        self
    }

    fn into_request(self) -> Result<Request, Problem> {
        let method = self
            .method
            .unwrap_or("GET".into())
            .trim()
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| Problem::bad_request("`method` is no HTTP method"))?;
        let mut request = Request::new(method, self.url.trim()).map_err(Problem::bad_request)?;
        (request.headers, request.body) = content(&self.headers, self.body)?;
        if let Some(host) =
            request.headers.get(header::HOST).filter(|_| request.authority.is_empty())
        {
            request.authority = host.to_str().map_err(Problem::bad_request)?.to_owned();
        }
        rfc::strip_hop_by_hop(&mut request.headers);
        Ok(request)
    }
}

impl Admin {
    /// The request, and its route among `routes`.
    async fn route(
        routes: &Routes,
        described: Described,
    ) -> Result<(Option<routes::Found>, Request), Problem> {
        let (request, matcher) = (described.into_request()?, Arc::clone(&routes.matcher));
        let work = request.as_ref().parsing_work();
        let find = move || (matcher.find(request.as_ref(), Body::Whole).ok().flatten(), request);
        let (found, mut request) = offload::sized(work, find).await;
        let key = request.headers.remove(&routes.key_header);
        if let Some(routes::Found { place, .. }) = found {
            routes.check_path(request.as_ref(), place)?;
            request.client = routes.client(&routes.all[place], key.as_ref())?;
        }
        tokio::task::consume_budget().await;
        Ok((found, request))
    }

    pub(super) async fn cached(
        &self,
        described: Described,
    ) -> Result<(Arc<CachedRoute>, Request), Problem> {
        let routes = self.live.routes.load_full();
        let (found, request) = Self::route(&routes, described).await?;
        let route = found
            .filter(|found| !found.is_doubtful)
            .map(|found| &routes.all[found.place])
            .filter(|route| route.caches(&request.method));
        match route.and_then(|route| route.cached.clone()) {
            Some(cached) => Ok((cached, request)),
            None => Err(Problem::bad_request(format!(
                "no route caches {} {}",
                request.method, request.path
            ))),
        }
    }

    async fn batch<T: serde::de::DeserializeOwned + Send + 'static>(
        &self,
        body: Bytes,
        name: &str,
    ) -> Result<Vec<T>, Problem> {
        let items = parse::<BTreeMap<String, Vec<T>>>(body).await?.remove(name);
        self.check_batch(name, items.as_ref().map_or(usize::MAX, Vec::len))?;
        Ok(items.unwrap_or_default())
    }

    async fn push(&self, entry: Entry) -> Result<Push, Problem> {
        let response = match (entry.response, entry.deleted) {
            (None, true) => None,
            (Some(Response { status, headers, body }), false) => {
                let status = StatusCode::from_u16(status.unwrap_or(200)).ok();
                let status = status.filter(|status| {
                    matches!(status.as_u16(), 200..600) && ![206, 304].contains(&status.as_u16())
                });
                let (headers, body) = content(&headers, body)?;
                Some((
                    status.ok_or_else(|| Problem::bad_request("this status cannot be stored"))?,
                    headers,
                    body,
                ))
            }
            _ => {
                return Err(Problem::bad_request(
                    "an entry has either `response` or `deleted: true`",
                ));
            }
        };
        let ttl =
            entry.ttl.map(|ttl| parse_duration(ttl.to_string().trim_matches('"'))).transpose();
        let ttl = ttl.map_err(|cause| Problem::bad_request(format!("ttl: {cause}")))?;
        let (route, request) = self.cached(entry.request).await?;
        Ok(Push { route, request, response, ttl, version: entry.version })
    }
}

pub(super) async fn put(State(admin): Shared, body: Bytes) -> Result<Json<Value>, Problem> {
    let mut pushes = Vec::new();
    for entry in admin.batch(body, "entries").await? {
        pushes.push(admin.push(entry).await?);
    }
    let pushed =
        detached(async move { admin.cache.push(pushes, admin.node.clone(), DEFAULT_WAIT).await })
            .await?;
    let results = pushed.results.into_iter().map(|result| match result {
        Ok(applied) => Ok(json!({"applied": applied})),
        Err(PushError::Redis(error)) => Err(Problem::unavailable("redis_unavailable", error, 1)),
        Err(error) => Ok(json!({"applied": false, "error": error.to_string()})),
    });
    let complete = pushed.announcement.is_none_or(|report| report.complete);
    Ok(Json(json!({"results": results.collect::<Result<Vec<_>, _>>()?, "complete": complete})))
}

fn summary(admin: &Admin, Found { resident, tier, lifetime }: &Found) -> Value {
    let (meta, now) = (&resident.entry.meta, admin.cache.clock.now());
    json!({"tier": <&str>::from(tier), "ttl": lifetime.ttl(now), "version": meta.version, "size": meta.plain_len})
}

pub(super) async fn look_up(State(admin): Shared, body: Bytes) -> Result<Json<Value>, Problem> {
    let mut requests = Vec::new();
    for described in admin.batch(body, "requests").await? {
        requests.push(admin.cached(described).await?);
    }
    let (mut results, mut room) = (Vec::new(), *admin.settings.max_body_size);
    for looked_up in admin.cache.look_up(requests).await {
        let Ok((key, Some(found))) = looked_up else {
            results.push(json!({"found": false}));
            continue;
        };
        let too_large =
            || Problem::bad_request("the bodies exceed admin.max_body_size; ask for fewer");
        room = room.checked_sub(found.resident.entry.meta.plain_len).ok_or_else(too_large)?;
        let body = found.resident.recoded(Coding::Identity).await.unwrap_or_default();
        let headers = found.resident.headers(Coding::Identity, body.len());
        let headers = headers
            .iter()
            .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())));
        let mut result = summary(&admin, &found);
        (result["found"], result["key"]) = (true.into(), json!(key));
        result["response"] = json!({"status": found.resident.entry.status.as_u16(), "headers": headers.collect::<BTreeMap<_, _>>(), "body": str::from_utf8(&body).ok()});
        results.push(result);
    }
    Ok(Json(json!({"results": results})))
}

pub(super) async fn explain(State(admin): Shared, body: Bytes) -> Result<Json<Value>, Problem> {
    let routes = admin.live.routes.load_full();
    let (found, request) = Admin::route(&routes, parse(body).await?).await?;
    let route = found.map(|found| &routes.all[found.place]);
    let mut answer =
        json!({"route": route.map(|route| &route.name), "key": null, "cacheable": false});
    match route.map(|route| (route.caches(&request.method), route.cached.clone())) {
        None => answer["reason"] = "no-route".into(),
        Some((_, None)) => answer["reason"] = "no-cache".into(),
        Some((false, _)) => answer["reason"] = "method".into(),
        _ if found.is_some_and(|found| found.is_doubtful) => {
            answer["reason"] = "unreadable-body".into()
        }
        Some((_, Some(cached))) if request.body.len() > *cached.settings.key.max_body_size => {
            answer["reason"] = "body-too-large".into()
        }
        Some((_, Some(cached))) => {
            let (keyed, asked) = (Arc::clone(&cached), request.clone());
            let parts = move || keyed.keys.explain(asked.as_ref());
            answer["parts"] = json!(offload::heavy(parts).await);
            for looked_up in admin.cache.look_up(vec![(cached, request)]).await {
                match looked_up {
                    Err(why) => answer["reason"] = <&str>::from(why).into(),
                    Ok((key, found)) => {
                        (answer["key"], answer["cacheable"]) = (json!(key), true.into());
                        answer["stored"] = json!(found.map(|found| summary(&admin, &found)));
                    }
                }
            }
        }
    }
    Ok(Json(answer))
}
