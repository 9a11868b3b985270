//! Reaching a supplier: what guards it, its addresses, and the calls themselves.

mod body;
mod connection;
mod exchange;
mod guard;
mod http1;
mod pool;

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use cache_core::origin::{Call, Origin, OriginError, OriginResponse, is_failure};
use cache_core::{Cache, metrics, rfc};
use http::{HeaderMap, header};
use minibar_config as config;
use prometheus::Histogram;

use self::body::Body;
use self::exchange::Open;
use self::guard::Guard;
use self::pool::Pool;
use crate::wire::Wire;

pub struct Upstream {
    name: String,
    settings: config::Upstream,
    pub guard: Guard,
    pool: Arc<Pool>,
    seconds: Histogram,
}

/// A route's way to its upstream.
pub struct Link {
    pub upstream: Arc<Upstream>,
    pub rewrite: Option<config::Rewrite>,
}

/// When a request that may have reached the origin is sent again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeat {
    Never,
    /// If it went over a pooled connection, which the origin may have closed.
    IfStale,
    /// That, and within the upstream's `retry`.
    Search,
}

/// The rest of a request's body. An `Err` is the client's fault, not the origin's.
#[async_trait]
pub trait Upload: Send {
    async fn piece(&mut self) -> Result<Option<Bytes>, ()>;
}

pub enum Answer {
    Reply(OriginResponse),
    Switched(Tunnel),
}

/// A connection on which the origin has agreed to another protocol.
pub struct Tunnel {
    pub origin: Box<Wire>,
    pub headers: HeaderMap,
}

impl Upstream {
    pub fn new(
        name: &str,
        settings: &config::Upstream,
        cache: &Arc<Cache>,
        previous: Option<&Self>,
    ) -> anyhow::Result<Arc<Self>> {
        // Certificates may have changed under the same names.
        let pool = match previous.filter(|old| old.settings == *settings && settings.tls.is_none())
        {
            Some(old) => Arc::clone(&old.pool),
            None => Pool::start(name, settings)?,
        };
        let old = previous.map(|old| (&old.guard, &old.settings));
        Ok(Arc::new(Self {
            name: name.to_owned(),
            settings: settings.clone(),
            guard: Guard::new(name, settings, cache, old),
            pool,
            seconds: metrics::UPSTREAM_SECONDS.with_label_values(&[name]),
        }))
    }

    fn count(&self, result: &Result<Open, OriginError>, began: Instant) {
        let result = match result {
            Ok(open) => {
                let class = usize::from(open.status.as_u16() / 100);
                ["1xx", "2xx", "3xx", "4xx", "5xx"].get(class - 1).unwrap_or(&"5xx")
            }
            Err(OriginError::Timeout) => "timeout",
            Err(_) => "error",
        };
        metrics::UPSTREAM_CALLS.with_label_values(&[&self.name, result]).inc();
        self.seconds.observe(began.elapsed().as_secs_f64());
    }

    fn count_retry(&self, reason: &str) {
        metrics::UPSTREAM_RETRIES.with_label_values(&[&self.name, reason]).inc();
    }

    /// A supplier that says when to come back is not asked sooner.
    fn deserves_retry(&self, result: &Result<Open, OriginError>) -> bool {
        result.as_ref().map_or_else(
            |error| *error == OriginError::BadReply,
            |open| {
                self.settings.retry.statuses.iter().any(|listed| listed.matches(open.status))
                    && !open.headers.contains_key(header::RETRY_AFTER)
            },
        )
    }
}

impl Link {
    /// The path and query by which a client reaches what the origin calls `url`, if it can.
    pub fn client_url(&self, url: &str) -> Option<String> {
        let url: http::Uri = url.parse().ok()?;
        let is_named = |server: &&config::UpstreamUrl| {
            url.authority().is_none_or(|host| *host == *server.authority)
        };
        let server = self.upstream.settings.servers().find(is_named)?;
        let path = url.path_and_query()?.as_str().strip_prefix(&server.base_path)?;
        let undone = self
            .rewrite
            .as_ref()
            .and_then(|rule| Some([&rule.from, path.strip_prefix(&rule.to)?].concat()));
        undone.or(Some(path.to_owned()))
    }

    pub async fn send(
        &self,
        call: Call<'_>,
        repeat: Repeat,
        mut upload: Option<&mut (dyn Upload + '_)>,
    ) -> Result<Answer, OriginError> {
        let upstream = &self.upstream;
        let mut pass = upstream.guard.admit(&call).await?;
        if upload.is_some() {
            pass.put_off(&upstream.guard);
        }
        let mut retries =
            if repeat == Repeat::Search { upstream.settings.retry.attempts } else { 0 };
        let result = loop {
            let began = Instant::now();
            let result = self.exchange(call, repeat, upload.as_deref_mut()).await;
            upstream.count(&result, began);
            if retries == 0
                || !upstream.deserves_retry(&result)
                || !Box::pin(upstream.guard.retry(&call)).await
            {
                break result;
            }
            retries -= 1;
            upstream.count_retry("budget");
        };
        pass.verdict = match &result {
            Ok(open) => Some(!open.status.is_server_error()),
            Err(OriginError::Internal | OriginError::QuotaExceeded { .. }) => None,
            Err(_) => Some(false),
        };
        let Open { status, mut headers, connection } = result?;
        if is_failure(status) {
            Box::pin(upstream.guard.pauses.heed(&call, status, &headers)).await;
        }
        if status.is_informational() {
            let asked = call.request.headers.contains_key(header::UPGRADE);
            let origin = connection.into_wire().filter(|_| asked).ok_or(OriginError::BadReply)?;
            return Ok(Answer::Switched(Tunnel { origin: Box::new(origin), headers }));
        }
        rfc::strip_hop_by_hop(&mut headers);
        let body = Box::new(Body { connection: Some(connection), pass });
        Ok(Answer::Reply(OriginResponse { status, headers, body }))
    }
}

#[async_trait]
impl Origin for Link {
    async fn call(&self, call: Call<'_>) -> Result<OriginResponse, OriginError> {
        match self.send(call, Repeat::Search, None).await? {
            Answer::Reply(response) => Ok(response),
            Answer::Switched(_) => Err(OriginError::BadReply),
        }
    }
}
