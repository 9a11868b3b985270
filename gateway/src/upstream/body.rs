//! The body of a supplier's reply, which has its say in how the call went.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cache_core::origin::{OriginBody, OriginError};
use tokio::time::timeout;

use super::guard::Pass;
use super::pool::Connection;

pub(super) struct Body {
    /// `None` once the body has ended.
    connection: Option<Box<Connection>>,
    pass: Pass,
    patience: Duration,
}

impl Body {
    pub fn new(connection: Box<Connection>, pass: Pass, patience: Duration) -> Self {
        Self { connection: Some(connection), pass, patience }
    }
}

#[async_trait]
impl OriginBody for Body {
    async fn chunk(&mut self) -> Result<Option<Bytes>, OriginError> {
        let Some(connection) = &mut self.connection else { return Ok(None) };
        let chunk = match timeout(self.patience, connection.session.read_response_body()).await {
            Ok(read) => read.or(Err(OriginError::BadReply)),
            Err(_) => Err(OriginError::Timeout),
        };
        let chunk = chunk.inspect_err(|_| self.pass.verdict = Some(false))?;
        // With the last piece rather than after it, since the client may be slow to take that.
        let is_over = |open: &mut Box<Connection>| match &mut open.session {
            session if session.as_http1().is_some() => chunk.is_none() || session.response_done(),
            _ => chunk.is_none(),
        };
        if let Some(connection) = self.connection.take_if(is_over) {
            connection.release().await;
            self.pass.vacate();
        }
        Ok(chunk)
    }

    fn condemn(&mut self) {
        self.pass.verdict = Some(false);
    }

    fn hand_over(&mut self) {
        self.pass.settle();
    }
}
