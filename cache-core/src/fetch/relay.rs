//! Passes a body on to the leader without ever making the fetch wait for it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

use crate::budget::Share;
use crate::origin::{OriginBody, OriginError};

enum Piece {
    Chunk(Bytes),
    /// The fetch keeps no more, and the leader reads on at its own pace.
    Rest(Box<dyn OriginBody>),
    End(Result<(), OriginError>),
}

/// The leader's view of a body. The queue shares the fetch's buffers, and so its bound.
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
    /// Covers the body as it arrives, and once more for putting it together.
    pub share: Arc<Share>,
    chunks: Vec<Bytes>,
    /// How many of them the leader has been sent, once it is being streamed to.
    stream: Option<(mpsc::UnboundedSender<Piece>, usize)>,
    /// The leader sees the end only once the reply is stored, so its next request is a hit.
    holds_last: bool,
}

impl Feed {
    pub fn new(share: Arc<Share>) -> Self {
        Self { share, chunks: Vec::new(), stream: None, holds_last: false }
    }

    /// The leader's end, the first time.
    pub fn body(&mut self) -> Option<Box<dyn OriginBody>> {
        self.stream.is_none().then_some(())?;
        let (sender, pieces) = mpsc::unbounded_channel();
        self.stream = Some((sender, 0));
        self.flush();
        Some(Box::new(Relay::Queued { pieces, _share: Arc::clone(&self.share) }))
    }

    pub fn chunks(&self) -> &[Bytes] {
        &self.chunks
    }

    pub fn push(&mut self, chunk: Bytes, is_last: bool) {
        self.chunks.push(chunk);
        self.holds_last = is_last;
        self.flush();
    }

    fn flush(&mut self) {
        let Some((sender, sent)) = &mut self.stream else { return };
        let ready = self.chunks.len() - usize::from(self.holds_last);
        for chunk in &self.chunks[std::mem::replace(sent, ready)..ready] {
            _ = sender.send(Piece::Chunk(chunk.clone()));
        }
    }

    /// Ends the body, or hands over what is yet to be read of it.
    pub fn finish(mut self, rest: Option<Box<dyn OriginBody>>) {
        self.holds_last = false;
        self.flush();
        self.send(rest.map_or(Piece::End(Ok(())), Piece::Rest));
    }

    pub fn fail(self, error: OriginError) {
        self.send(Piece::End(Err(error)));
    }

    fn send(self, last: Piece) {
        self.stream.map(|(sender, _)| sender.send(last));
    }
}
