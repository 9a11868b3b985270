//! The commands' client of the admin API.

use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use http::Method;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::print_line;
use crate::admin::api::Call;
use crate::problem::ProblemBody;

/// Longer than a purge's `wait`, or a batch of slow searches.
const TIMEOUT: Duration = Duration::from_secs(900);

#[derive(clap::Args)]
pub struct AdminClient {
    /// The node's admin listener.
    #[arg(long, env = "MINIBAR_ADMIN", default_value = "http://127.0.0.1:9090")]
    admin: String,
    #[arg(long, env = "MINIBAR_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the reply as JSON.
    #[arg(long)]
    pub(super) json: bool,
}

impl AdminClient {
    pub(super) fn call<Body: Serialize, Reply: DeserializeOwned>(
        &self,
        call: Call<Body, Reply>,
        body: &Body,
    ) -> anyhow::Result<Reply> {
        parse(&self.send_call(call, body)?)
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
        let reply = parse(&json)?;
        if self.json {
            print_line(parse::<Value>(&json)?)?;
        } else {
            lines(&reply).into_iter().try_for_each(print_line)?;
        }
        Ok(reply)
    }

    fn send_call<Body: Serialize, Reply>(
        &self,
        call: Call<Body, Reply>,
        body: &Body,
    ) -> anyhow::Result<Bytes> {
        let body = if call.takes_body() { serde_json::to_string(body)? } else { String::new() };
        self.send(call.method, call.path, body)
    }

    /// Returns the body of a 2xx reply. Any other reply is an error.
    pub(super) fn send(&self, method: Method, path: &str, body: String) -> anyhow::Result<Bytes> {
        let base = self.admin.trim_start_matches("http://").trim_end_matches('/');
        let mut request =
            http::Request::builder().method(method).uri(format!("http://{base}{path}"));
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let exchange = async {
            let client = Client::builder(TokioExecutor::new()).build_http();
            let response = client.request(request.body(body)?).await?;
            anyhow::Ok((response.status(), response.collect().await?.to_bytes()))
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let result = runtime.block_on(async { tokio::time::timeout(TIMEOUT, exchange).await? });
        let (status, reply) = result.with_context(|| format!("no admin API answers at {base}"))?;
        if !status.is_success() {
            let ProblemBody { detail, .. } = parse(&reply).unwrap_or_default();
            bail!("{}", if detail.is_empty() { status.as_str() } else { &detail });
        }
        Ok(reply)
    }
}

fn parse<T: DeserializeOwned>(reply: &[u8]) -> anyhow::Result<T> {
    serde_json::from_slice(reply).context("this is no admin API")
}
