//! Decoding a body as it arrives, in steps of bounded size.

use std::io::Write;

use async_trait::async_trait;
use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use zstd::stream::raw::{DParameter, Decoder, Operation};

use super::{Coding, DecodeError};
use crate::origin::{OriginBody, OriginError};

const STEP: usize = 64 << 10;

/// 8 MiB, the most that the `zstd` content coding may use (RFC 9659).
const MAX_WINDOW_LOG: u32 = 23;

/// A body without the coding that it came in.
pub struct Decoded {
    coded: Box<dyn OriginBody>,
    decoder: StreamDecoder,
    skip: usize,
}

impl Decoded {
    pub fn new(coded: Box<dyn OriginBody>, coding: Coding) -> Self {
        Self { coded, decoder: StreamDecoder::new(coding), skip: 0 }
    }

    /// Leaves out so many bytes at its start.
    pub(crate) fn skip(self, skip: usize) -> Self {
        Self { skip, ..self }
    }
}

#[async_trait]
impl OriginBody for Decoded {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        loop {
            match self.decoder.step().or(Err(OriginError::BadReply))? {
                Some(piece) if piece.len() > self.skip => {
                    return Ok(Some(piece.slice(std::mem::take(&mut self.skip)..)));
                }
                Some(skipped) => {
                    self.skip -= skipped.len();
                    tokio::task::yield_now().await;
                }
                None => match self.coded.chunk().await? {
                    Some(chunk) => self.decoder.feed(chunk),
                    None => {
                        return self.decoder.finish().map(|()| None).or(Err(OriginError::BadReply));
                    }
                },
            }
        }
    }
}

pub(super) struct StreamDecoder {
    input: Bytes,
    started: bool,
    state: State,
}

enum State {
    Identity,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Zstd { decoder: Decoder<'static>, mid_frame: bool },
    Broken,
}

impl StreamDecoder {
    pub fn new(coding: Coding) -> Self {
        let state = match coding {
            Coding::Identity => State::Identity,
            Coding::Gzip => State::Gzip(Box::new(MultiGzDecoder::new(Vec::new()))),
            Coding::Zstd => Decoder::new()
                .and_then(|mut zstd| {
                    zstd.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG)).map(|()| zstd)
                })
                .map_or(State::Broken, |decoder| State::Zstd { decoder, mid_frame: false }),
        };
        Self { input: Bytes::new(), started: false, state }
    }

    /// Call only when [`Self::step`] has returned `None`.
    pub fn feed(&mut self, input: Bytes) {
        self.started |= !input.is_empty();
        self.input = input;
    }

    /// The next piece, or `None` when more input is needed.
    pub fn step(&mut self) -> Result<Option<Bytes>, DecodeError> {
        loop {
            let (read, plain) = self.state.decode(&self.input).or(Err(DecodeError::Corrupt))?;
            self.input.advance(read);
            match (plain.is_empty(), self.input.is_empty()) {
                (false, _) => return Ok(Some(plain)),
                (true, true) => return Ok(None),
                (true, false) if read == 0 => return Err(DecodeError::Corrupt),
                (true, false) => {}
            }
        }
    }

    /// Fails if the input ended in the middle.
    pub fn finish(&mut self) -> Result<(), DecodeError> {
        let whole = match &mut self.state {
            State::Identity => true,
            State::Gzip(gzip) => gzip.try_finish().is_ok(),
            State::Zstd { mid_frame, .. } => !*mid_frame,
            State::Broken => false,
        };
        if whole || !self.started { Ok(()) } else { Err(DecodeError::Corrupt) }
    }
}

impl State {
    fn decode(&mut self, input: &Bytes) -> std::io::Result<(usize, Bytes)> {
        match self {
            Self::Identity => Ok((input.len(), input.clone())),
            Self::Gzip(_) if input.is_empty() => Ok((0, Bytes::new())),
            Self::Gzip(gzip) => {
                let read = gzip.write(input)?;
                gzip.flush()?;
                Ok((read, std::mem::take(gzip.get_mut()).into()))
            }
            Self::Zstd { mid_frame: false, .. } if input.is_empty() => Ok((0, Bytes::new())),
            Self::Zstd { decoder, mid_frame } => {
                let mut plain = vec![0; STEP];
                let status = decoder.run_on_buffers(input, &mut plain)?;
                *mid_frame = status.remaining != 0;
                plain.truncate(status.bytes_written);
                Ok((status.bytes_read, plain.into()))
            }
            Self::Broken => Err(std::io::ErrorKind::OutOfMemory.into()),
        }
    }
}
