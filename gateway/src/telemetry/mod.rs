//! Logs, traces and each route's metrics. None of them ever makes a request wait.

mod meters;
mod otlp;
mod trace;

use std::io::IsTerminal;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use cache_core::key::Key;
use cache_core::outcome::Outcome;
use cache_core::request::Request;
use cache_core::{Cache, metrics};
use http::{HeaderMap, StatusCode};
use minibar_config::{Config, Log, LogFormat, LogLevel};
use parking_lot::Mutex;
use tracing::Level;
pub use tracing_appender::non_blocking::ErrorCounter as DroppedLines;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

pub use self::meters::Meters;
use self::otlp::Exporter;
pub use self::trace::Trace;

/// Lines that wait for a slow reader. More are dropped, and counted.
const QUEUED_LINES: usize = 16_384;

const ACCESS: &str = "minibar::access";

/// Writes what is queued when it is dropped.
pub struct Logs(DroppedLines, #[expect(dead_code, reason = "held for its drop")] WorkerGuard);

impl Logs {
    pub fn dropped(&self) -> DroppedLines {
        self.0.clone()
    }
}

pub fn start_logging(settings: &Log) -> Logs {
    let level = match settings.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Only our own crates are logged, because Pingora's lines quote requests, credentials included.
    let ours = [("minibar", level), ("cache_core", level), (ACCESS, Level::INFO)];
    let queue = NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).lossy(true);
    let (writer, guard) = queue.finish(std::io::stderr());
    let logs = Logs(writer.error_counter(), guard);
    let lines = fmt::layer().with_writer(writer).with_ansi(std::io::stderr().is_terminal());
    let lines = match settings.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(lines.with_filter(Targets::new().with_targets(ours)))
        .init();
    logs
}

/// A request that has ended.
pub struct Record<'a> {
    pub request: &'a Request,
    pub client: IpAddr,
    pub route: &'a str,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub key: Option<Key>,
    pub took: Duration,
    pub trace: &'a Trace,
}

pub struct Telemetry {
    node: String,
    access_log: bool,
    exporter: Option<Exporter>,
    sample: f64,
    dropped_lines: Mutex<DroppedLines>,
}

impl Telemetry {
    pub fn start(
        config: &Config,
        node: &str,
        cache: &Arc<Cache>,
        dropped_lines: DroppedLines,
    ) -> anyhow::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            node: node.to_owned(),
            access_log: config.log.access,
            exporter: Exporter::start(&config.traces, node, cache)?,
            sample: *config.traces.sample,
            dropped_lines: Mutex::new(dropped_lines),
        }))
    }

    /// The caller's trace, or a new one.
    pub fn trace(&self, request: &HeaderMap) -> Trace {
        Trace::new(request, self.exporter.is_some().then_some(self.sample))
    }

    pub fn records_requests(&self) -> bool {
        self.access_log || self.exporter.is_some()
    }

    /// Logs a request and exports its span. The query is left out, since it may hold a credential.
    pub fn record(&self, record: &Record<'_>) {
        if self.access_log {
            tracing::info!(
                target: ACCESS,
                node = self.node,
                client = %record.client,
                method = record.request.method.as_str(),
                path = record.request.path,
                status = record.status.as_u16(),
                route = record.route,
                outcome = record.outcome.label(),
                key = record.key.map(String::from),
                latency_ms = record.took.as_micros() as f64 / 1000.0,
                trace_id = record.trace.id(),
                "request"
            );
        }
        if let Some(exporter) = &self.exporter {
            exporter.add(record);
        }
    }

    /// Brings the count of dropped lines up to date, for a scrape.
    pub fn count_dropped(&self) {
        let (dropped, counted) =
            (self.dropped_lines.lock(), metrics::TELEMETRY_DROPPED.with_label_values(&["log"]));
        counted.inc_by((dropped.dropped_lines() as u64).saturating_sub(counted.get()));
    }

    pub async fn flush(&self) {
        if let Some(exporter) = &self.exporter {
            exporter.flush().await;
        }
    }
}
