//! A request that Pingora has read.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use cache_core::outcome::Outcome;
use cache_core::request::Request;
use cache_core::url;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;
use tokio::time::Instant;

use super::{Client, Head, Traffic, VIA, expects_continue, has_no_body, is_h2c};
use crate::upstream::Tunnel;
use crate::wire::LARGE_READ;

/// A body goes out in slices, so that the time-out is for a stall and not for the whole.
const SLICE: usize = 64 << 10;

/// A tunnel on which nothing passes for this long is closed.
const SILENT_TUNNEL: Duration = Duration::from_secs(3600);

pub struct Session<'a> {
    inner: &'a mut ServerSession,
    traffic: &'a Traffic,
    patience: Duration,
    owes_continue: bool,
    head_only: bool,
}

/// Pingora's errors quote the request, credentials included, so only their kind is kept.
async fn within<T>(
    patience: Duration,
    work: impl Future<Output = pingora_core::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(patience, work).await?.or(Err(io::ErrorKind::InvalidData.into()))
}

fn response(status: StatusCode, headers: &HeaderMap) -> io::Result<Box<ResponseHeader>> {
    let build = || -> pingora_core::Result<_> {
        let mut head = ResponseHeader::build_no_case(status, Some(headers.len() + 4))?;
        for (name, value) in headers {
            head.append_header(name, value)?;
        }
        Ok(Box::new(head))
    };
    build().map_err(io::Error::other)
}

fn labelled(Head { status, headers, outcome }: Head<'_>) -> io::Result<Box<ResponseHeader>> {
    let (mut head, mut label) = (response(status, headers)?, Vec::with_capacity(64));
    outcome.write_cache_status(&mut label);
    head.append_header("cache-status", label).map_err(io::Error::other)?;
    head.append_header(header::VIA, VIA).map_err(io::Error::other)?;
    Ok(head)
}

impl<'a> Session<'a> {
    pub fn new(inner: &'a mut ServerSession, traffic: &'a Traffic, patience: Duration) -> Self {
        inner.set_read_timeout(None);
        let head = inner.req_header();
        let owes_continue = head.version == Version::HTTP_11 && expects_continue(&head.headers);
        Self { head_only: head.method == Method::HEAD, inner, traffic, patience, owes_continue }
    }

    pub fn request(&self) -> Request {
        let head = self.inner.req_header();
        let mut headers = head.headers.clone();
        // HTTP/2 may send each cookie apart, which HTTP/1.1 does not allow (RFC 9113 §8.2.3).
        let cookies: Vec<_> =
            head.headers.get_all(header::COOKIE).iter().map(AsRef::as_ref).collect();
        if let (2.., Ok(joined)) = (cookies.len(), HeaderValue::try_from(cookies.join(&b"; "[..])))
        {
            headers.insert(header::COOKIE, joined);
        }
        let host = || head.headers.get(header::HOST)?.to_str().ok();
        let authority = head.uri.authority().map(|authority| authority.as_str()).or_else(host);
        Request {
            method: head.method.clone(),
            authority: authority.unwrap_or_default().to_owned(),
            path: url::normalize_path(head.uri.path()).into_owned(),
            query: head.uri.query().map(str::to_owned),
            headers,
            ..Request::default()
        }
    }
}

impl Client for Session<'_> {
    async fn read_body(&mut self) -> io::Result<Option<Bytes>> {
        if std::mem::take(&mut self.owes_continue) {
            self.send_interim(StatusCode::CONTINUE, &HeaderMap::new()).await?;
        }
        let read = within(self.patience, self.inner.read_request_body()).await;
        // Pingora takes a broken body for ended, and would read the rest of it as a request.
        read.inspect_err(|_| self.inner.set_keepalive(None))
    }

    async fn send_interim(&mut self, status: StatusCode, headers: &HeaderMap) -> io::Result<()> {
        if self.inner.req_header().version < Version::HTTP_11 {
            return Ok(());
        }
        // Pingora would take it for an early answer, and close the connection.
        self.inner.set_close_on_response_before_downstream_finish(false);
        within(self.patience, self.inner.write_response_header(response(status, headers)?)).await?;
        self.inner.set_close_on_response_before_downstream_finish(true);
        Ok(())
    }

    async fn send_head(&mut self, head: Head<'_>, body: Bytes, is_end: bool) -> io::Result<()> {
        self.head_only |= has_no_body(head.status);
        let unframed = !self.head_only && !head.headers.contains_key(header::CONTENT_LENGTH);
        let mut head = labelled(head)?;
        if unframed && self.inner.req_header().version == Version::HTTP_11 {
            head.insert_header(header::TRANSFER_ENCODING, "chunked").map_err(io::Error::other)?;
        }
        if self.traffic.is_stopping() {
            self.inner.set_keepalive(None);
        }
        within(self.patience, self.inner.write_response_header(head)).await?;
        self.send_body(body, is_end).await
    }

    async fn send_body(&mut self, mut body: Bytes, is_end: bool) -> io::Result<()> {
        if self.head_only {
            body.clear();
        }
        while body.len() > SLICE {
            within(self.patience, self.inner.write_response_body(body.split_to(SLICE), false))
                .await?;
        }
        within(self.patience, self.inner.write_response_body(body, is_end)).await
    }

    fn notices_a_cut(&self) -> bool {
        self.inner.req_header().version >= Version::HTTP_11
    }

    fn upgrade(&self) -> Option<HeaderValue> {
        let wanted = self.inner.get_header(header::UPGRADE).filter(|to| !is_h2c(to.as_bytes()));
        wanted.filter(|_| self.inner.is_upgrade_req()).cloned()
    }

    async fn carry(&mut self, tunnel: Tunnel, outcome: Outcome) -> io::Result<()> {
        let (Tunnel { mut origin, headers }, client) = (tunnel, &mut *self.inner);
        let head = Head { status: StatusCode::SWITCHING_PROTOCOLS, headers: &headers, outcome };
        within(self.patience, client.write_response_header(labelled(head)?)).await?;
        loop {
            if !origin.input.is_empty() {
                within(
                    self.patience,
                    client.write_response_body(origin.input.split().freeze(), false),
                )
                .await?;
            }
            tokio::select! {
                sent = client.read_request_body() => match sent {
                    Ok(Some(bytes)) => origin.send(&bytes, &[], self.patience).await?,
                    _ => return Ok(()),
                },
                answered = origin.fill(LARGE_READ, || Instant::now() + SILENT_TUNNEL) => answered?,
            }
        }
    }
}
