//! Passes a body on to the leader without ever making the fetch wait for it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

use crate::budget::Share;
use crate::origin::{OriginBody, OriginError};
use crate::{compression, offload};

const SMALL_CHUNK: usize = 48 << 10;

enum Piece {
    Chunk(Bytes),
    /// The fetch keeps no more, and the leader reads on at its own pace.
    Rest(Box<dyn OriginBody>),
    End(Result<(), OriginError>),
}

/// The leader's view of a body. The queue holds at most the body, which the share covers.
enum Relay {
    Queued { pieces: mpsc::UnboundedReceiver<Piece>, _share: Arc<Share> },
    Direct(Box<dyn OriginBody>),
}

#[async_trait]
impl OriginBody for Relay {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        loop {
            match self {
                Self::Direct(rest) => return rest.chunk().await,
                Self::Queued { pieces, .. } => match pieces.recv().await {
                    Some(Piece::Chunk(chunk)) => return Ok(Some(chunk)),
                    Some(Piece::Rest(rest)) => *self = Self::Direct(rest),
                    Some(Piece::End(end)) => return end.map(|()| None),
                    None => return Err(OriginError::Internal),
                },
            }
        }
    }
}

/// The fetch's end of the relay.
pub(super) struct Feed {
    /// Covers the body, and as much again for what waits for the leader or is made of the body.
    pub share: Arc<Share>,
    arriving: Vec<u8>,
    whole: Option<Bytes>,
    /// Set once the leader is being streamed to.
    stream: Option<mpsc::UnboundedSender<Piece>>,
    /// The leader sees the end only once the reply is stored, so its next request is a hit.
    last: Option<Bytes>,
    has_last: bool,
}

impl Feed {
    pub fn new(share: Arc<Share>) -> Self {
        Self { share, arriving: Vec::new(), whole: None, stream: None, last: None, has_last: false }
    }

    /// Takes memory for a body of `size` bytes, if the budget has it.
    pub fn expect(&mut self, size: usize) -> bool {
        let fits = self.share.reach(size * 2);
        if fits && self.arriving.is_empty() {
            self.arriving.reserve_exact(size);
        }
        fits
    }

    /// The leader's end, the first time.
    pub fn body(&mut self) -> Option<Box<dyn OriginBody>> {
        self.stream.is_none().then_some(())?;
        let (sender, pieces) = mpsc::unbounded_channel();
        self.stream = Some(sender);
        self.relay(self.whole.clone().unwrap_or_else(|| Bytes::copy_from_slice(&self.arriving)));
        Some(Box::new(Relay::Queued { pieces, _share: Arc::clone(&self.share) }))
    }

    pub fn push(&mut self, chunk: Bytes, is_last: bool) {
        self.arriving.extend_from_slice(&chunk);
        self.has_last = is_last;
        self.relay(chunk);
    }

    fn relay(&mut self, chunk: Bytes) {
        match &self.stream {
            Some(_) if self.has_last => self.last = Some(chunk),
            // A copy, or a small chunk would keep a large read buffer alive while it is queued.
            Some(sender) if (1..SMALL_CHUNK).contains(&chunk.len()) => {
                _ = sender.send(Piece::Chunk(Bytes::copy_from_slice(&chunk)));
            }
            Some(sender) if !chunk.is_empty() => _ = sender.send(Piece::Chunk(chunk)),
            _ => {}
        }
    }

    /// Call when the body has ended.
    pub async fn whole(&mut self) -> Bytes {
        let body = std::mem::take(&mut self.arriving);
        let copied = if body.len() == body.capacity() { 0 } else { body.len() };
        self.whole.insert(offload::copying(copied, || compression::exact(body)).await).clone()
    }

    /// Ends the body, or hands over what is yet to be read of it.
    pub fn finish(mut self, rest: Option<Box<dyn OriginBody>>) {
        self.has_last = false;
        self.last.take().into_iter().for_each(|last| self.relay(last));
        self.send(rest.map_or(Piece::End(Ok(())), Piece::Rest));
    }

    pub fn fail(self, error: OriginError) {
        self.send(Piece::End(Err(error)));
    }

    fn send(self, last: Piece) {
        self.stream.map(|sender| sender.send(last));
    }
}
