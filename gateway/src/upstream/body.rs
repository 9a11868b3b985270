//! The body of a supplier's reply, which has its say in how the call went.

use async_trait::async_trait;
use bytes::Bytes;
use cache_core::origin::{OriginBody, OriginError};

use super::connection::Connection;
use super::exchange::fault;
use super::guard::Pass;

pub(super) struct Body {
    /// `None` once the body has ended.
    pub connection: Option<Connection>,
    pub pass: Pass,
}

#[async_trait]
impl OriginBody for Body {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        let Some(connection) = &mut self.connection else { return Ok(None) };
        let read = connection.read_body().await.map_err(fault);
        let (chunk, is_last) = read.inspect_err(|_| self.pass.verdict = Some(false))?;
        // With the last piece rather than after it, since the client may be slow to take that.
        if let Some(connection) = self.connection.take_if(|_| is_last) {
            connection.release().await;
            self.pass.vacate();
        }
        Ok(chunk)
    }

    fn condemn(&mut self) {
        self.pass.verdict = Some(false);
    }

    fn acquit(&mut self) {
        self.pass.verdict = Some(true);
    }

    fn hand_over(&mut self) {
        self.pass.settle();
    }
}
