//! An HTTP/1.1 connection that the gateway reads and writes itself.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes, BytesMut};
use cache_core::outcome::Outcome;
use cache_core::request::Request;
use cache_core::{StoredReply, rfc};
use http::{HeaderMap, Method, StatusCode, header};
use minibar_config::Limits;
use pingora_core::protocols::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Sleep, sleep};

use super::head::{self, Parsed};
use super::{Client, Head, Traffic, VIA, expects_continue, has_no_body};
use crate::problem::Problem;

const READ_SIZE: usize = 4 << 10;
const BODY_READ_SIZE: usize = 64 << 10;

/// A body up to this size is copied behind its head, which costs less than a vectored write.
const COPIED_BODY: usize = 4 << 10;

/// How long a closing connection is read from, so that a reset does not overtake the last reply.
const LINGER: Duration = Duration::from_secs(2);

pub struct Direct {
    stream: Stream,
    limits: Limits,
    traffic: Arc<Traffic>,
    input: BytesMut,
    output: Vec<u8>,
    /// One timer for the connection's life, since moving a timer on is nearly free.
    alarm: Pin<Box<Sleep>>,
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

/// Runs `work` until the time that `deadline` gives, which is asked only if there is a wait.
async fn before<T>(
    alarm: &mut Pin<Box<Sleep>>,
    deadline: impl FnOnce() -> Instant,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let ring = async {
        alarm.as_mut().reset(deadline());
        alarm.await;
    };
    tokio::select! {
        biased;
        done = work => done,
        () = ring => Err(io::ErrorKind::TimedOut.into()),
    }
}

impl Direct {
    pub fn new(stream: Stream, input: BytesMut, limits: &Limits, traffic: &Arc<Traffic>) -> Self {
        let (limits, traffic) = (limits.clone(), Arc::clone(traffic));
        let alarm = Box::pin(sleep(limits.client_timeout));
        Self { stream, limits, traffic, input, output: Vec::new(), alarm, exchange: <_>::default() }
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    async fn fill(&mut self, room: usize, deadline: impl FnOnce() -> Instant) -> io::Result<()> {
        self.input.reserve(room);
        match before(&mut self.alarm, deadline, self.stream.read_buf(&mut self.input)).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    /// Waits for the first byte of a request.
    pub async fn idle(&mut self, patience: Duration) -> io::Result<()> {
        if self.input.is_empty() {
            return self.fill(READ_SIZE, || Instant::now() + patience).await;
        }
        // A client that pipelines must not keep the thread to itself.
        tokio::task::consume_budget().await;
        Ok(())
    }

    /// The whole head has `client_timeout` to arrive, however it is dripped.
    pub async fn read_head(&mut self, request: &mut Request) -> Result<Arrival, Problem> {
        let Limits { client_timeout, max_header_size, .. } = self.limits;
        let too_large = || {
            let most = (*max_header_size, head::MAX_HEADERS);
            let detail = format!("a head may have {} bytes and {} headers", most.0, most.1);
            Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "headers_too_large", detail)
        };
        self.exchange = Exchange::default();
        let (mut searched, mut deadline) = (0, None);
        let length = loop {
            // Some clients end a body with a line break that its length does not count.
            while let Some(b'\r' | b'\n') = self.input.first() {
                self.input.advance(1);
            }
            match head::end(&self.input, searched) {
                Some(length) if length <= *max_header_size => break length,
                None if self.input.first().is_some_and(|first| !first.is_ascii_graphic()) => {
                    return Err(Problem::bad_request("this is not HTTP"));
                }
                None if self.input.len() <= *max_header_size => searched = self.input.len(),
                _ => return Err(too_large()),
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + client_timeout);
            self.fill(READ_SIZE, || deadline).await.map_err(Problem::from)?;
        };
        let head = self.input.split_to(length).freeze();
        match head::parse(&head, request) {
            Parsed::TooManyHeaders => Err(too_large()),
            Parsed::Unusual => Ok(Arrival::Unusual([&head, &self.input[..]].concat()[..].into())),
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
            self.input.advance(self.exchange.unread as usize);
        }
        self.exchange.keep_alive
    }

    pub async fn close(mut self) {
        let deadline = Instant::now() + LINGER;
        _ = before(&mut self.alarm, || deadline, self.stream.shutdown()).await;
        while Instant::now() < deadline && self.fill(READ_SIZE, || deadline).await.is_ok() {
            self.input.clear();
        }
    }

    fn end_head(&mut self, outcome: Outcome) {
        let Self { exchange, output, input, traffic, .. } = self;
        exchange.keep_alive &= exchange.unread <= input.len() as u64 && !traffic.is_stopping();
        output.extend_from_slice(b"Cache-Status: ");
        outcome.write_cache_status(output);
        let close = if exchange.keep_alive { "" } else { "Connection: close\r\n" };
        for piece in ["\r\nVia: ", VIA, "\r\n", close, "\r\n"] {
            output.extend_from_slice(piece.as_bytes());
        }
    }

    /// Writes what is in `output`, then `body`, then `tail`, in one call if the socket takes it.
    async fn flush(&mut self, body: &[u8], tail: &[u8]) -> io::Result<()> {
        let Self { stream, output, alarm, limits, .. } = self;
        let deadline = || Instant::now() + limits.client_timeout;
        let mut pieces;
        let mut left = if body.len() <= COPIED_BODY {
            output.extend_from_slice(body);
            output.extend_from_slice(tail);
            pieces = [&output[..], &[], &[]].map(IoSlice::new);
            &mut pieces[..usize::from(!output.is_empty())]
        } else {
            pieces = [&output[..], body, tail].map(IoSlice::new);
            &mut pieces[..]
        };
        while !left.is_empty() {
            let written = match &*left {
                [only] => before(alarm, deadline, stream.write(only)).await?,
                _ => before(alarm, deadline, stream.write_vectored(left)).await?,
            };
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut left, written);
        }
        output.clear();
        before(alarm, deadline, stream.flush()).await
    }
}

impl Client for Direct {
    async fn read_body(&mut self) -> io::Result<Option<Bytes>> {
        let unread = self.exchange.unread;
        if unread == 0 {
            return Ok(None);
        }
        if std::mem::take(&mut self.exchange.owes_continue) {
            self.flush(b"HTTP/1.1 100 Continue\r\n\r\n", &[]).await?;
        }
        if self.input.is_empty() {
            let (room, patience) = (unread.min(BODY_READ_SIZE as u64), self.limits.client_timeout);
            self.fill(room as usize, || Instant::now() + patience).await?;
        }
        let taken = unread.min(self.input.len() as u64);
        self.exchange.unread -= taken;
        Ok(Some(self.input.split_to(taken as usize).freeze()))
    }

    async fn send_interim(&mut self, status: StatusCode, headers: &HeaderMap) -> io::Result<()> {
        rfc::write_head(&mut self.output, status, headers);
        self.flush(b"\r\n", &[]).await
    }

    async fn send_head(&mut self, head: Head<'_>, body: Bytes, is_end: bool) -> io::Result<()> {
        let (Head { status, headers, outcome }, exchange) = (head, &mut self.exchange);
        rfc::write_head(&mut self.output, status, headers);
        if !headers.contains_key(header::DATE) {
            write!(self.output, "Date: {}\r\n", httpdate::HttpDate::from(SystemTime::now()))?;
        }
        exchange.head_only |= has_no_body(status);
        exchange.chunked = !exchange.head_only && !headers.contains_key(header::CONTENT_LENGTH);
        if exchange.chunked {
            self.output.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
        }
        self.end_head(outcome);
        self.send_body(body, is_end).await
    }

    async fn send_body(&mut self, body: Bytes, is_end: bool) -> io::Result<()> {
        let body = if self.exchange.head_only { &[] } else { &body[..] };
        let tail = match (self.exchange.chunked, body.is_empty(), is_end) {
            (false, ..) | (true, true, false) => "",
            (true, true, true) => "0\r\n\r\n",
            (true, false, _) => {
                write!(self.output, "{:x}\r\n", body.len())?;
                if is_end { "\r\n0\r\n\r\n" } else { "\r\n" }
            }
        };
        self.flush(body, tail.as_bytes()).await
    }

    async fn send_stored(&mut self, reply: StoredReply, outcome: Outcome) -> io::Result<()> {
        self.output.extend_from_slice(reply.head());
        if let Some(age) = reply.age {
            for piece in ["Age: ", itoa::Buffer::new().format(age), "\r\n"] {
                self.output.extend_from_slice(piece.as_bytes());
            }
        }
        self.end_head(outcome);
        let head_only = self.exchange.head_only || has_no_body(reply.status());
        self.flush(if head_only { &[] } else { &reply.body }, &[]).await
    }
}
