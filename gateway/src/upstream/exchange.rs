//! One call: a connection, the request as the supplier sees it, and the head of the reply.

use std::sync::Arc;

use cache_core::origin::{Call, OriginError};
use cache_core::request::Request;
use cache_core::rfc;
use http::{HeaderMap, StatusCode, header};
use minibar_config::UpstreamUrl;
use pingora_core::protocols::http::client::HttpSession;
use pingora_http::RequestHeader;
use tokio::time::timeout;

use super::pool::{Connection, Server, Want};
use super::{Link, Repeat, Upload};

/// An origin that sends more interim replies than this is not going to answer.
const MAX_INTERIM: usize = 16;

/// A reply whose body is yet to be read.
pub(super) struct Open {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub connection: Box<Connection>,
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
            let mut connection = self.connect(want).await?;
            let result = self.converse(&mut connection, call, upload.as_deref_mut()).await;
            match result {
                Ok((status, headers)) => return Ok(Open { status, headers, connection }),
                Err(OriginError::BadReply)
                    if connection.was_pooled && want == Want::Any && repeat != Repeat::Never =>
                {
                    self.upstream.count_retry("closed");
                    want = Want::New;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Nothing has been sent to an address that takes no connection, so even a booking moves on.
    async fn connect(&self, want: Want) -> Result<Box<Connection>, OriginError> {
        let (upstream, mut tried) = (&self.upstream, Vec::<Arc<Server>>::new());
        let connect = async {
            while let Some(server) = upstream.pool.choose(&tried).await {
                if !tried.is_empty() {
                    upstream.count_retry("unreachable");
                }
                match server.connect(want).await {
                    Some(connection) => return Ok(connection),
                    None => tried.push(server),
                }
            }
            Err(OriginError::Unreachable)
        };
        timeout(upstream.settings.timeout, connect).await.unwrap_or(Err(OriginError::Timeout))
    }

    async fn converse(
        &self,
        connection: &mut Connection,
        call: Call<'_>,
        upload: Option<&mut (dyn Upload + '_)>,
    ) -> Result<(StatusCode, HeaderMap), OriginError> {
        let (patience, request) = (self.upstream.settings.timeout, call.request);
        let Connection { session, server, is_spoilt, .. } = connection;
        let (is_http2, is_whole) = (session.as_http2().is_some(), upload.is_none());
        let head =
            self.head(request, &server.url, is_http2, is_whole).or(Err(OriginError::Internal))?;
        let start = async {
            match &mut *session {
                HttpSession::H2(h2) => {
                    h2.write_request_header(head, is_whole && request.body.is_empty())?
                }
                other => other.write_request_header(head).await?,
            }
            if !request.body.is_empty() {
                session.write_request_body(request.body.clone(), is_whole).await?;
            }
            Ok::<_, Box<pingora_core::Error>>(())
        };
        let mut sent = timeout(patience, start).await.or(Err(OriginError::Timeout))?;
        if sent.is_err() && is_http2 {
            return Err(OriginError::BadReply);
        }
        if let Some(upload) = upload {
            while sent.is_ok()
                && let Some(piece) = upload.piece().await.or(Err(OriginError::Internal))?
            {
                // In chunked framing an empty piece would end the body.
                if !piece.is_empty() {
                    let write = session.write_request_body(piece, false);
                    sent = timeout(patience, write).await.or(Err(OriginError::Timeout))?;
                }
            }
        }
        let finish = async {
            // An origin may answer, say with a 413, and stop reading.
            *is_spoilt = sent.is_err() || session.finish_request_body().await.is_err();
            read_head(session, call).await.ok_or(OriginError::BadReply)
        };
        timeout(patience, finish).await.unwrap_or(Err(OriginError::Timeout))
    }

    fn head(
        &self,
        request: &Request,
        url: &UpstreamUrl,
        is_http2: bool,
        is_whole: bool,
    ) -> anyhow::Result<Box<RequestHeader>> {
        let settings = &self.upstream.settings;
        let rule = self.rewrite.as_ref();
        let rewritten =
            rule.and_then(|rule| Some((&*rule.to, request.path.strip_prefix(&rule.from)?)));
        let (prefix, path) = rewritten.unwrap_or(("", &request.path));
        let (mark, query) = request.query.as_deref().map_or(("", ""), |query| ("?", query));
        let target = [&url.base_path, prefix, path, mark, query].concat();
        let room = Some(request.headers.len() + settings.headers.len() + 2);
        let mut head =
            RequestHeader::build_no_case(request.method.clone(), target.as_bytes(), room)?;
        let keep_host = settings.keep_host && !request.authority.is_empty();
        head.insert_header(
            header::HOST,
            if keep_host { &request.authority } else { &url.authority },
        )?;
        for (name, value) in request.headers.iter().filter(|(name, _)| *name != header::HOST) {
            head.append_header(name, value)?;
        }
        for (name, value) in &settings.headers {
            head.insert_header(&name.0, value.expose())?;
        }
        let has_length = request.headers.contains_key(header::CONTENT_LENGTH);
        if is_whole && (has_length || !request.body.is_empty() || !request.method.is_safe()) {
            head.insert_header(header::CONTENT_LENGTH, request.body.len())?;
        } else if !is_whole && !has_length && !is_http2 {
            head.insert_header(header::TRANSFER_ENCODING, "chunked")?;
        }
        if is_http2 && let Some(host) = head.remove_header(&header::HOST) {
            let scheme = if url.https { "https" } else { "http" };
            head.set_uri(format!("{scheme}://{}{target}", host.to_str()?).parse()?);
        }
        Ok(Box::new(head))
    }
}

/// The final reply's head, or a 101's. Others of 1xx go to the caller (RFC 9110 §15.2).
async fn read_head(session: &mut HttpSession, call: Call<'_>) -> Option<(StatusCode, HeaderMap)> {
    for _ in 0..MAX_INTERIM {
        session.read_response_header().await.ok()?;
        let reply = session.response_header()?;
        let (status, mut headers) = (reply.status, reply.headers.clone());
        let is_interim = status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS;
        if !is_interim || session.as_http1().is_none() {
            return Some((status, headers));
        }
        // The gateway answers `Expect` itself.
        if let Some(hints) = call.hints.filter(|_| status != StatusCode::CONTINUE) {
            rfc::strip_hop_by_hop(&mut headers);
            headers.remove(header::CONTENT_LENGTH);
            _ = hints.try_send((status, headers));
        }
    }
    None
}
