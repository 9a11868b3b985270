//! Talking to Redis: every call has a time-out, and a failing Redis is soon not called at all.
//!
//! Calls made side by side on one lane are pipelined by the connection.

mod command;
mod dial;
mod line;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use minibar_config as config;
use redis::{ErrorKind, FromRedisValue, ServerErrorKind};

pub(crate) use self::command::{Command, Script};
use self::dial::Dialer;
pub(crate) use self::line::Line;
use crate::StartError;
use crate::breaker::{Breaker, BreakerState};
use crate::clock::Clock;
use crate::metrics;

/// Threads beyond this many share their lookup connections.
const LOOKUP_LINES: usize = 32;

/// The least patience for work that no client's lookup waits on.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(1);

/// The slowest transfer that is not yet a fault, in bytes a second.
const SLOWEST_TRANSFER: f64 = 4e6;

#[derive(Clone, Debug, thiserror::Error)]
pub enum RedisError {
    #[error("Redis did not answer in time")]
    Timeout,
    #[error("Redis is failing and is being left alone")]
    BreakerOpen,
    #[error("Redis: {0}")]
    Failed(#[from] redis::RedisError),
}

impl RedisError {
    /// A Redis that refuses one command at once, as a full one does a write, still serves reads.
    fn is_outage(&self) -> bool {
        match self {
            Self::Failed(error) => !matches!(
                error.kind(),
                ErrorKind::Extension | ErrorKind::Server(ServerErrorKind::ResponseError)
            ),
            Self::Timeout | Self::BreakerOpen => true,
        }
    }
}

/// Which connection a command takes, since a large value stalls everything behind it.
#[derive(Clone, Copy)]
pub(crate) enum TrafficClass {
    /// A client is waiting.
    Lookup,
    /// Small, and off the request path.
    Background,
    /// Moves this many bytes.
    Bulk(usize),
}

impl TrafficClass {
    /// The largest value that may travel with the lookups.
    pub const SMALL: usize = 128 << 10;

    pub fn for_write(bytes: usize) -> Self {
        if bytes <= Self::SMALL { Self::Background } else { Self::Bulk(bytes) }
    }
}

pub(crate) struct Redis {
    name: String,
    settings: config::Redis,
    dialer: Arc<Dialer>,
    pub breaker: Arc<Breaker>,
    /// One for each thread, so that a reply wakes no other.
    small: [Line; LOOKUP_LINES],
    bulk: Line,
}

impl Redis {
    /// Connects to nothing yet.
    pub fn new(name: String, settings: &config::Redis) -> Result<Arc<Self>, StartError> {
        let dialer = Arc::new(Dialer::new(settings)?);
        Ok(Arc::new(Self {
            // Its own clock: Redis comes back in real time.
            breaker: Breaker::new(name.clone(), settings.breaker.into(), Clock::default()),
            name,
            settings: settings.clone(),
            small: std::array::from_fn(|_| Line::new(&dialer)),
            bulk: Line::new(&dialer),
            dialer,
        }))
    }

    pub fn prefix(&self) -> &str {
        &self.settings.prefix
    }

    pub fn is_healthy(&self) -> bool {
        self.breaker.state() == BreakerState::Closed
    }

    /// A connection of the caller's own, outside the breaker.
    pub fn own_line(&self) -> Line {
        Line::new(&self.dialer)
    }

    pub fn patience(&self, lane: TrafficClass) -> Duration {
        let background = self.settings.timeout.max(BACKGROUND_TIMEOUT);
        match lane {
            TrafficClass::Lookup => self.settings.timeout,
            TrafficClass::Background => background,
            TrafficClass::Bulk(bytes) => {
                background + Duration::from_secs_f64(bytes as f64 / SLOWEST_TRANSFER)
            }
        }
    }

    pub async fn run<T: FromRedisValue>(
        &self,
        lane: TrafficClass,
        command: Command,
    ) -> Result<T, RedisError> {
        let attempt = self.breaker.admit().or(Err(RedisError::BreakerOpen))?;
        let line = match lane {
            TrafficClass::Lookup | TrafficClass::Background => {
                &self.small[thread_number() % LOOKUP_LINES]
            }
            TrafficClass::Bulk(_) => &self.bulk,
        };
        let result = line.run(&command, self.patience(lane)).await;
        attempt.finish(!result.as_ref().is_err_and(RedisError::is_outage));
        result.inspect_err(|error| self.count(error))
    }

    /// Lets the breaker learn how Redis is, even when no request asks.
    pub async fn probe(&self) {
        _ = self.run::<()>(TrafficClass::Lookup, Command::new("PING")).await;
    }

    pub fn count(&self, error: &RedisError) {
        let kind = if matches!(error, RedisError::Timeout) { "timeout" } else { "error" };
        metrics::REDIS_ERRORS.with_label_values(&[self.name.as_str(), kind]).inc();
        tracing::debug!(redis = self.name, %error, "a Redis command failed");
    }
}

pub(crate) fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}
