//! Joins each call to its handler. Routing a call also describes it, so the two cannot differ.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::handler::Handler;
use axum::routing::{MethodFilter, get, on};
use axum::{Json, Router, middleware};
use bytes::Bytes;
use cache_core::offload;
use futures::stream::{BoxStream, StreamExt};
use http::{HeaderMap, StatusCode, Uri, header};
use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::api::Call;
use super::openapi::Description;
use super::{Admin, guard, page};
use crate::problem::Problem;

const JSON_LINES: &str = "application/x-ndjson";

/// What a call's handler is given.
pub(super) struct Incoming<Body = ()> {
    pub admin: Arc<Admin>,
    pub headers: HeaderMap,
    /// The value of the path's parameter, or empty if the path has none.
    pub parameter: String,
    pub body: Body,
}

pub(super) struct Endpoints {
    calls: Router<Arc<Admin>>,
    probes: Router<Arc<Admin>>,
    description: Description,
}

impl Endpoints {
    pub fn new() -> Self {
        Self { calls: Router::new(), probes: Router::new(), description: Description::new() }
    }

    /// Adds a JSON call, which needs the token.
    pub fn call<Body, Reply, Answer>(
        mut self,
        call: Call<Body, Reply>,
        handler: fn(Incoming<Body>) -> Answer,
    ) -> Self
    where
        Body: DeserializeOwned + JsonSchema + Send + 'static,
        Reply: Serialize + JsonSchema + 'static,
        Answer: Future<Output = Result<Reply, Problem>> + Send + 'static,
    {
        self.description.add_call(&call, "application/json");
        let (takes_body, takes_query) = (call.takes_body(), call.takes_query);
        let is_unfinished = call.is_unfinished;
        let answer = move |State(admin), path: Option<Path<String>>, uri, headers, body| async move {
            let body = match takes_query {
                true => parse_query(&uri)?,
                // A call without a body ignores any that is sent. `null` is the JSON of `()`.
                false => parse(if takes_body { body } else { Bytes::from("null") }).await?,
            };
            let parameter = path.map(|path| path.0).unwrap_or_default();
            let reply = handler(Incoming { admin, headers, parameter, body }).await?;
            let is_unfinished = is_unfinished.is_some_and(|holds| holds(&reply));
            let status = if is_unfinished { StatusCode::ACCEPTED } else { StatusCode::OK };
            Ok::<_, Problem>((status, Json(reply)))
        };
        let method = MethodFilter::try_from(call.method).expect("calls use standard methods");
        self.calls = self.calls.route(call.path, on(method, answer));
        self
    }

    /// Adds a GET that answers JSON Lines as they come, and needs the token.
    pub fn lines<Parameters, Line>(
        mut self,
        call: Call<Parameters, Line>,
        handler: fn(Incoming<Parameters>) -> Result<BoxStream<'static, Line>, Problem>,
    ) -> Self
    where
        Parameters: DeserializeOwned + JsonSchema + 'static,
        Line: Serialize + JsonSchema + 'static,
    {
        self.description.add_call(&call, JSON_LINES);
        let answer = move |State(admin), uri, headers| async move {
            let (parameter, body) = (String::new(), parse_query(&uri)?);
            let lines = handler(Incoming { admin, headers, parameter, body })?;
            let lines = lines.map(|line| serde_json::to_string(&line).map(|json| json + "\n"));
            let body = axum::body::Body::from_stream(lines);
            Ok::<_, Problem>(([(header::CONTENT_TYPE, JSON_LINES)], body))
        };
        self.calls = self.calls.route(call.path, get(answer));
        self
    }

    /// Adds a GET for load balancers or monitoring, which answers plain text and needs no token.
    pub fn probe<T: 'static>(
        mut self,
        path: &str,
        summary: &str,
        handler: impl Handler<T, Arc<Admin>>,
    ) -> Self {
        self.description.add_probe(path, summary);
        self.probes = self.probes.route(path, get(handler));
        self
    }

    pub fn into_router(self, admin: Arc<Admin>, body_timeout: Duration) -> Router {
        let wrong_method = async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "bad_method", "not with this method")
        };
        // A layer covers only the routes that were added before it.
        self.calls
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "not_found", "no such call"))
            .method_not_allowed_fallback(wrong_method)
            .layer(DefaultBodyLimit::disable())
            .layer(middleware::from_fn_with_state((Arc::clone(&admin), body_timeout), guard::guard))
            .merge(page::router(&self.description.into_json()))
            .merge(self.probes)
            .with_state(admin)
    }
}

fn parse_query<T: DeserializeOwned>(uri: &Uri) -> Result<T, Problem> {
    Query::try_from_uri(uri).map(|Query(query)| query).map_err(Problem::bad_request)
}

async fn parse<T: DeserializeOwned + Send + 'static>(body: Bytes) -> Result<T, Problem> {
    // Serde would read a list as the fields of a struct, in their order.
    if body.trim_ascii_start().starts_with(b"[") {
        return Err(Problem::bad_request("the body must be a JSON object, not a list"));
    }
    offload::sized(body.len(), move || serde_json::from_slice(&body))
        .await
        .map_err(Problem::bad_request)
}
