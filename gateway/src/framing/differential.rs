//! Holds the gateway's framing against hyper's. The seeded tests and the fuzz targets both use it.

use std::cell::RefCell;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use cache_core::request::Request;
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::rt::ReadBufCursor;

use crate::framing::{BodyDecoder, HeadScanner, MAX_HEADERS, request, response};

#[derive(Debug, PartialEq)]
pub struct Message {
    /// The method, or the status.
    start: String,
    headers: Vec<(String, Vec<u8>)>,
    /// `None` if it was refused, or has not ended.
    pub body: Option<Bytes>,
}

impl Message {
    /// Leaves out what the two parsers tidy in different ways: framing headers, and white space.
    fn new(start: &str, headers: &HeaderMap, body: Option<Bytes>) -> Self {
        let kept = headers.iter().filter(|(name, _)| {
            !matches!(**name, header::CONTENT_LENGTH | header::TRANSFER_ENCODING)
        });
        let tidy =
            |value: &[u8]| value.iter().copied().filter(|b| !b.is_ascii_whitespace()).collect();
        let mut headers: Vec<_> =
            kept.map(|(name, value)| (name.to_string(), tidy(value.as_bytes()))).collect();
        headers.sort_by(|a, b| a.0.cmp(&b.0));
        Self { start: start.to_owned(), headers, body }
    }
}

/// A peer that sends `unsent` in pieces, and then closes.
struct Peer<'a> {
    unsent: &'a [u8],
    /// Chooses the sizes of the pieces. Without it, all is sent at once.
    sizes: Option<fastrand::Rng>,
    /// What the gateway has read and not yet used.
    input: BytesMut,
    /// A server sends nothing before it has been asked.
    waits_for_request: bool,
}

impl<'a> Peer<'a> {
    fn new(bytes: &'a [u8], seed: Option<u64>) -> Self {
        let sizes = seed.map(fastrand::Rng::with_seed);
        Self { unsent: bytes, sizes, input: BytesMut::new(), waits_for_request: false }
    }

    fn piece(&mut self, room: usize) -> &'a [u8] {
        let size = self.sizes.as_mut().map_or(room, |rng| rng.usize(1..=4).pow(rng.u32(0..4)));
        self.unsent.split_off(..size.min(room).min(self.unsent.len())).unwrap_or_default()
    }

    /// Sends another piece, and says whether there was one.
    fn send(&mut self) -> bool {
        let piece = self.piece(usize::MAX);
        self.input.extend_from_slice(piece);
        !piece.is_empty()
    }

    fn head(&mut self) -> Option<Bytes> {
        let mut scanner = HeadScanner::default();
        loop {
            match scanner.take(&mut self.input, response::MAX_HEAD).ok()? {
                None if self.send() => {}
                head => return head,
            }
        }
    }

    fn body(&mut self, mut decoder: BodyDecoder) -> Option<Bytes> {
        let mut body = BytesMut::new();
        loop {
            body.extend(decoder.decode(&mut self.input).ok()?);
            if decoder.is_done() || !self.send() {
                return matches!(decoder, BodyDecoder::Done | BodyDecoder::UntilClose)
                    .then(|| body.freeze());
            }
        }
    }
}

impl hyper::rt::Read for Peer<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if self.waits_for_request {
            return Poll::Pending;
        }
        buffer.put_slice(self.piece(buffer.remaining()));
        Poll::Ready(Ok(()))
    }
}

impl hyper::rt::Write for Peer<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.waits_for_request = false;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Polls a future that waits for nothing outside itself.
fn run<T>(future: impl Future<Output = T>) -> T {
    let (mut future, mut context) = (pin!(future), Context::from_waker(Waker::noop()));
    let ready = (0..1_000_000).find_map(|_| match future.as_mut().poll(&mut context) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    });
    ready.expect("hyper is stuck")
}

async fn whole(body: Incoming) -> Option<Bytes> {
    body.collect().await.ok().map(|body| body.to_bytes())
}

fn our_requests(mut client: Peer<'_>) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Some(head) = client.head()
        && let mut parsed = Request::default()
        && let Ok(framing) = request::parse(&head, &mut parsed)
        && let Some(body) = client.body(framing.body)
    {
        assert!(parsed.path.starts_with('/') && parsed.path.bytes().all(|b| b.is_ascii_graphic()));
        messages.push(Message::new(parsed.method.as_str(), &parsed.headers, Some(body)));
        if !framing.keep_alive {
            break;
        }
    }
    messages
}

fn hypers_requests(client: Peer<'_>) -> Vec<Message> {
    let messages = RefCell::new(Vec::new());
    let service = hyper::service::service_fn(|request: http::Request<Incoming>| async {
        let (head, body) = request.into_parts();
        let message = Message::new(head.method.as_str(), &head.headers, whole(body).await);
        messages.borrow_mut().push(message);
        Ok::<_, io::Error>(http::Response::new(Empty::<Bytes>::new()))
    });
    let mut server = hyper::server::conn::http1::Builder::new();
    server.half_close(true).header_read_timeout(None).max_headers(MAX_HEADERS);
    _ = run(server.serve_connection(client, service));
    messages.take()
}

/// The final reply, and how many bytes came after it. That is `None` if the close ended it.
fn our_response(mut server: Peer<'_>, method: &Method) -> Option<(Message, Option<usize>)> {
    loop {
        let head = response::parse(&server.head()?, method).ok()?;
        if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
            let body = server.body(head.body)?;
            let after = server.input.len() + server.unsent.len();
            let after = (head.body != BodyDecoder::UntilClose).then_some(after);
            assert!(after.is_some() || !head.keep_alive);
            return Some((Message::new(head.status.as_str(), &head.headers, Some(body)), after));
        }
    }
}

fn hypers_response(server: Peer<'_>, method: &Method) -> Option<Message> {
    let mut client = hyper::client::conn::http1::Builder::new();
    client
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .max_headers(MAX_HEADERS);
    let server = Peer { waits_for_request: true, ..server };
    let (mut sender, connection) = run(client.handshake(server)).ok()?;
    let request = http::Request::builder().method(method).body(Empty::<Bytes>::new()).ok()?;
    let response = sender.send_request(request);
    let read = async move {
        let (head, body) = response.await.ok()?.into_parts();
        let message = Message::new(head.status.as_str(), &head.headers, whole(body).await);
        drop(sender);
        Some(message)
    };
    run(futures::future::join(read, async move { connection.await.is_ok() })).0
}

/// hyper counts trailers against its limit on headers, and the gateway only their bytes.
fn is_comparable(bytes: &[u8]) -> bool {
    memchr::memchr_iter(b'\n', bytes).count() < MAX_HEADERS
}

/// Panics unless the gateway reads the same requests however `bytes` are split, and hyper reads
/// each of them in the same way or refuses its head. Returns the requests that both have read.
pub fn compare_requests(bytes: &[u8], seed: u64) -> Vec<Message> {
    let shown = bytes.escape_ascii();
    let ours = our_requests(Peer::new(bytes, None));
    assert_eq!(our_requests(Peer::new(bytes, Some(seed))), ours, "when split: {shown}");
    if ours.is_empty() || !is_comparable(bytes) {
        return Vec::new();
    }
    let pairs = ours.into_iter().zip(hypers_requests(Peer::new(bytes, Some(seed))));
    pairs.inspect(|(ours, hypers)| assert_eq!(ours, hypers, "{shown}")).map(|pair| pair.0).collect()
}

/// The same for a reply to `method`. Both must also find its end at the same byte.
pub fn compare_response(bytes: &[u8], method: &Method, seed: u64) -> Option<Message> {
    let shown = bytes.escape_ascii();
    let ours = our_response(Peer::new(bytes, None), method);
    assert_eq!(our_response(Peer::new(bytes, Some(seed)), method), ours, "when split: {shown}");
    let (ours, after) = ours.filter(|_| is_comparable(bytes))?;
    let hypers = |end| hypers_response(Peer::new(&bytes[..end], Some(seed)), method);
    assert_eq!(ours, hypers(bytes.len())?, "{shown}");
    if let Some(end) = after.map(|after| bytes.len() - after) {
        assert_eq!(Some(&ours), hypers(end).as_ref(), "hyper reads further: {shown}");
        assert!(hypers(end - 1).is_none_or(|cut| cut.body.is_none()), "hyper ends sooner: {shown}");
    }
    Some(ours)
}
