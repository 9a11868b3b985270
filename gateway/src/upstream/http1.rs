//! HTTP/1.1 to a supplier. A reply whose framing is in any doubt is an error, and a connection is
//! used again only after a reply that ended exactly where it said it would.

use std::io::{self, Write};
use std::mem::MaybeUninit;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use cache_core::rfc;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use tokio::time::Instant;

use super::exchange::Outgoing;
use crate::wire::{LARGE_READ, MAX_HEADERS, Wire, content_length, head_length};

const MAX_HEAD: usize = 256 << 10;

/// For the line before a chunk, and for all trailers together.
const MAX_LINE: usize = 16 << 10;

pub(super) struct Http1 {
    pub wire: Wire,
    patience: Duration,
    uploads_chunks: bool,
    is_reusable: bool,
    left: Left,
}

/// What is yet to come of a reply's body.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Left {
    Nothing,
    Bytes(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
}

fn malformed() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

impl Http1 {
    pub fn new(wire: Wire, patience: Duration) -> Self {
        Self { wire, patience, uploads_chunks: false, is_reusable: false, left: Left::Nothing }
    }

    /// The head, and as much of the body as is at hand.
    pub async fn start(&mut self, outgoing: &Outgoing<'_>) -> io::Result<()> {
        let (out, request) = (&mut self.wire.output, outgoing.request);
        let line = [request.method.as_str(), " "].into_iter().chain(outgoing.target);
        line.chain([" HTTP/1.1\r\nHost: ", outgoing.host, "\r\n"])
            .for_each(|piece| out.extend_from_slice(piece.as_bytes()));
        outgoing.headers().for_each(|(name, value)| rfc::write_header(out, name, value));
        match outgoing.length {
            Some(length) => write!(out, "Content-Length: {length}\r\n")?,
            None if !outgoing.is_whole => out.extend_from_slice(b"Transfer-Encoding: chunked\r\n"),
            None => {}
        }
        out.extend_from_slice(b"\r\n");
        (self.uploads_chunks, self.is_reusable) =
            (outgoing.length.is_none() && !outgoing.is_whole, true);
        self.upload(&request.body, outgoing.is_whole).await
    }

    pub async fn upload(&mut self, piece: &[u8], is_end: bool) -> io::Result<()> {
        let sent = match self.uploads_chunks {
            true => self.wire.send_chunk(piece, is_end, self.patience).await,
            false => self.wire.send(piece, &[], self.patience).await,
        };
        sent.inspect_err(|_| self.is_reusable = false)
    }

    /// The next head, which may be an interim one.
    pub async fn read_head(
        &mut self,
        method: &Method,
        deadline: Instant,
    ) -> io::Result<(StatusCode, HeaderMap)> {
        let mut searched = 0;
        let length = loop {
            match head_length(&self.wire.input, searched) {
                Some(length) => break length,
                None if self.wire.input.len() > MAX_HEAD => return Err(malformed()),
                None => searched = self.wire.input.len(),
            }
            self.wire.fill(LARGE_READ, || deadline).await?;
        };
        let head = self.wire.input.split_to(length).freeze();
        let (status, mut headers, is_persistent) = parse(&head).ok_or_else(malformed)?;
        self.left = framing(method, status, &mut headers).ok_or_else(malformed)?;
        self.is_reusable &= is_persistent && self.left != Left::UntilClose;
        Ok((status, headers))
    }

    /// `None` only if the whole body has arrived.
    pub async fn read_body(&mut self) -> io::Result<Option<Bytes>> {
        let mut deadline = None;
        loop {
            let piece = self.left.take(&mut self.wire.input).ok_or_else(malformed)?;
            if !piece.is_empty() || self.left == Left::Nothing {
                return Ok(Some(piece.freeze()).filter(|piece| !piece.is_empty()));
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + self.patience);
            match self.wire.try_fill(LARGE_READ, || deadline).await? {
                true => {}
                false if self.left == Left::UntilClose => self.left = Left::Nothing,
                false => return Err(io::ErrorKind::UnexpectedEof.into()),
            }
        }
    }

    pub fn is_done(&self) -> bool {
        self.left == Left::Nothing
    }

    pub fn is_reusable(&mut self) -> bool {
        self.is_done() && self.is_reusable && self.wire.is_quiet()
    }
}

/// The status, the headers, and whether the connection stays open.
#[inline(never)] // Its large frame would be paid for at every poll of the caller.
fn parse(head: &Bytes) -> Option<(StatusCode, HeaderMap, bool)> {
    let (mut lines, mut parsed) =
        ([const { MaybeUninit::uninit() }; MAX_HEADERS], httparse::Response::new(&mut []));
    let mut lenient = httparse::ParserConfig::default();
    lenient
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true);
    let read = lenient.parse_response_with_uninit_headers(&mut parsed, head, &mut lines).ok()?;
    (read == httparse::Status::Complete(head.len())).then_some(())?;
    let mut headers = HeaderMap::with_capacity(parsed.headers.len());
    for &httparse::Header { name, value } in &*parsed.headers {
        // RFC 9112 §5.2.
        let unfolded = |_| {
            let lines: Vec<_> =
                value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
            HeaderValue::try_from(lines.join(&b' '))
        };
        let value = HeaderValue::from_maybe_shared(head.slice_ref(value)).or_else(unfolded).ok()?;
        headers.append(HeaderName::from_bytes(name.as_bytes()).ok()?, value);
    }
    let says = |option| {
        rfc::list(&headers, header::CONNECTION).any(|said| said.eq_ignore_ascii_case(option))
    };
    let is_persistent = !says("close") && (parsed.version == Some(1) || says("keep-alive"));
    Some((StatusCode::from_u16(parsed.code?).ok()?, headers, is_persistent))
}

/// RFC 9112 §6.3. Leaves at most one `Content-Length`, and only a true one.
fn framing(method: &Method, status: StatusCode, headers: &mut HeaderMap) -> Option<Left> {
    let left = if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
        let codings: Vec<_> =
            rfc::list(headers, header::TRANSFER_ENCODING).map(str::to_ascii_lowercase).collect();
        // None was asked for, and passing the bytes on without their label would garble them.
        if codings.iter().any(|coding| {
            ["gzip", "deflate", "compress"].contains(&coding.trim_start_matches("x-"))
        }) {
            return None;
        }
        if codings.last()? == "chunked" { Left::ChunkSize } else { Left::UntilClose }
    } else {
        let lines = headers.get_all(header::CONTENT_LENGTH).iter();
        let mut lengths = lines
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
            .map(|digits| content_length(digits.trim_ascii()));
        match (lengths.next(), lengths.next()) {
            (None, _) => Left::UntilClose,
            (Some(only), None) => Left::Bytes(only?),
            (Some(first), Some(second)) => {
                let length =
                    first.filter(|_| second == first && lengths.all(|other| other == first))?;
                headers.insert(header::CONTENT_LENGTH, length.into());
                Left::Bytes(length)
            }
        }
    };
    let has_none = method == Method::HEAD || matches!(status.as_u16(), ..200 | 204 | 304);
    Some(if has_none || left == Left::Bytes(0) { Left::Nothing } else { left })
}

impl Left {
    /// Takes all of the body that `input` holds. `None` if it is malformed.
    fn take(&mut self, input: &mut BytesMut) -> Option<BytesMut> {
        let mut body = BytesMut::new();
        while !input.is_empty() {
            let mut some_of = |count: u64| {
                let taken = count.min(input.len() as u64);
                body.unsplit(input.split_to(taken as usize));
                Some(count - taken).filter(|left| *left > 0)
            };
            let (used, next) = match *self {
                Self::Nothing => break,
                Self::UntilClose => (0, some_of(u64::MAX).map_or(*self, |_| *self)),
                Self::Bytes(count) => (0, some_of(count).map_or(Self::Nothing, Self::Bytes)),
                Self::Chunk(count) => (0, some_of(count).map_or(Self::ChunkEnd, Self::Chunk)),
                Self::ChunkSize if !input[0].is_ascii_hexdigit() => return None,
                Self::ChunkSize => match httparse::parse_chunk_size(input).ok()? {
                    httparse::Status::Complete((used, 0)) => (used, Self::Trailers),
                    httparse::Status::Complete((used, size)) => (used, Self::Chunk(size)),
                    httparse::Status::Partial => return (input.len() <= MAX_LINE).then_some(body),
                },
                Self::ChunkEnd if input.starts_with(b"\r\n") => (2, Self::ChunkSize),
                Self::ChunkEnd => return (input[..] == *b"\r").then_some(body),
                Self::Trailers if input.starts_with(b"\r\n") => (2, Self::Nothing),
                Self::Trailers => match head_length(input, 0) {
                    Some(used) => (used, Self::Nothing),
                    None => return (input.len() <= MAX_LINE).then_some(body),
                },
            };
            input.advance(used);
            *self = next;
        }
        Some(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body and what is left, when `wire` arrives in pieces of `step` bytes.
    fn decode(wire: &str, step: usize) -> Option<(BytesMut, Left)> {
        let (mut left, mut input, mut body) = (Left::ChunkSize, BytesMut::new(), BytesMut::new());
        for piece in wire.as_bytes().chunks(step) {
            input.extend_from_slice(piece);
            body.extend(left.take(&mut input)?);
        }
        Some((body, left))
    }

    #[test]
    fn chunks_decode_however_they_arrive_and_end_only_at_their_end() {
        for end in ["0\r\n\r\n", "000\r\nChecksum: 1\r\nOther: 2\r\n\r\n"] {
            let wire = format!("4\r\nroom\r\nA;note=1\r\n with\r\nsea\r\n{end}");
            for at in 1..wire.len() {
                assert_eq!(decode(&wire, at), Some(("room with\r\nsea".into(), Left::Nothing)));
                assert_ne!(decode(&wire[..at], 3).unwrap().1, Left::Nothing);
            }
        }
        for wire in ["\r\n\r\n", "g\r\n", "-1\r\n", "2\r\nlong\r\n", "11111111111111111\r\n"] {
            assert_eq!(decode(wire, 1), None, "{wire}");
        }
    }

    #[test]
    fn framing_follows_the_rfc_or_fails() {
        for (head, expected) in [
            ("200 OK", Some(Left::UntilClose)),
            ("304 OK\r\nContent-Length: 5", Some(Left::Nothing)),
            ("200 OK\r\nContent-Length: 5, 5\r\nFolded: a\r\n b", Some(Left::Bytes(5))),
            ("200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: Chunked", Some(Left::ChunkSize)),
            ("200 OK\r\nContent-Length: 5\r\nContent-Length: 6", None),
            ("200 OK\r\nContent-Length: +5", None),
            ("200 OK\r\nTransfer-Encoding: gzip, chunked", None),
        ] {
            let (status, mut headers, _) =
                parse(&format!("HTTP/1.1 {head}\r\n\r\n").into()).unwrap();
            assert_eq!(framing(&Method::GET, status, &mut headers), expected, "{head}");
        }
    }
}
