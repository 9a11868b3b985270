//! One call: a connection, the request as the supplier sees it, and the head of the reply.

use std::io;

use cache_core::origin::{Call, OriginError};
use cache_core::request::Request;
use cache_core::rfc;
use http::{HeaderMap, HeaderName, StatusCode, header};
use minibar_config::{self as config, UpstreamUrl};
use tokio::time::{Instant, timeout};

use super::connection::{Connection, Want};
use super::{Link, Repeat, Upload};
use crate::wire::content_length;

/// An origin that sends more interim replies than this is not going to answer.
const MAX_INTERIM: usize = 16;

/// A reply whose body is yet to be read.
pub(super) struct Open {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub connection: Connection,
}

/// A request, as one server is to see it.
pub(super) struct Outgoing<'a> {
    pub request: &'a Request,
    /// In pieces.
    pub target: [&'a str; 5],
    pub host: &'a str,
    pub length: Option<u64>,
    /// No more of the body follows `request.body`.
    pub is_whole: bool,
    settings: &'a config::Upstream,
}

impl<'a> Outgoing<'a> {
    pub fn new(
        request: &'a Request,
        (settings, url): (&'a config::Upstream, &'a UpstreamUrl),
        rewrite: Option<&'a config::Rewrite>,
        is_whole: bool,
    ) -> Self {
        let rewritten =
            rewrite.and_then(|rule| Some((&*rule.to, request.path.strip_prefix(&rule.from)?)));
        let (prefix, path) = rewritten.unwrap_or(("", &request.path));
        let (mark, query) = request.query.as_deref().map_or(("", ""), |query| ("?", query));
        let keep_host = settings.keep_host && !request.authority.is_empty();
        let length = if is_whole {
            Some(request.body.len() as u64)
                .filter(|length| *length > 0 || !request.method.is_safe())
        } else {
            request
                .headers
                .get(header::CONTENT_LENGTH)
                .and_then(|stated| content_length(stated.as_bytes()))
        };
        let host = match settings.headers.iter().find(|(name, _)| name.0 == header::HOST) {
            Some((_, host)) => host.expose(),
            None if keep_host => &request.authority,
            None => &url.authority,
        };
        Self {
            request,
            target: [&url.base_path, prefix, path, mark, query],
            host,
            length,
            is_whole,
            settings,
        }
    }

    /// All but `Host` and the framing. The config's replace the caller's.
    pub fn headers(&self) -> impl Iterator<Item = (&'a HeaderName, &'a [u8])> {
        let set =
            self.settings.headers.iter().map(|(name, value)| (&name.0, value.expose().as_bytes()));
        let (replaced, own) = (
            set.clone(),
            self.request.headers.iter().map(|(name, value)| (name, value.as_bytes())),
        );
        let all = own
            .filter(move |(name, _)| replaced.clone().all(|(other, _)| other != name))
            .chain(set);
        all.filter(|(name, _)| {
            !matches!(**name, header::HOST | header::CONTENT_LENGTH | header::TRANSFER_ENCODING)
        })
    }
}

pub(super) fn fault(error: io::Error) -> OriginError {
    if error.kind() == io::ErrorKind::TimedOut {
        OriginError::Timeout
    } else {
        OriginError::BadReply
    }
}

impl Link {
    pub(super) async fn exchange(
        &self,
        call: Call<'_>,
        repeat: Repeat,
        mut upload: Option<&mut (dyn Upload + '_)>,
    ) -> Result<Open, OriginError> {
        let upgrades = call.request.headers.contains_key(header::UPGRADE);
        let mut want = if upgrades { Want::Http1 } else { Want::Any };
        loop {
            let pooled = self
                .upstream
                .pool
                .only()
                .filter(|_| want == Want::Any)
                .and_then(|only| only.pooled());
            let mut connection = match pooled {
                Some(connection) => connection,
                None => Box::pin(self.connect(want)).await?,
            };
            match self.converse(&mut connection, call, upload.as_deref_mut()).await {
                Ok((status, headers)) => return Ok(Open { status, headers, connection }),
                Err(OriginError::BadReply)
                    if connection.was_pooled && want == Want::Any && repeat != Repeat::Never =>
                {
                    // The supplier may have counted the first.
                    Box::pin(self.upstream.guard.take_quota(&call)).await?;
                    self.upstream.count_retry("closed");
                    want = Want::New;
                }
                Err(OriginError::Timeout) => {
                    Box::pin(connection.retire()).await;
                    return Err(OriginError::Timeout);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Nothing has been sent to an address that takes no connection, so even a booking moves on.
    async fn connect(&self, want: Want) -> Result<Connection, OriginError> {
        let (upstream, mut tried) = (&self.upstream, Vec::new());
        let connect = async {
            while let Some(server) = upstream.pool.choose(&tried).await {
                if !tried.is_empty() {
                    upstream.count_retry("unreachable");
                }
                if let Some(pooled) = (want == Want::Any).then(|| server.pooled()).flatten() {
                    return Ok(pooled);
                }
                match Box::pin(server.dial(want)).await {
                    Some(connection) => return Ok(connection),
                    None => tried.push(server.address),
                }
            }
            Err(OriginError::Unreachable)
        };
        timeout(upstream.settings.timeout, connect).await.unwrap_or(Err(OriginError::Timeout))
    }

    /// Returns the final reply's head, or a 101's. Others of 1xx go to the caller (RFC 9110 §15.2).
    async fn converse(
        &self,
        connection: &mut Connection,
        call: Call<'_>,
        mut upload: Option<&mut (dyn Upload + '_)>,
    ) -> Result<(StatusCode, HeaderMap), OriginError> {
        use io::ErrorKind::{InvalidInput, NotConnected, TimedOut};

        let (settings, server) = (&self.upstream.settings, connection.server.clone());
        let outgoing = Outgoing::new(
            call.request,
            (settings, &server.url),
            self.rewrite.as_ref(),
            upload.is_none(),
        );
        let mut sent = connection.start(&outgoing).await;
        while let (Ok(()), Some(rest)) = (&sent, &mut upload) {
            let piece = rest.piece().await.or(Err(OriginError::Internal))?;
            upload.take_if(|_| piece.is_none());
            sent = Box::pin(connection.upload(piece.unwrap_or_default(), upload.is_none())).await;
        }
        match sent {
            Err(error) if error.kind() == InvalidInput => return Err(OriginError::Internal),
            Err(error) if matches!(error.kind(), TimedOut | NotConnected) => {
                return Err(fault(error));
            }
            // An origin may answer, say with a 413, and stop reading.
            _ => {}
        }
        let deadline = Instant::now() + settings.timeout;
        for _ in 0..MAX_INTERIM {
            let (status, mut headers) =
                connection.read_head(&call.request.method, deadline).await.map_err(fault)?;
            if !status.is_informational() || status == StatusCode::SWITCHING_PROTOCOLS {
                return Ok((status, headers));
            }
            // The gateway answers `Expect` itself.
            if let Some(hints) = call.hints.filter(|_| status != StatusCode::CONTINUE) {
                rfc::strip_hop_by_hop(&mut headers);
                headers.remove(header::CONTENT_LENGTH);
                hints.add(status, headers);
            }
        }
        Err(OriginError::BadReply)
    }
}
