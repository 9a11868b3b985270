//! The commands' client of the admin API.

use std::cell::OnceCell;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use http::{Method, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::timeout;

use super::connection::AdminUrl;
use super::{print_line, printable};
use crate::admin::api::Call;
use crate::problem::ProblemBody;

/// Longer than a purge's `wait`, or a batch of slow searches.
const TIMEOUT: Duration = Duration::from_secs(900);
const PROBE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY: usize = 256 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the node")]
pub struct AdminClient {
    /// The node's admin listener, or an https:// URL that leads to it.
    #[arg(
        long,
        env = "MINIBAR_ADMIN",
        default_value = "http://127.0.0.1:9090",
        value_name = "URL"
    )]
    admin: AdminUrl,
    /// The node's `admin.token`.
    #[arg(long, env = "MINIBAR_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the reply as JSON.
    #[arg(long)]
    pub(super) json: bool,
    #[arg(skip)]
    is_no_proxy: OnceCell<()>,
}

impl AdminClient {
    pub(super) fn call<Body: Serialize, Reply: DeserializeOwned>(
        &self,
        call: Call<Body, Reply>,
        body: &Body,
    ) -> anyhow::Result<Reply> {
        self.parse(&self.send_call(call, body)?)
    }

    /// Makes a call, and prints the `lines` of its reply. With `--json` it prints the node's own
    /// JSON instead, which keeps the fields that only a newer node knows.
    pub(super) fn call_and_print<Body: Serialize, Reply: DeserializeOwned>(
        &self,
        call: Call<Body, Reply>,
        body: &Body,
        lines: impl FnOnce(&Reply) -> Vec<String>,
    ) -> anyhow::Result<Reply> {
        let json = self.send_call(call, body)?;
        let reply = self.parse(&json)?;
        if self.json {
            print_line(self.parse::<Value>(&json)?)?;
        } else {
            lines(&reply).into_iter().try_for_each(print_line)?;
        }
        Ok(reply)
    }

    /// Makes a call that answers JSON Lines. `begun` is called once the node has accepted it, and
    /// `each` with every line.
    pub(super) fn follow<Query: Serialize, Line>(
        &self,
        call: Call<Query, Line>,
        query: &Query,
        begun: impl FnOnce(),
        mut each: impl FnMut(&[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let target = with_query(call.path, query)?;
        block_on(async {
            let (mut body, mut unread) = (self.open(call.method, &target, "").await?, Vec::new());
            begun();
            while let Some(frame) = body.frame().await {
                let frame = frame.ok().context("the node has closed the connection")?;
                unread.extend(frame.into_data().unwrap_or_default());
                let whole = memchr::memrchr(b'\n', &unread).map_or(0, |at| at + 1);
                let lines = unread[..whole].split_inclusive(|byte| *byte == b'\n');
                lines.map(<[u8]>::trim_ascii_end).try_for_each(&mut each)?;
                unread.drain(..whole);
                ensure!(unread.len() < MAX_REPLY, "{} sends no lines", self.admin);
            }
            Ok(())
        })
    }

    fn send_call<Body: Serialize, Reply>(
        &self,
        call: Call<Body, Reply>,
        body: &Body,
    ) -> anyhow::Result<Bytes> {
        let target = if call.takes_query { with_query(call.path, body)? } else { call.path.into() };
        let body = if call.takes_body() { serde_json::to_string(body)? } else { String::new() };
        self.send(call.method, &target, &body)
    }

    /// Returns the body of a 2xx reply. Any other reply is an error.
    pub(super) fn send(&self, method: Method, target: &str, body: &str) -> anyhow::Result<Bytes> {
        block_on(async {
            let exchange = async { read(self.open(method, target, body).await?).await };
            timeout(TIMEOUT, exchange).await.with_context(|| format!("{} is silent", self.admin))?
        })
    }

    async fn open(&self, method: Method, target: &str, body: &str) -> anyhow::Result<Incoming> {
        if self.is_no_proxy.get().is_none() {
            let probe = timeout(PROBE_TIMEOUT, self.refuse_proxy()).await;
            probe.with_context(|| format!("no admin API answers at {}", self.admin))??;
            _ = self.is_no_proxy.set(());
        }
        let response = self.admin.send(method, target, self.token.as_deref(), body).await?;
        match response.status().is_success() {
            true => Ok(response.into_body()),
            false => {
                let refusal = self.describe_refusal(response).await;
                bail!("{}", refusal.lines().map(printable).collect::<Vec<_>>().join("\n"))
            }
        }
    }

    /// A gateway's proxy listener would pass a call on to a supplier, and the token with it. So the
    /// first request is a harmless one. A route that leads to an admin API is fine.
    async fn refuse_proxy(&self) -> anyhow::Result<()> {
        let response = self.admin.send(Method::GET, "/openapi.json", None, "").await?;
        let mut statuses = response.headers().get_all("cache-status").iter();
        if statuses.any(|status| status.as_bytes().starts_with(b"minibar")) {
            let body = read(response.into_body()).await.unwrap_or_default();
            ensure!(
                memchr::memmem::find(&body, b"Minibar admin API").is_some(),
                "{} is the gateway's proxy; give its `admin.listen` with --admin (default port 9090)",
                self.admin
            );
        }
        Ok(())
    }

    async fn describe_refusal(&self, response: Response<Incoming>) -> String {
        let (status, admin) = (response.status(), &self.admin);
        let body = read(response.into_body()).await.unwrap_or_default();
        let ProblemBody { detail, .. } = serde_json::from_slice(&body).unwrap_or_default();
        match status {
            _ if detail.is_empty() => format!("{admin} answered {status}, and may be no admin API"),
            StatusCode::UNAUTHORIZED if detail.contains("admin token") => {
                format!("{detail}; give it with --token, or in MINIBAR_ADMIN_TOKEN")
            }
            StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => {
                format!("{detail}; the node at {admin} may be older than this command")
            }
            _ => detail,
        }
    }

    pub(super) fn parse<T: DeserializeOwned>(&self, reply: &[u8]) -> anyhow::Result<T> {
        serde_json::from_slice(reply).with_context(|| format!("{} is no admin API", self.admin))
    }
}

pub(super) fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A name lookup that hangs must not hold the exit up.
    runtime.shutdown_background();
    result
}

async fn read(body: Incoming) -> anyhow::Result<Bytes> {
    let whole = Limited::new(body, MAX_REPLY).collect().await.map_err(anyhow::Error::from_boxed);
    Ok(whole.context("the reply could not be read")?.to_bytes())
}

fn with_query(path: &str, query: &impl Serialize) -> anyhow::Result<String> {
    let fields = serde_json::to_value(query)?;
    let given = fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let parameters = given.map(|(name, value)| {
        let text = value.as_str().map_or_else(|| value.to_string(), String::from);
        format!("{name}={}", utf8_percent_encode(&text, NON_ALPHANUMERIC))
    });
    Ok(format!("{path}?{}", parameters.collect::<Vec<_>>().join("&")))
}
