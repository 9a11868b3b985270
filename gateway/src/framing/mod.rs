//! HTTP/1.1 message framing (RFC 9112) in both directions, without any I/O.
//!
//! A message that two parsers might delimit in two ways is refused. The result never depends on
//! how the bytes were split between reads.

mod body;
#[cfg(test)]
mod differential;
pub mod request;
pub mod response;
pub mod target;
#[cfg(test)]
mod tests;

use bytes::{Buf, Bytes, BytesMut};
use cache_core::rfc;
use http::{HeaderMap, header};

pub use self::body::BodyDecoder;

pub const MAX_HEADERS: usize = 256;

/// Why a message is refused. It never quotes the message, which may hold credentials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("the head is too large")]
    HeadTooLarge,
    #[error("it has a transfer coding other than chunked")]
    UnknownCoding,
    #[error("the head is malformed: {0}")]
    Syntax(httparse::Error),
    #[error("{0}")]
    Invalid(&'static str),
}

impl From<httparse::Error> for FramingError {
    fn from(error: httparse::Error) -> Self {
        match error {
            httparse::Error::TooManyHeaders => Self::HeadTooLarge,
            other => Self::Syntax(other),
        }
    }
}

impl From<FramingError> for std::io::Error {
    fn from(error: FramingError) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}

/// Finds the end of a head while its bytes arrive, and looks at each byte only once.
#[derive(Default)]
pub struct HeadScanner {
    searched: usize,
}

impl HeadScanner {
    /// Takes the head off `input` once all of it is there.
    #[inline]
    pub fn take(
        &mut self,
        input: &mut BytesMut,
        max_size: usize,
    ) -> Result<Option<Bytes>, FramingError> {
        // Some peers end a body with a line break that its length does not count.
        while let Some(b'\r' | b'\n') = input.first() {
            input.advance(1);
        }
        if input.first().is_some_and(|first| !first.is_ascii_graphic()) {
            return Err(FramingError::Invalid("this is not HTTP"));
        }
        match head_length(input, self.searched) {
            Some(length) if length <= max_size => Ok(Some(input.split_to(length).freeze())),
            None if input.len() <= max_size => {
                self.searched = input.len();
                Ok(None)
            }
            _ => Err(FramingError::HeadTooLarge),
        }
    }
}

/// The length of the head that `input` starts with, given that none ends before `searched`.
fn head_length(input: &[u8], searched: usize) -> Option<usize> {
    const BLOCK: usize = 32;
    let end_at = |at: usize| match input[at..] {
        [b'\n', b'\r', b'\n', ..] => Some(at + 3),
        [b'\n', b'\n', ..] => Some(at + 2),
        _ => None,
    };
    // A head ends with an empty line, so a block that cannot hold one is passed over. The test is
    // written without branches, so that the compiler makes it for a whole block at once.
    let may_have_empty_line = |block: &[u8; BLOCK + 1]| {
        let is_empty = |at: usize| (block[at] == b'\n') & (block[at + 1] <= b'\r');
        (0..BLOCK).fold(false, |found, at| found | is_empty(at))
    };
    let mut starts = (searched.saturating_sub(2)..input.len()).step_by(BLOCK);
    starts.find_map(|start| {
        let block = input[start..].first_chunk();
        if block.is_some_and(|block| !may_have_empty_line(block)) {
            return None;
        }
        let block = &input[start..input.len().min(start + BLOCK)];
        memchr::memchr_iter(b'\n', block).find_map(|at| end_at(start + at))
    })
}

/// One `Content-Length` value, which is digits and nothing else.
pub fn parse_length(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| {
        sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// A message's `Content-Length`. Repeats must agree, and are reduced to one (RFC 9110 §8.6).
pub fn content_length(headers: &mut HeaderMap) -> Result<Option<u64>, FramingError> {
    if !rfc::has(headers, &header::CONTENT_LENGTH) {
        return Ok(None);
    }
    let invalid = FramingError::Invalid("its Content-Length is not one number");
    let mut lengths = items(headers, header::CONTENT_LENGTH).map(parse_length);
    let Some(first) = lengths.next() else { return Ok(None) };
    let length = first.ok_or(invalid)?;
    let repeats = lengths.try_fold(0, |count, other| (other == first).then_some(count + 1));
    drop(lengths);
    if repeats.ok_or(invalid)? > 0 {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    Ok(Some(length))
}

/// Passes only `Transfer-Encoding: chunked`, with no other coding beside it.
fn require_chunked(headers: &HeaderMap) -> Result<(), FramingError> {
    let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
    match items(headers, header::TRANSFER_ENCODING).collect::<Vec<_>>()[..] {
        [only] if is_chunked(only) => Ok(()),
        [.., last] if is_chunked(last) => Err(FramingError::UnknownCoding),
        _ => Err(FramingError::Invalid("its last transfer coding is not chunked")),
    }
}

/// The items of a framing header. Unlike `rfc::list`, it keeps those that are empty or not text.
fn items(headers: &HeaderMap, name: header::HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
}

/// Whether the sender keeps the connection open after this message (RFC 9112 §9.3).
fn is_persistent(headers: &HeaderMap, is_http10: bool) -> bool {
    if rfc::only_keeps_alive(headers) {
        return true;
    }
    let says = |option| {
        rfc::list(headers, header::CONNECTION).any(|said| said.eq_ignore_ascii_case(option))
    };
    !says("close") && (!is_http10 || says("keep-alive"))
}
