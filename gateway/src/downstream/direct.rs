//! An HTTP/1.1 connection that the gateway reads and writes itself.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes, BytesMut};
use cache_core::outcome::Outcome;
use cache_core::request::Request;
use cache_core::{StoredReply, rfc};
use http::{HeaderMap, Method, StatusCode, header};
use minibar_config::Limits;
use pingora_core::protocols::Stream;
use tokio::time::Instant;

use super::head::{self, Parsed};
use super::{Client, Head, Traffic, VIA, expects_continue, has_no_body};
use crate::problem::Problem;
use crate::wire::{LARGE_READ, MAX_HEADERS, Wire, head_length};

const READ_SIZE: usize = 4 << 10;

const LINGER: Duration = Duration::from_secs(2);

pub struct Direct {
    wire: Wire,
    limits: Limits,
    traffic: Arc<Traffic>,
    exchange: Exchange,
}

#[derive(Default)]
struct Exchange {
    unread: u64,
    owes_continue: bool,
    head_only: bool,
    keep_alive: bool,
    chunked: bool,
}

pub enum Arrival {
    Usual,
    /// For Pingora to read, from its first byte.
    Unusual(BytesMut),
}

impl Direct {
    pub fn new(stream: Stream, input: BytesMut, limits: &Limits, traffic: &Arc<Traffic>) -> Self {
        let (limits, traffic) = (limits.clone(), Arc::clone(traffic));
        Self { wire: Wire::new(stream, input), limits, traffic, exchange: <_>::default() }
    }

    pub fn into_stream(self) -> Stream {
        self.wire.stream
    }

    /// Waits for the first byte of a request.
    pub async fn idle(&mut self, patience: Duration) -> io::Result<()> {
        if self.wire.input.is_empty() {
            return self.wire.fill(READ_SIZE, || Instant::now() + patience).await;
        }
        // A client that pipelines must not keep the thread to itself.
        tokio::task::consume_budget().await;
        Ok(())
    }

    /// The whole head has `client_timeout` to arrive, however it is dripped.
    pub async fn read_head(&mut self, request: &mut Request) -> Result<Arrival, Problem> {
        let Limits { client_timeout, max_header_size, .. } = self.limits;
        let too_large = || {
            let most = (*max_header_size, MAX_HEADERS);
            let detail = format!("a head may have {} bytes and {} headers", most.0, most.1);
            Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "headers_too_large", detail)
        };
        self.exchange = Exchange::default();
        let (mut searched, mut deadline) = (0, None);
        let length = loop {
            // Some clients end a body with a line break that its length does not count.
            while let Some(b'\r' | b'\n') = self.wire.input.first() {
                self.wire.input.advance(1);
            }
            match head_length(&self.wire.input, searched) {
                Some(length) if length <= *max_header_size => break length,
                None if self.wire.input.first().is_some_and(|first| !first.is_ascii_graphic()) => {
                    return Err(Problem::bad_request("this is not HTTP"));
                }
                None if self.wire.input.len() <= *max_header_size => {
                    searched = self.wire.input.len()
                }
                _ => return Err(too_large()),
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + client_timeout);
            self.wire.fill(READ_SIZE, || deadline).await.map_err(Problem::from)?;
        };
        let head = self.wire.input.split_to(length).freeze();
        match head::parse(&head, request) {
            Parsed::TooManyHeaders => Err(too_large()),
            Parsed::Unusual => {
                Ok(Arrival::Unusual([&head, &self.wire.input[..]].concat()[..].into()))
            }
            Parsed::Usual { body_length, keep_alive } => {
                self.exchange = Exchange {
                    unread: body_length,
                    owes_continue: body_length > 0 && expects_continue(&request.headers),
                    head_only: request.method == Method::HEAD,
                    keep_alive,
                    chunked: false,
                };
                Ok(Arrival::Usual)
            }
        }
    }

    /// Says whether another request may follow, and skips a body that nobody has read.
    pub fn finish(&mut self) -> bool {
        if self.exchange.keep_alive {
            self.wire.input.advance(self.exchange.unread as usize);
        }
        self.exchange.keep_alive
    }

    pub async fn close(self) {
        self.wire.close(LINGER).await;
    }

    fn end_head(&mut self, outcome: Outcome) {
        let Self { exchange, wire: Wire { output, input, .. }, traffic, .. } = self;
        exchange.keep_alive &= exchange.unread <= input.len() as u64 && !traffic.is_stopping();
        output.extend_from_slice(b"Cache-Status: ");
        outcome.write_cache_status(output);
        let close = if exchange.keep_alive { "" } else { "Connection: close\r\n" };
        for piece in ["\r\nVia: ", VIA, "\r\n", close, "\r\n"] {
            output.extend_from_slice(piece.as_bytes());
        }
    }
}

impl Client for Direct {
    async fn read_body(&mut self) -> io::Result<Option<Bytes>> {
        let unread = self.exchange.unread;
        if unread == 0 {
            return Ok(None);
        }
        if std::mem::take(&mut self.exchange.owes_continue) {
            self.wire
                .send(b"HTTP/1.1 100 Continue\r\n\r\n", &[], self.limits.client_timeout)
                .await?;
        }
        if self.wire.input.is_empty() {
            let (room, patience) = (unread.min(LARGE_READ as u64), self.limits.client_timeout);
            self.wire.fill(room as usize, || Instant::now() + patience).await?;
        }
        let taken = unread.min(self.wire.input.len() as u64);
        self.exchange.unread -= taken;
        Ok(Some(self.wire.input.split_to(taken as usize).freeze()))
    }

    async fn send_interim(&mut self, status: StatusCode, headers: &HeaderMap) -> io::Result<()> {
        rfc::write_head(&mut self.wire.output, status, headers);
        self.wire.send(b"\r\n", &[], self.limits.client_timeout).await
    }

    async fn send_head(&mut self, head: Head<'_>, body: Bytes, is_end: bool) -> io::Result<()> {
        let (Head { status, headers, outcome }, exchange) = (head, &mut self.exchange);
        rfc::write_head(&mut self.wire.output, status, headers);
        if !headers.contains_key(header::DATE) {
            write!(self.wire.output, "Date: {}\r\n", httpdate::HttpDate::from(SystemTime::now()))?;
        }
        exchange.head_only |= has_no_body(status);
        exchange.chunked = !exchange.head_only && !headers.contains_key(header::CONTENT_LENGTH);
        if exchange.chunked {
            self.wire.output.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        self.end_head(outcome);
        self.send_body(body, is_end).await
    }

    async fn send_body(&mut self, body: Bytes, is_end: bool) -> io::Result<()> {
        let body = if self.exchange.head_only { &[] } else { &body[..] };
        match self.exchange.chunked {
            true => self.wire.send_chunk(body, is_end, self.limits.client_timeout).await,
            false => self.wire.send(body, &[], self.limits.client_timeout).await,
        }
    }

    async fn send_stored(&mut self, reply: StoredReply, outcome: Outcome) -> io::Result<()> {
        self.wire.output.extend_from_slice(reply.head());
        if let Some(age) = reply.age {
            for piece in ["Age: ", itoa::Buffer::new().format(age), "\r\n"] {
                self.wire.output.extend_from_slice(piece.as_bytes());
            }
        }
        self.end_head(outcome);
        let head_only = self.exchange.head_only || has_no_body(reply.status());
        self.wire
            .send(if head_only { &[] } else { &reply.body }, &[], self.limits.client_timeout)
            .await
    }
}
