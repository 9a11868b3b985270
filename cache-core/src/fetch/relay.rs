//! Passes a body on to the leader without ever making the fetch wait for it.

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

use crate::origin::{OriginBody, OriginError};

enum Piece {
    Chunk(Bytes),
    /// The fetch keeps no more, and the leader reads on at its own pace.
    Rest(Box<dyn OriginBody>),
    End(Result<(), OriginError>),
}

/// The leader's view of a body. The queue shares the fetch's buffers, and so its bound.
struct Relay(mpsc::UnboundedReceiver<Piece>, Option<Box<dyn OriginBody>>);

#[async_trait]
impl OriginBody for Relay {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        match &mut self.1 {
            Some(rest) => rest.chunk().await,
            None => match self.0.recv().await.ok_or(OriginError::Internal)? {
                Piece::Chunk(chunk) => Ok(Some(chunk)),
                Piece::Rest(rest) => self.1.insert(rest).chunk().await,
                Piece::End(end) => end.map(|()| None),
            },
        }
    }
}

/// The fetch's end of the relay.
pub(super) struct Feed {
    pieces: mpsc::UnboundedSender<Piece>,
    relay: Option<Relay>,
    /// The leader sees the end only once the reply is stored, so its next request is a hit.
    last: Option<Bytes>,
}

impl Feed {
    pub fn new() -> Self {
        let (pieces, relay) = mpsc::unbounded_channel();
        Self { pieces, relay: Some(Relay(relay, None)), last: None }
    }

    /// The leader's end, the first time.
    pub fn body(&mut self) -> Option<Box<dyn OriginBody>> {
        self.relay.take().map(|relay| Box::new(relay) as _)
    }

    pub fn push(&mut self, chunk: Bytes, is_last: bool) {
        if is_last {
            self.last = Some(chunk);
        } else {
            _ = self.pieces.send(Piece::Chunk(chunk));
        }
    }

    /// Ends the body, or hands over what is yet to be read of it.
    pub fn finish(&mut self, rest: Option<Box<dyn OriginBody>>) {
        let end = rest.map_or(Piece::End(Ok(())), Piece::Rest);
        for piece in self.last.take().map(Piece::Chunk).into_iter().chain([end]) {
            _ = self.pieces.send(piece);
        }
    }

    pub fn fail(&self, error: OriginError) {
        _ = self.pieces.send(Piece::End(Err(error)));
    }
}
