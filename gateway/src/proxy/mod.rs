//! The proxy. Cached routes are answered in `request_filter`; Pingora streams the rest.

mod forwarding;
mod invalidation;
mod reply;
mod tunnel;

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use cache_core::breaker::Attempt;
use cache_core::key::Tenant;
use cache_core::outcome::{Bypass, Outcome};
use cache_core::request::{Request, RequestRef};
use cache_core::{Reply, Served, metrics, rfc, url};
use http::{StatusCode, header};
use minibar_config::Limits;
use pingora_core::modules::http::HttpModules;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_core::{Error, ErrorSource, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, Session};
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};

use crate::problem::Problem;
use crate::reload::Live;
use crate::routes::Route;
use crate::upstream::{Answer, classify};

const VIA: &str = "1.1 minibar";

/// The most of a body that is read to choose a route.
const MAX_ROUTED_BODY: usize = 1 << 20;

pub struct Proxy {
    pub live: Arc<Live>,
    pub limits: Limits,
    pub requests: TaskTracker,
}

pub struct Context {
    began: Instant,
    path: String,
    route: Option<Arc<Route>>,
    outcome: Outcome,
    /// What has been read of the body, and is yet to reach the origin.
    body: Bytes,
    attempt: Option<Attempt>,
    _under_way: TaskTrackerToken,
}

impl Context {
    fn route(&self) -> Result<&Arc<Route>> {
        self.route.as_ref().ok_or_else(|| Error::new_in(ErrorType::InternalError))
    }

    /// Reads until the body ends or passes `limit`, and says whether all of it fits.
    async fn read_body(&mut self, session: &mut Session, limit: usize) -> Result<bool> {
        let headers = &session.req_header().headers;
        let length = headers
            .get(header::CONTENT_LENGTH)
            .and_then(|value| value.to_str().ok()?.parse::<usize>().ok());
        if length.is_some_and(|length| length > limit) {
            return Ok(false);
        }
        let mut body = BytesMut::from(std::mem::take(&mut self.body));
        while body.len() <= limit && !session.is_body_done() {
            let chunk = session.read_request_body().await.map_err(|error| error.into_down())?;
            body.extend_from_slice(&chunk.unwrap_or_default());
        }
        self.body = body.freeze();
        Ok(self.body.len() <= limit)
    }

    async fn refuse(&self, session: &mut Session, problem: Problem) -> Result<bool> {
        let route = self.route.as_ref().map_or("", |route| &route.name);
        metrics::ERRORS.with_label_values(&[route, problem.code]).inc();
        tracing::debug!(route, code = problem.code, "answered with an error");
        let (status, headers, body) = problem.into_parts();
        reply::write(session, self.outcome, Reply::Whole(status, headers, body))
            .await
            .map(|()| true)
    }

    /// The cache's answer, or why there is none.
    async fn consult(
        &mut self,
        session: &mut Session,
        route: &Route,
        client: Option<&Tenant>,
    ) -> Result<Result<Served, Bypass>> {
        let Some(cached) = &route.cached else { return Ok(Err(Bypass::NoCache)) };
        if session.is_upgrade_req() {
            return Ok(Err(Bypass::Upgrade));
        } else if !route.caches(&session.req_header().method) {
            return Ok(Err(Bypass::Method));
        } else if !self.read_body(session, *cached.settings.key.max_body_size).await? {
            return Ok(Err(Bypass::BodyTooLarge));
        }
        let request = RequestRef { client, ..forwarding::view(session, &self.path, &self.body) };
        Ok(cached
            .serve(request, || {
                forwarded(session, request, cached.keys.keyed_authority(request.target))
            })
            .await)
    }
}

impl Proxy {
    /// Follows a reply that went past the cache. A search invalidates nothing, cached or not.
    fn passed(
        &self,
        session: &Session,
        ctx: &Context,
        status: StatusCode,
        reply: &http::HeaderMap,
    ) {
        if matches!(ctx.outcome, Outcome::Bypassed(Bypass::NoCache | Bypass::Method)) {
            let request = forwarding::view(session, &ctx.path, &ctx.body);
            invalidation::invalidate(
                &self.live.cache,
                &self.live.routes.load(),
                request,
                status,
                reply,
            );
        }
    }
}

fn forwarded(session: &Session, request: RequestRef<'_>, host: Option<&str>) -> Request {
    RequestRef { headers: &forwarding::headers(session, request.target, host), ..request }
        .to_owned()
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        let (began, outcome, _under_way) =
            (Instant::now(), Outcome::Refused("no-route"), self.requests.token());
        Context {
            began,
            path: String::new(),
            route: None,
            outcome,
            body: Bytes::new(),
            attempt: None,
            _under_way,
        }
    }

    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, ctx: &mut Context) -> Result<bool> {
        session.set_read_timeout(Some(self.limits.client_timeout));
        session.set_write_timeout(Some(self.limits.client_timeout));
        if session.get_keepalive().is_some() {
            session.set_keepalive(Some(self.limits.keepalive_timeout.as_secs()));
        }
        if session
            .req_header()
            .headers
            .get(header::EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
        {
            session.write_continue_response().await?;
        }
        forwarding::drop_connection_options(session);
        ctx.path = url::normalize_path(session.req_header().uri.path()).into_owned();
        let routes = self.live.routes.load_full();
        let mut found = routes.find(forwarding::view(session, &ctx.path, &ctx.body), false);
        if found.is_err() {
            let whole = if ctx.read_body(session, MAX_ROUTED_BODY).await? {
                ctx.body.clone()
            } else {
                Bytes::new()
            };
            found = routes.find(forwarding::view(session, &ctx.path, &whole), true);
        }
        let Ok(Some(route)) = found else {
            return ctx
                .refuse(
                    session,
                    Problem::new(
                        StatusCode::NOT_FOUND,
                        "no_route",
                        "no route matches this request",
                    ),
                )
                .await;
        };
        ctx.route = Some(Arc::clone(route));
        let key = session.req_header_mut().remove_header(&routes.key_header);
        let client = match routes.client(route, key.as_ref()) {
            Ok(client) => client,
            Err(problem) => {
                ctx.outcome = Outcome::Refused("client-key");
                return ctx.refuse(session, problem).await;
            }
        };
        let reply;
        (ctx.outcome, reply) = match ctx.consult(session, route, client.as_ref()).await? {
            Ok(Served { outcome, reply }) => (outcome, reply),
            // Pingora cannot forward a body that has been read to its end.
            Err(why)
                if session.is_body_done() && (!ctx.body.is_empty() || session.is_upgrade_req()) =>
            {
                let view = forwarding::view(session, &ctx.path, &ctx.body);
                let mut request = forwarded(session, view, Some(view.target.authority));
                if let Some(protocol) =
                    view.headers.get(header::UPGRADE).filter(|_| session.is_upgrade_req())
                {
                    request.headers.insert(header::UPGRADE, protocol.clone());
                    request.headers.insert(header::CONNECTION, header::UPGRADE.into());
                }
                ctx.outcome = Outcome::Bypassed(why);
                match route.link.send_whole(&request, request.method.is_safe()).await {
                    Ok(Answer::Switched(origin, head)) => {
                        return tunnel::carry(session, origin, *head, ctx.outcome)
                            .await
                            .map(|()| true);
                    }
                    Ok(Answer::Reply(response)) => (ctx.outcome, Ok(Reply::Streamed(response))),
                    Err(error) => (ctx.outcome, Err(error)),
                }
            }
            Err(why) => match route.link.upstream.admit().await {
                Ok(attempt) => {
                    (ctx.outcome, ctx.attempt) = (Outcome::Bypassed(why), Some(attempt));
                    return Ok(false);
                }
                Err(open) => (Outcome::Bypassed(why), Err(open)),
            },
        };
        if let Ok(Reply::Streamed(response)) = &reply {
            self.passed(session, ctx, response.status, &response.headers);
        }
        match reply {
            Ok(reply) => reply::write(session, ctx.outcome, reply).await.map(|()| true),
            Err(error) => ctx.refuse(session, error.into()).await,
        }
    }

    async fn upstream_peer(&self, _: &mut Session, ctx: &mut Context) -> Result<Box<HttpPeer>> {
        ctx.route()?
            .link
            .upstream
            .peer()
            .await
            .map(Box::new)
            .map_err(|_| Error::new_up(ErrorType::ConnectNoRoute))
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        head: &mut RequestHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        let request = forwarding::view(session, &ctx.path, &ctx.body);
        let mut headers =
            forwarding::headers(session, request.target, Some(request.target.authority));
        // Pingora has framed this hop already.
        for name in [header::CONTENT_LENGTH, header::TRANSFER_ENCODING] {
            headers.remove(&name);
            headers.extend(head.headers.get(&name).map(|value| (name.clone(), value.clone())));
        }
        let version = head.version.max(http::Version::HTTP_11);
        *head = ctx.route()?.link.head(request.method, request.target, &headers)?;
        head.set_version(version);
        Ok(())
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        chunk: &mut Option<Bytes>,
        _: bool,
        ctx: &mut Context,
    ) -> Result<()> {
        if !ctx.body.is_empty() {
            *chunk = Some(
                [std::mem::take(&mut ctx.body), chunk.take().unwrap_or_default()].concat().into(),
            );
        }
        Ok(())
    }

    async fn upstream_response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        if let Some(attempt) = ctx.attempt.take_if(|_| head.status != StatusCode::CONTINUE) {
            attempt.finish(!head.status.is_server_error());
            ctx.route()?.link.upstream.count(Some(head.status));
        }
        if head.status != StatusCode::SWITCHING_PROTOCOLS {
            let mut kept = head.headers.clone();
            rfc::strip_hop_by_hop(&mut kept);
            let gone = head
                .headers
                .keys()
                .filter(|name| !kept.contains_key(*name) && *name != header::TRANSFER_ENCODING);
            for name in gone.cloned().collect::<Vec<_>>() {
                head.remove_header(&name);
            }
        }
        self.passed(session, ctx, head.status, &head.headers);
        reply::label(head, ctx.outcome)
    }

    /// Only a request without a body is tried again, so a booking is never sent twice.
    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        _: &mut Context,
        reused: bool,
    ) -> Box<Error> {
        error.retry.decide_reuse(reused);
        let repeatable = session.req_header().method.is_safe() && session.is_body_empty();
        error.set_retry(error.retry() && repeatable && session.response_written().is_none());
        error
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        ctx: &mut Context,
    ) -> FailToProxy {
        let problem = if *error.esource() == ErrorSource::Upstream {
            if let Some((attempt, route)) = ctx.attempt.take().zip(ctx.route.as_ref()) {
                attempt.finish(false);
                route.link.upstream.count(None);
            }
            classify(error).into()
        } else {
            Problem::bad_request("the request was malformed, cut short or too slow")
        };
        let error_code = problem.status.as_u16();
        if session.response_written().is_none_or(|head| head.status == StatusCode::CONTINUE) {
            session.set_keepalive(None);
            _ = ctx.refuse(session, problem).await;
        }
        FailToProxy { error_code, can_reuse_downstream: false }
    }

    async fn logging(&self, _: &mut Session, _: Option<&Error>, ctx: &mut Context) {
        if let Some(route) = &ctx.route {
            route.count(ctx.outcome, ctx.began.elapsed());
        }
    }
}
