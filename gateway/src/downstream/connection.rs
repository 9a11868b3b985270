//! The life of a client's connection: the TLS handshake, the choice of protocol, and its requests.

use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use async_trait::async_trait;
use bytes::Bytes;
use cache_core::metrics;
use cache_core::request::Request;
use futures::FutureExt;
use h2::RecvStream;
use h2::server::SendResponse;
use minibar_config::Limits;
use pingora_core::apps::ServerApp;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::{ALPN, Stream, l4};
use pingora_core::server::ShutdownWatch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::Traffic;
use super::cork::Corked;
use super::http1::{Arrival, Http1Client, LINGER};
use super::http2::{self, Http2Client};
use crate::http2::{MAX_STREAMS, connection_window};
use crate::problem::Problem;
use crate::proxy::{Peer, Proxy};

/// The most requests of one HTTP/2 connection. It is twice the streams, since a request runs on
/// after the client has cancelled its stream.
const MAX_HTTP2_REQUESTS: usize = 2 * MAX_STREAMS as usize;

/// How much of its body an HTTP/2 request may send before the gateway reads it.
const HTTP2_STREAM_WINDOW: u32 = 65_535;

/// How many connections over the limit are told so at a time. Each holds a file while its refusal
/// is delivered, so any more are closed at once.
const MAX_SURPLUS: usize = 32;

/// Serves the connections of one listening address.
pub struct ProxyListener {
    shared: Arc<Shared>,
    tls: Option<Acceptor>,
}

struct Shared {
    proxy: Arc<Proxy>,
    limits: Limits,
    traffic: Arc<Traffic>,
}

impl ProxyListener {
    pub fn new(
        proxy: &Arc<Proxy>,
        limits: &Limits,
        traffic: &Arc<Traffic>,
        tls: Option<rustls::ServerConfig>,
    ) -> Self {
        let (proxy, limits, traffic) = (Arc::clone(proxy), limits.clone(), Arc::clone(traffic));
        let tls = tls.map(|config| Acceptor::from_server_config(config.into()));
        Self { shared: Arc::new(Shared { proxy, limits, traffic }), tls }
    }

    async fn serve(&self, mut stream: Stream, stop: &ShutdownWatch) -> Option<()> {
        let Shared { limits, traffic, .. } = &*self.shared;
        let surplus = traffic.connections.len().saturating_sub(limits.max_connections);
        if surplus > MAX_SURPLUS {
            return None;
        }
        let is_surplus = surplus > 0;
        let peer = Peer { address: peer_address(&stream), is_tls: self.tls.is_some() };
        // Left to Pingora, the handshake would come before the connection is counted or timed.
        if let Some(acceptor) = &self.tls {
            let limit = limits.client_timeout;
            let limit = if is_surplus { limit.min(LINGER) } else { limit };
            let handshake = Box::pin(acceptor.tls_handshake(*into_tcp(stream)?));
            let secured = timeout(limit, handshake).await.ok()?.inspect_err(|error| {
                tracing::debug!(client = %peer.address, cause = %error, "TLS handshake failed");
            });
            stream = Box::new(secured.ok()?);
        }
        if stream.selected_alpn_proto() != Some(ALPN::H2) {
            stream = self.shared.serve_http1(stream, peer, is_surplus).await?;
        }
        if !is_surplus {
            Box::pin(self.shared.serve_http2(stream, peer, stop.clone())).await;
        }
        None
    }
}

#[async_trait]
impl ServerApp for ProxyListener {
    async fn process_new(self: &Arc<Self>, stream: Stream, stop: &ShutdownWatch) -> Option<Stream> {
        let _open = self.shared.traffic.connections.token();
        metrics::CONNECTIONS.inc();
        self.serve(stream, stop).await;
        metrics::CONNECTIONS.dec();
        None
    }
}

fn peer_address(stream: &Stream) -> IpAddr {
    let socket = stream.get_socket_digest();
    let address = socket.and_then(|socket| Some(socket.peer_addr()?.as_inet()?.ip()));
    address.unwrap_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED)).to_canonical()
}

/// `None` if the stream is TLS.
fn into_tcp(stream: Stream) -> Option<Box<l4::stream::Stream>> {
    stream.into_any().downcast().ok()
}

impl Shared {
    /// Gives the stream back if the client turns out to speak HTTP/2 without TLS.
    async fn serve_http1(&self, stream: Stream, peer: Peer, is_surplus: bool) -> Option<Stream> {
        let Self { proxy, limits, traffic } = self;
        let mut client = Http1Client::new(stream, limits, traffic);
        if is_surplus {
            let problem = Problem::unavailable("too_many_connections", "this node is full", 1);
            problem.send_early(&mut client).await;
            client.close().await;
            return None;
        }
        let (mut request, mut idle_timeout) = (Request::default(), limits.client_timeout);
        loop {
            // These share the read buffer, which can be used again once they are gone.
            request.headers.clear();
            request.body = Bytes::new();
            client.idle(idle_timeout).await.ok()?;
            idle_timeout = limits.keepalive_timeout;
            let _under_way = traffic.requests.token();
            match client.read_head(&mut request).await {
                Ok(Arrival::Request) => {
                    proxy.handle(&mut client, &mut request, peer).await.ok()?;
                    if !client.finish() {
                        break;
                    }
                }
                Ok(Arrival::Http2Preface) => {
                    let (stream, read) = client.into_http2();
                    let mut tcp = into_tcp(stream)?;
                    tcp.rewind(&read);
                    return Some(tcp);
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

    async fn serve_http2(self: &Arc<Self>, stream: Stream, peer: Peer, mut stop: ShutdownWatch) {
        let (limits, open) = (&self.limits, self.traffic.http2_connections.token());
        let mut idle = pin!(sleep(limits.client_timeout));
        let (stream, socket) = Corked::pair(stream);
        let handshake = h2::server::Builder::new()
            .max_header_list_size(u32::try_from(*limits.max_header_size).unwrap_or(u32::MAX))
            .max_concurrent_streams(MAX_STREAMS)
            .initial_window_size(HTTP2_STREAM_WINDOW)
            .initial_connection_window_size(connection_window(HTTP2_STREAM_WINDOW))
            .handshake(stream);
        let Ok(Ok(mut connection)) = timeout(limits.client_timeout, handshake).await else {
            return;
        };
        let (mut requests, mut is_closing) = (JoinSet::new(), false);
        let mut stopped = pin!(stop.wait_for(|stop| *stop).map(drop));
        loop {
            let accept = poll_fn(|context| match connection.poll_accept(context) {
                Poll::Pending if matches!(socket.poll_send(context), Poll::Ready(Err(_))) => {
                    Poll::Ready(None)
                }
                polled => polled,
            });
            tokio::select! {
                biased;
                Some(_) = requests.join_next() => {
                    idle.as_mut().reset(Instant::now() + limits.keepalive_timeout);
                }
                accepted = accept => match accepted {
                    Some(Ok((_, mut reply))) if requests.len() >= MAX_HTTP2_REQUESTS => {
                        reply.send_reset(h2::Reason::REFUSED_STREAM);
                    }
                    Some(Ok((request, reply))) => {
                        let served = Arc::clone(self).serve_stream(request, reply, peer);
                        // A panic must not take the connection's other requests with it.
                        let mut served = Box::pin(AssertUnwindSafe(served).catch_unwind().map(drop));
                        // A hit is answered in this first poll, and so needs no task.
                        match served.as_mut().now_or_never() {
                            Some(()) => idle.as_mut().reset(Instant::now() + limits.keepalive_timeout),
                            None => _ = requests.spawn(self.traffic.requests.track_future(served)),
                        }
                    }
                    _ => break,
                },
                () = &mut stopped, if !is_closing => {
                    is_closing = true;
                    connection.graceful_shutdown();
                }
                () = &mut idle, if requests.is_empty() => {
                    if std::mem::replace(&mut is_closing, true) {
                        break;
                    }
                    // A GOAWAY first, so that a request which is on its way is not lost.
                    connection.graceful_shutdown();
                    idle.as_mut().reset(Instant::now() + LINGER);
                }
            }
        }
        drop((connection, socket, open));
        // A booking runs to its end, and until then the connection counts against the limit.
        while requests.join_next().await.is_some() {}
    }

    async fn serve_stream(
        self: Arc<Self>,
        request: http::Request<RecvStream>,
        reply: SendResponse<Bytes>,
        peer: Peer,
    ) {
        let (head, body) = request.into_parts();
        let mut client = Http2Client::new(&head, body, reply, self.limits.client_timeout);
        match http2::request(head) {
            Ok(mut request) => _ = self.proxy.handle(&mut client, &mut request, peer).await,
            Err(error) => Box::pin(Problem::from(error).send_early(&mut client)).await,
        }
    }
}
