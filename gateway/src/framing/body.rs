//! Finding a body's bytes, and its end, in what arrives on a connection.

use bytes::{Buf, BytesMut};

use super::FramingError;

/// The limit for the line before a chunk, and for all trailers together.
const MAX_LINE: usize = 16 << 10;

/// What is yet to come of a body.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum BodyDecoder {
    #[default]
    Done,
    Length(u64),
    UntilClose,
    ChunkSize,
    ChunkData(u64),
    ChunkEnd,
    /// Trailers are dropped. `room` is how many more bytes they may have.
    Trailers {
        room: usize,
    },
}

impl BodyDecoder {
    pub fn of_length(length: u64) -> Self {
        if length == 0 { Self::Done } else { Self::Length(length) }
    }

    pub fn is_done(self) -> bool {
        self == Self::Done
    }

    /// How many bytes are still to come, if that is known.
    pub fn remaining(self) -> Option<u64> {
        match self {
            Self::Done => Some(0),
            Self::Length(length) => Some(length),
            _ => None,
        }
    }

    /// Takes as much of the body as `input` holds, and leaves what follows the body.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<BytesMut, FramingError> {
        let mut body = BytesMut::new();
        while !input.is_empty() {
            // Moves up to `count` bytes to the body, and gives the number that are still missing.
            let mut take = |count: u64| {
                let taken = count.min(input.len() as u64);
                body.unsplit(input.split_to(taken as usize));
                count - taken
            };
            let (used, next) = match *self {
                Self::Done => break,
                Self::UntilClose => {
                    take(u64::MAX);
                    break;
                }
                Self::Length(count) => (0, Self::of_length(take(count))),
                Self::ChunkData(count) => match take(count) {
                    0 => (0, Self::ChunkEnd),
                    missing => (0, Self::ChunkData(missing)),
                },
                Self::ChunkEnd => match input[..] {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] => (2, Self::ChunkSize),
                    _ => return Err(FramingError::Invalid("a chunk is longer than its size")),
                },
                Self::ChunkSize => {
                    let Some(line) = line(input, MAX_LINE)? else { break };
                    let invalid = FramingError::Invalid("a chunk's size is not a number");
                    match chunk_size(line).ok_or(invalid)? {
                        0 => (line.len() + 2, Self::Trailers { room: MAX_LINE }),
                        size => (line.len() + 2, Self::ChunkData(size)),
                    }
                }
                Self::Trailers { room } => match line(input, room)? {
                    None => break,
                    Some([]) => (2, Self::Done),
                    Some(line) if is_field(line) => {
                        (line.len() + 2, Self::Trailers { room: room - line.len() - 2 })
                    }
                    Some(_) => return Err(FramingError::Invalid("a trailer is malformed")),
                },
            };
            input.advance(used);
            *self = next;
        }
        Ok(body)
    }
}

/// The first line without its CRLF, once it is complete. Parsers disagree about a bare CR or LF in
/// a chunked body, so either is an error.
fn line(input: &[u8], max_size: usize) -> Result<Option<&[u8]>, FramingError> {
    let allowed = &input[..input.len().min(max_size)];
    let end = allowed.iter().position(|byte| byte.is_ascii_control() && *byte != b'\t');
    match &allowed[end.unwrap_or(allowed.len())..] {
        [b'\r', b'\n', ..] => Ok(end.map(|end| &input[..end])),
        [] | [b'\r'] if input.len() < max_size => Ok(None),
        [] | [b'\r'] => Err(FramingError::Invalid("a chunk's extension or trailer is too long")),
        _ => Err(FramingError::Invalid("a line in a chunked body does not end with CRLF")),
    }
}

/// Hex digits, then perhaps spaces and an extension, which is ignored.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line.split(|byte| *byte == b';').next()?.trim_ascii_end();
    let add = |sum: u64, digit: &u8| {
        sum.checked_mul(16)?.checked_add(char::from(*digit).to_digit(16)?.into())
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

fn is_field(line: &[u8]) -> bool {
    memchr::memchr(b':', line).is_some_and(|at| http::HeaderName::from_bytes(&line[..at]).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body and the decoder's state, when `wire` arrives in pieces of `step` bytes.
    fn decode(wire: &str, step: usize) -> Option<(BytesMut, BodyDecoder)> {
        let (mut decoder, mut input, mut body) =
            (BodyDecoder::ChunkSize, BytesMut::new(), BytesMut::new());
        for piece in wire.as_bytes().chunks(step) {
            input.extend_from_slice(piece);
            body.extend(decoder.decode(&mut input).ok()?);
        }
        Some((body, decoder))
    }

    #[test]
    fn chunks_decode_however_they_arrive_and_end_only_at_their_end() {
        for end in ["0\r\n\r\n", "000\r\nChecksum: 1\r\nOther: 2\r\n\r\n"] {
            let wire = format!("4\r\nroom\r\nA ;note=1\r\n with\r\nsea\r\n{end}");
            for at in 1..wire.len() {
                assert_eq!(decode(&wire, at), Some(("room with\r\nsea".into(), BodyDecoder::Done)));
                assert!(!decode(&wire[..at], 3).unwrap().1.is_done());
            }
        }
    }

    #[test]
    fn malformed_and_oversized_chunk_framing_is_refused_however_it_arrives() {
        let long_extension = format!("1;{}\r\n", "x".repeat(MAX_LINE));
        let many_trailers = format!("0\r\n{}\r\n", "A: 1\r\n".repeat(MAX_LINE / 6 + 1));
        for wire in [
            "\r\n\r\n",
            "g\r\n",
            "-1\r\n",
            " 1\r\n",
            "2\r\nlong\r\n",
            "11111111111111111\r\n",
            "1\nx",
            "1;a\nb\r\n",
            "0\r\n\n",
            "0\r\nGET / HTTP/1.1\r\n",
            &long_extension,
            &many_trailers,
        ] {
            for step in [1 + wire.len() / 100, wire.len()] {
                assert_eq!(decode(wire, step), None, "{wire:.40}");
            }
        }
    }
}
