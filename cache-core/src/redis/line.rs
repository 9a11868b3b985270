//! One connection that is dialled on demand and replaced when it goes bad.
//!
//! A caller's time-out covers the dialling too, but does not cancel it: a handshake slower than
//! a lookup's patience still ends in a connection.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use redis::{ErrorKind, FromRedisValue, ServerErrorKind};
use tokio::time::timeout;

use super::dial::{Connection, Dialer};
use super::{Command, RedisError};

/// Covers asking each sentinel in turn.
const DIAL_TIMEOUT: Duration = Duration::from_secs(6);

type Dialling = Shared<BoxFuture<'static, Result<Connection, RedisError>>>;

pub(crate) struct Line {
    dialer: Arc<Dialer>,
    current: Mutex<Option<Arc<Dialling>>>,
}

impl Line {
    pub(super) fn new(dialer: &Arc<Dialer>) -> Self {
        Self { dialer: Arc::clone(dialer), current: Mutex::new(None) }
    }

    pub async fn run<T: FromRedisValue>(
        &self,
        command: &Command,
        patience: Duration,
    ) -> Result<T, RedisError> {
        let dialling = self.dialling();
        let exchange = async {
            let mut connection = match dialling.peek() {
                Some(dialled) => dialled.clone()?,
                None => Shared::clone(&dialling).await?,
            };
            Ok(command.send(&mut connection).await?)
        };
        let mut exchange = std::pin::pin!(exchange);
        let result = match futures::poll!(&mut exchange) {
            Poll::Ready(result) => result,
            Poll::Pending => {
                // Tokio runs the task woken last first, so the connection would write each command
                // by itself. This puts it behind the other ready tasks, whose commands then join.
                tokio::spawn(async {});
                timeout(patience, exchange).await.unwrap_or(Err(RedisError::Timeout))
            }
        };
        // A cluster connection mends itself, shard by shard.
        if let Err(error) = &result
            && let Some(Ok(Connection::Direct(_))) = dialling.peek()
            && error.spoils_connection()
        {
            self.current.lock().take_if(|current| Arc::ptr_eq(current, &dialling));
        }
        result
    }

    fn dialling(&self) -> Arc<Dialling> {
        let mut current = self.current.lock();
        current.take_if(|dialling| matches!(dialling.peek(), Some(Err(_))));
        Arc::clone(current.get_or_insert_with(|| {
            let dialer = Arc::clone(&self.dialer);
            let dial = async move {
                Ok(timeout(DIAL_TIMEOUT, dialer.dial()).await.or(Err(RedisError::Timeout))??)
            };
            let dialling = dial.boxed().shared();
            tokio::spawn(dialling.clone());
            Arc::new(dialling)
        }))
    }
}

impl RedisError {
    /// `READONLY` means that a failover made this server a replica.
    fn spoils_connection(&self) -> bool {
        match self {
            Self::Timeout => true,
            Self::BreakerOpen => false,
            Self::Failed(error) => {
                error.is_io_error()
                    || error.is_unrecoverable_error()
                    || error.kind() == ErrorKind::Server(ServerErrorKind::ReadOnly)
                    || error.detail().is_some_and(|detail| detail.contains("READONLY"))
            }
        }
    }
}
