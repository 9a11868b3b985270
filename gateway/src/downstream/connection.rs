//! One connection's life: its requests in turn, each to the reader that suits it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::BytesMut;
use cache_core::metrics;
use cache_core::request::Request;
use minibar_config::Limits;
use pingora_core::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora_core::protocols::{ALPN, SocketDigest, Stream, l4};
use pingora_core::server::ShutdownWatch;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::direct::{Arrival, Direct};
use super::session::Session;
use crate::problem::Problem;
use crate::proxy::{Peer, Proxy};

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

/// Requests of one connection. Twice its streams, since one that the client cancels runs on.
const HTTP2_REQUESTS: usize = 200;
const HTTP2_FLUSH: Duration = Duration::from_secs(10);

/// What is under way, so that a node can stop as soon as it is idle.
#[derive(Default)]
pub struct Traffic {
    pub requests: TaskTracker,
    connections: TaskTracker,
    /// These may still hold a reply after its request has ended.
    http2_connections: TaskTracker,
    stopping: AtomicBool,
}

impl Traffic {
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// From now on each reply closes its connection. Idle ones get `grace` to ask once more.
    pub async fn drain(&self, grace: Duration) {
        self.stopping.store(true, Relaxed);
        self.connections.close();
        self.requests.close();
        _ = timeout(grace, self.connections.wait()).await;
        self.requests.wait().await;
        self.http2_connections.close();
        _ = timeout(HTTP2_FLUSH, self.http2_connections.wait()).await;
    }
}

pub struct Front(Arc<Shared>);

struct Shared {
    proxy: Proxy,
    limits: Limits,
    traffic: Arc<Traffic>,
}

/// Takes the streams of one HTTP/2 connection.
struct Http2 {
    shared: Arc<Shared>,
    options: HttpServerOptions,
    has_begun: AtomicBool,
    requests: Semaphore,
}

fn peer(socket: Option<&SocketDigest>, is_tls: bool) -> Peer {
    let address = socket.and_then(|socket| Some(socket.peer_addr()?.as_inet()?.ip()));
    Peer { address: address.unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED)).to_canonical(), is_tls }
}

impl Front {
    pub fn new(proxy: Proxy, limits: &Limits, traffic: &Arc<Traffic>) -> Self {
        Self(Arc::new(Shared { proxy, limits: limits.clone(), traffic: Arc::clone(traffic) }))
    }
}

#[async_trait]
impl ServerApp for Front {
    async fn process_new(self: &Arc<Self>, stream: Stream, stop: &ShutdownWatch) -> Option<Stream> {
        let _open = self.0.traffic.connections.token();
        metrics::CONNECTIONS.inc();
        self.0.serve(stream, stop).await;
        metrics::CONNECTIONS.dec();
        None
    }
}

impl Shared {
    async fn serve(self: &Arc<Self>, stream: Stream, stop: &ShutdownWatch) -> Option<()> {
        let Self { proxy, limits, traffic, .. } = &**self;
        let is_surplus = traffic.connections.len() > limits.max_connections;
        if stream.selected_alpn_proto() == Some(ALPN::H2) {
            return self.serve_http2(Some(stream).filter(|_| !is_surplus)?, stop).await;
        }
        let peer = peer(stream.get_socket_digest().as_deref(), stream.get_ssl_digest().is_some());
        let mut client = Direct::new(stream, BytesMut::new(), limits, traffic);
        if is_surplus {
            let problem = Problem::unavailable("too_many_connections", "this node is full", 1);
            problem.send_early(&mut client).await;
            client.close().await;
            return None;
        }
        let (mut request, mut patience) = (Request::default(), limits.client_timeout);
        loop {
            // These share the read buffer, which can be used again once they are gone.
            request.headers.clear();
            request.body = bytes::Bytes::new();
            client.idle(std::mem::replace(&mut patience, limits.keepalive_timeout)).await.ok()?;
            let under_way = traffic.requests.token();
            match client.read_head(&mut request).await {
                Ok(Arrival::Usual) => {
                    proxy.handle(&mut client, &mut request, peer).await.ok()?;
                    if !client.finish() {
                        break;
                    }
                }
                Ok(Arrival::Unusual(read)) if read.starts_with(HTTP2_PREFACE) => {
                    drop(under_way);
                    let plain = client.into_stream().into_any().downcast::<l4::stream::Stream>();
                    let mut plain = plain.ok()?;
                    plain.rewind(&read);
                    return self.serve_http2(plain, stop).await;
                }
                Ok(Arrival::Unusual(read)) => {
                    match Box::pin(self.serve_unusual(client.into_stream(), read, peer)).await? {
                        Ok(again) => client = again,
                        Err(last) => {
                            client = last;
                            break;
                        }
                    }
                }
                Err(problem) => {
                    Box::pin(problem.send_early(&mut client)).await;
                    break;
                }
            }
        }
        client.close().await;
        None
    }

    async fn serve_http2(self: &Arc<Self>, stream: Stream, stop: &ShutdownWatch) -> Option<()> {
        let mut options = HttpServerOptions::default();
        (options.h2c, options.h2_idle_timeout) = (true, Some(self.limits.keepalive_timeout));
        let app = Arc::new(Http2 {
            shared: Arc::clone(self),
            options,
            has_begun: false.into(),
            requests: Semaphore::new(HTTP2_REQUESTS),
        });
        let open = self.traffic.http2_connections.token();
        let mut serving = app.process_new(stream, stop);
        // Pingora would wait for the handshake without end.
        if timeout(self.limits.client_timeout, &mut serving).await.is_err()
            && app.has_begun.load(Relaxed)
        {
            serving.await;
        }
        drop(open);
        // The connection counts against the limit until its requests have ended.
        _ = app.requests.acquire_many(HTTP2_REQUESTS as u32).await;
        None
    }

    /// One request through Pingora. `Ok` if another may follow, `Err` if it is only to be closed.
    async fn serve_unusual(
        &self,
        stream: Stream,
        read: BytesMut,
        peer: Peer,
    ) -> Option<Result<Direct, Direct>> {
        let resume = |stream, read| Direct::new(stream, read, &self.limits, &self.traffic);
        let mut session = ServerSession::new_http1(stream);
        session.set_pipelining_enabled(true);
        session.set_pipelined_prefix(read);
        let read = timeout(self.limits.client_timeout, session.read_request()).await;
        let is_sound = matches!(read, Ok(Ok(true)));
        if is_sound {
            self.handle(&mut session, peer).await?;
            if session.get_keepalive().is_some() {
                let reusable = timeout(self.limits.client_timeout, session.finish()).await;
                let (stream, rest) = reusable.ok()?.ok()??.into_parts();
                return Some(Ok(resume(stream, rest.unwrap_or_default())));
            }
        }
        let ServerSession::H1(session) = session else { return None };
        let mut client = resume(session.into_inner(), BytesMut::new());
        if !is_sound {
            Problem::bad_request("the request is malformed").send_early(&mut client).await;
        }
        Some(Err(client))
    }

    async fn handle(&self, session: &mut ServerSession, peer: Peer) -> Option<()> {
        let mut client = Session::new(session, &self.traffic, self.limits.client_timeout);
        let mut request = client.request();
        self.proxy.handle(&mut client, &mut request, peer).await.ok()
    }
}

#[async_trait]
impl HttpServerApp for Http2 {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        _: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        self.has_begun.store(true, Relaxed);
        let _place = self.requests.try_acquire().ok()?;
        let (_under_way, digest) = (self.shared.traffic.requests.token(), session.digest()?);
        let peer = peer(digest.socket_digest.as_deref(), digest.ssl_digest.is_some());
        // What only began like the preface has not been read.
        session.is_http2().then_some(())?;
        self.shared.handle(&mut session, peer).await?;
        _ = session.finish().await;
        None
    }

    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        options.max_header_list_size(*self.shared.limits.max_header_size as u32);
        Some(options)
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }
}
