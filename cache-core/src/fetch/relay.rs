//! Passes a body on to the leader without ever making the fetch wait for it.

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

use crate::origin::{OriginBody, OriginError};

pub(super) enum Piece {
    Chunk(Bytes),
    /// The fetch keeps no more, and the leader reads on at its own pace.
    Rest(Box<dyn OriginBody>),
    End(Result<(), OriginError>),
}

/// The leader's view of a body. The queue shares the fetch's buffers, and so its bound.
pub(super) struct Relay(pub mpsc::UnboundedReceiver<Piece>, pub Option<Box<dyn OriginBody>>);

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
