//! One address of an upstream, and a connection to it in either version of HTTP.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use minibar_config::{self as config, UpstreamUrl};
use parking_lot::Mutex;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::ALPN;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::protocols::http::v2::client::Http2Session;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use tokio::time::{Instant, timeout_at};

use super::exchange::Outgoing;
use super::http1::Http1;
use crate::wire::Wire;

pub(super) const IDLE_CONNECTIONS: usize = 1024;
const IDLE_TIME: Duration = Duration::from_secs(60);
const HTTP2_STREAMS: usize = 100;

pub(super) struct Server {
    pub url: UpstreamUrl,
    pub address: SocketAddr,
    peer: HttpPeer,
    connector: Arc<Connector>,
    patience: Duration,
    /// The latest last, each with the time that it was put by. Pingora keeps those of HTTP/2.
    idle: Mutex<Vec<(Instant, Box<Http1>)>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    Any,
    /// Not from the pool, where more may be as dead as the last.
    New,
    Http1,
}

pub(super) struct Connection {
    pub server: Arc<Server>,
    pub was_pooled: bool,
    session: Session,
}

enum Session {
    Http1(Box<Http1>),
    Http2(Box<Http2Session>),
}

impl Server {
    pub fn new(
        settings: &config::Upstream,
        url: &UpstreamUrl,
        address: SocketAddr,
        connector: &Arc<Connector>,
    ) -> Arc<Self> {
        let mut peer =
            HttpPeer::new(address, url.https, settings.sni.clone().unwrap_or(url.host.clone()));
        peer.options.total_connection_timeout = Some(settings.connect_timeout);
        peer.options.idle_timeout = Some(IDLE_TIME);
        if settings.http2 {
            peer.options.alpn = if url.https { ALPN::H2H1 } else { ALPN::H2 };
            peer.options.max_h2_streams = HTTP2_STREAMS;
        }
        let (url, connector) = (url.clone(), Arc::clone(connector));
        Arc::new(Self {
            url,
            address,
            peer,
            connector,
            patience: settings.timeout,
            idle: Mutex::default(),
        })
    }

    pub fn pooled(self: &Arc<Self>) -> Option<Connection> {
        let mut idle = std::iter::from_fn(|| self.idle.lock().pop());
        let found = idle.find_map(|(_, mut http1)| http1.is_reusable().then_some(http1))?;
        Some(Connection {
            server: Arc::clone(self),
            was_pooled: true,
            session: Session::Http1(found),
        })
    }

    /// A new connection, or a new stream on one of HTTP/2.
    pub async fn dial(self: &Arc<Self>, want: Want) -> Option<Connection> {
        let mut peer = self.peer.clone();
        peer.group_key = want as u64;
        if want == Want::Http1 {
            peer.options.alpn = ALPN::H1;
        }
        let found = self.connector.get_http_session(&peer).await.inspect_err(|error| {
            tracing::warn!(address = %self.address, cause = %error.root_cause(), "no connection");
        });
        let (session, was_pooled) = found.ok()?;
        let session = match session {
            HttpSession::H1(http1) => {
                let wire = Wire::new(http1.into_inner(), <_>::default());
                Session::Http1(Box::new(Http1::new(wire, self.patience)))
            }
            HttpSession::H2(http2) => Session::Http2(Box::new(http2)),
            HttpSession::Custom(()) => return None,
        };
        Some(Connection { server: Arc::clone(self), was_pooled, session })
    }

    pub fn close_stale(&self) {
        self.idle
            .lock()
            .retain_mut(|(since, http1)| since.elapsed() < IDLE_TIME && http1.is_reusable());
    }
}

/// Pingora's errors may quote a message, so only their kind is kept.
fn by<T>(
    deadline: Instant,
    work: impl Future<Output = pingora_core::Result<T>>,
) -> impl Future<Output = io::Result<T>> {
    // Boxed, or the rarer protocol would set the size of every call's future.
    Box::pin(
        async move { timeout_at(deadline, work).await?.or(Err(io::ErrorKind::InvalidData.into())) },
    )
}

fn http2_head(outgoing: &Outgoing<'_>, https: bool) -> anyhow::Result<Box<RequestHeader>> {
    let mut head = RequestHeader::build_no_case(outgoing.request.method.clone(), b"/", None)?;
    let scheme = if https { "https" } else { "http" };
    head.set_uri(format!("{scheme}://{}{}", outgoing.host, outgoing.target.concat()).parse()?);
    for (name, value) in outgoing.headers() {
        head.append_header(name, value)?;
    }
    outgoing.length.map(|length| head.insert_header(header::CONTENT_LENGTH, length)).transpose()?;
    Ok(Box::new(head))
}

impl Connection {
    /// Sends the head, and as much of the body as is at hand.
    pub async fn start(&mut self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        let (http2, body) = match &mut self.session {
            Session::Http1(http1) => return http1.start(outgoing).await,
            Session::Http2(http2) => (http2, &outgoing.request.body),
        };
        let head =
            http2_head(outgoing, self.server.url.https).or(Err(io::ErrorKind::InvalidInput))?;
        let begun = http2.write_request_header(head, outgoing.is_whole && body.is_empty());
        // Pingora would panic if a reply were then asked for.
        begun.or(Err(io::ErrorKind::NotConnected))?;
        if body.is_empty() { Ok(()) } else { self.upload(body.clone(), outgoing.is_whole).await }
    }

    pub async fn upload(&mut self, piece: Bytes, is_end: bool) -> io::Result<()> {
        match &mut self.session {
            Session::Http1(http1) => http1.upload(&piece, is_end).await,
            Session::Http2(http2) => {
                by(Instant::now() + self.server.patience, http2.write_request_body(piece, is_end))
                    .await
            }
        }
    }

    /// The next head. Only HTTP/1.1 gives interim ones.
    pub async fn read_head(
        &mut self,
        method: &Method,
        deadline: Instant,
    ) -> io::Result<(StatusCode, HeaderMap)> {
        let http2 = match &mut self.session {
            Session::Http1(http1) => return http1.read_head(method, deadline).await,
            Session::Http2(http2) => http2,
        };
        by(deadline, http2.read_response_header()).await?;
        let head = http2.response_header().filter(|head| !head.status.is_informational());
        head.map(|head| (head.status, head.headers.clone()))
            .ok_or(io::ErrorKind::InvalidData.into())
    }

    /// The next piece of the body, and whether nothing follows it.
    pub async fn read_body(&mut self) -> io::Result<(Option<Bytes>, bool)> {
        match &mut self.session {
            Session::Http1(http1) => Ok((http1.read_body().await?, http1.is_done())),
            Session::Http2(http2) => {
                let piece =
                    by(Instant::now() + self.server.patience, http2.read_response_body()).await?;
                let is_done = piece.is_none();
                Ok((piece, is_done))
            }
        }
    }

    pub fn into_wire(self) -> Option<Wire> {
        match self.session {
            Session::Http1(http1) => Some(http1.wire),
            Session::Http2(_) => None,
        }
    }

    /// Call after a time-out. The connection may be dead, and Pingora would go on choosing it.
    pub async fn retire(self) {
        if let Session::Http2(http2) = &self.session {
            http2.conn.mark_shutdown();
            self.release().await;
        }
    }

    /// Call when the reply has been read to its end.
    pub async fn release(self) {
        let Server { idle, connector, peer, .. } = &*self.server;
        match self.session {
            Session::Http1(mut http1) => {
                if http1.is_reusable() && idle.lock().len() < IDLE_CONNECTIONS {
                    http1.wire.rest();
                    idle.lock().push((Instant::now(), http1));
                }
            }
            Session::Http2(http2) => {
                Box::pin(connector.release_http_session(
                    HttpSession::H2(*http2),
                    peer,
                    Some(IDLE_TIME),
                ))
                .await;
            }
        }
    }
}
