//! Reaching a supplier: its address, the request as it sees it, and the cache's calls to it.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cache_core::breaker::{Attempt, Breaker, Open};
use cache_core::origin::{Origin, OriginBody, OriginError, OriginResponse};
use cache_core::quota::Quota;
use cache_core::request::{Request, Target};
use cache_core::{Cache, metrics, rfc};
use http::{HeaderMap, Method, StatusCode, header};
use minibar_config::{self as config, UpstreamUrl};
use pingora_core::connectors::{ConnectorOptions, http::Connector};
use pingora_core::protocols::http::{client::HttpSession, v1};
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorType};
use pingora_http::{RequestHeader, ResponseHeader};
use tokio::time::timeout;

static CONNECTOR: LazyLock<Connector> =
    LazyLock::new(|| Connector::new(Some(ConnectorOptions::new(1024))));

/// An origin that restarts leaves several dead connections in the pool.
const MAX_TRIES: usize = 8;

const IDLE_CONNECTION: Duration = Duration::from_secs(60);
const RESOLVE_EVERY: Duration = Duration::from_secs(10);

pub struct Upstream {
    pub name: String,
    url: UpstreamUrl,
    pub settings: config::Upstream,
    breaker: Arc<Breaker>,
    quota: Quota,
    cache: Arc<Cache>,
    address: moka::sync::Cache<(), SocketAddr>,
}

/// A route's way to its upstream.
pub struct Link {
    pub upstream: Arc<Upstream>,
    pub rewrite: Option<config::Rewrite>,
}

pub enum Answer {
    Reply(OriginResponse),
    /// The origin has agreed to another protocol.
    Switched(Box<v1::client::HttpSession>, Box<ResponseHeader>),
}

pub fn classify(error: &Error) -> OriginError {
    use ErrorType::*;
    match error.etype() {
        ConnectTimedout | TLSHandshakeTimedout | ReadTimedout | WriteTimedout => {
            OriginError::Timeout
        }
        ConnectRefused | ConnectNoRoute | ConnectError | TLSHandshakeFailure | InvalidCert => {
            OriginError::Unreachable
        }
        _ => OriginError::BadReply,
    }
}

impl Upstream {
    pub fn new(name: &str, settings: &config::Upstream, cache: &Arc<Cache>) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            name: name.to_owned(),
            url: settings.url.clone()?,
            settings: settings.clone(),
            breaker: Breaker::new(
                format!("upstream:{name}"),
                settings.breaker,
                cache.clock.clone(),
            ),
            quota: Quota::new(cache, name, &settings.quota),
            cache: Arc::clone(cache),
            address: moka::sync::Cache::builder().time_to_live(RESOLVE_EVERY).build(),
        }))
    }

    /// Asks the breaker first, so that a refused call costs no quota.
    pub async fn admit(&self) -> Result<Attempt, OriginError> {
        let attempt = self.breaker.admit().map_err(|Open { retry_after }| {
            if self.cache.redis_is_down() {
                OriginError::CascadingFailure { retry_after }
            } else {
                OriginError::CircuitOpen { retry_after }
            }
        })?;
        self.quota.take().await.map(|()| attempt)
    }

    pub fn count(&self, status: Option<StatusCode>) {
        let result =
            status.map_or("error".to_owned(), |status| format!("{}xx", status.as_u16() / 100));
        metrics::UPSTREAM_CALLS.with_label_values(&[&self.name, &result]).inc();
    }

    /// Resolves here, since `HttpPeer` would block the thread, and panic on failure.
    pub async fn peer(&self) -> Result<HttpPeer, OriginError> {
        let (url, settings) = (&self.url, &self.settings);
        let address = match self.address.get(&()) {
            Some(address) => address,
            None => {
                let found = timeout(
                    settings.connect_timeout,
                    tokio::net::lookup_host((&*url.host, url.port)),
                )
                .await;
                let first = found
                    .ok()
                    .and_then(Result::ok)
                    .and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
                first
                    .inspect(|address| self.address.insert((), *address))
                    .ok_or(OriginError::Unreachable)?
            }
        };
        let mut peer = HttpPeer::new(address, url.https, url.host.clone());
        peer.options.total_connection_timeout = Some(settings.connect_timeout);
        (peer.options.read_timeout, peer.options.write_timeout) =
            (Some(settings.timeout), Some(settings.timeout));
        peer.options.idle_timeout = Some(IDLE_CONNECTION);
        Ok(peer)
    }
}

impl Link {
    pub fn head(
        &self,
        method: &Method,
        target: Target<'_>,
        headers: &HeaderMap,
    ) -> pingora_core::Result<RequestHeader> {
        let Upstream { url, settings, .. } = &*self.upstream;
        let rewritten = self
            .rewrite
            .as_ref()
            .and_then(|rule| Some((&*rule.to, target.path.strip_prefix(&rule.from)?)));
        let (prefix, path) = rewritten.unwrap_or(("", target.path));
        let query = target.query.map(|query| format!("?{query}")).unwrap_or_default();
        let mut head = RequestHeader::build(
            method.clone(),
            format!("{}{prefix}{path}{query}", url.base_path).as_bytes(),
            None,
        )?;
        for (name, value) in headers {
            head.append_header(name, value)?;
        }
        let keep_host = settings.keep_host && !target.authority.is_empty();
        head.insert_header(
            header::HOST,
            if keep_host { target.authority } else { &url.authority },
        )?;
        for (name, value) in &settings.headers {
            head.insert_header(&name.0, value.expose())?;
        }
        Ok(head)
    }

    async fn exchange(
        &self,
        request: &Request,
        repeatable: bool,
    ) -> Result<(HttpSession, HttpPeer), OriginError> {
        let mut head = self
            .head(&request.method, request.as_ref().target, &request.headers)
            .or(Err(OriginError::Internal))?;
        if !request.body.is_empty() || !request.method.is_safe() {
            head.insert_header(header::CONTENT_LENGTH, request.body.len())
                .or(Err(OriginError::Internal))?;
        }
        let peer = self.upstream.peer().await?;
        for tries_left in (0..MAX_TRIES).rev() {
            let (mut session, reused) =
                CONNECTOR.get_http_session(&peer).await.or(Err(OriginError::Unreachable))?;
            match send(&mut session, head.clone(), request.body.clone()).await {
                Ok(()) => return Ok((session, peer)),
                // The origin may have closed a pooled connection.
                Err(_) if reused && repeatable && tries_left > 0 => {}
                Err(_) => break,
            }
        }
        Err(OriginError::BadReply)
    }
}

async fn send(
    session: &mut HttpSession,
    head: RequestHeader,
    body: Bytes,
) -> pingora_core::Result<()> {
    session.write_request_header(Box::new(head)).await?;
    if !body.is_empty() {
        session.write_request_body(body, true).await?;
    }
    session.finish_request_body().await?;
    let interim = |reply: &ResponseHeader| {
        reply.status.is_informational() && reply.status != StatusCode::SWITCHING_PROTOCOLS
    };
    while session.response_header().is_none_or(interim) {
        session.read_response_header().await?;
    }
    Ok(())
}

#[async_trait]
impl Origin for Link {
    async fn call(&self, request: &Request) -> Result<OriginResponse, OriginError> {
        match self.send_whole(request, true).await? {
            Answer::Reply(response) => Ok(response),
            Answer::Switched(..) => Err(OriginError::BadReply),
        }
    }
}

impl Link {
    /// Sends a request whose body is at hand. One that is not `repeatable` is never sent twice.
    pub async fn send_whole(
        &self,
        request: &Request,
        repeatable: bool,
    ) -> Result<Answer, OriginError> {
        let (attempt, patience) = (self.upstream.admit().await?, self.upstream.settings.timeout);
        let result = timeout(patience, self.exchange(request, repeatable))
            .await
            .unwrap_or(Err(OriginError::Timeout));
        let reply = result.as_ref().ok().and_then(|(session, _)| session.response_header());
        let reply = reply.map(|reply| (reply.status, reply.headers.clone()));
        let status = reply.as_ref().map(|(status, _)| *status);
        self.upstream.count(status);
        let verdict = Verdict {
            attempt: Some(attempt),
            good: status.is_some_and(|status| !status.is_server_error()),
        };
        let (open, (status, mut headers)) = (result?, reply.ok_or(OriginError::BadReply)?);
        let open = match open {
            (HttpSession::H1(session), _) if session.was_upgraded() => {
                let head = session.resp_header().cloned().ok_or(OriginError::BadReply)?;
                return Ok(Answer::Switched(Box::new(session), Box::new(head)));
            }
            _ if status.is_informational() => return Err(OriginError::BadReply),
            open => Some(open),
        };
        if headers.contains_key(header::TRANSFER_ENCODING) {
            headers.remove(header::CONTENT_LENGTH);
        }
        rfc::strip_hop_by_hop(&mut headers);
        Ok(Answer::Reply(OriginResponse {
            status,
            headers,
            body: Box::new(Body { open, patience, verdict }),
        }))
    }
}

/// Tells the breaker how a call went, once its body has had its say too.
struct Verdict {
    attempt: Option<Attempt>,
    good: bool,
}

impl Drop for Verdict {
    fn drop(&mut self) {
        if let Some(attempt) = self.attempt.take() {
            attempt.finish(self.good);
        }
    }
}

struct Body {
    verdict: Verdict,
    open: Option<(HttpSession, HttpPeer)>,
    patience: Duration,
}

#[async_trait]
impl OriginBody for Body {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        let Some((session, _)) = &mut self.open else { return Ok(None) };
        let chunk = timeout(self.patience, session.read_response_body()).await;
        let chunk =
            chunk.map_or(Err(OriginError::Timeout), |read| read.or(Err(OriginError::BadReply)));
        let chunk = chunk.inspect_err(|_| self.verdict.good = false)?;
        if let Some((session, peer)) = self.open.take_if(|_| chunk.is_none()) {
            CONNECTOR.release_http_session(session, &peer, Some(IDLE_CONNECTION)).await;
        }
        Ok(chunk)
    }

    fn condemn(&mut self) {
        self.verdict.good = false;
    }
}
