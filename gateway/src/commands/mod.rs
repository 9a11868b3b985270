//! The commands that call a node's admin API.

mod explain;
mod purge;
mod warm;

use std::fmt::Display;
use std::io::Write;
use std::iter::once;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use http::Method;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde_json::Value;

pub use self::explain::ExplainArgs;
pub use self::purge::PurgeArgs;
pub use self::warm::WarmArgs;

/// Longer than a purge's `wait`, or a batch of slow searches.
const PATIENCE: Duration = Duration::from_secs(900);

#[derive(clap::Args)]
pub struct Admin {
    /// The node's admin listener.
    #[arg(long, env = "MINIBAR_ADMIN", default_value = "http://127.0.0.1:9090")]
    admin: String,
    #[arg(long, env = "MINIBAR_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the reply as JSON.
    #[arg(long)]
    json: bool,
}

impl Admin {
    pub fn stats(&self) -> anyhow::Result<()> {
        const COLUMNS: [&str; 5] = ["hits", "misses", "coalesced", "bypasses", "calls_saved"];
        let row = |first: &str, cells: [String; 5]| {
            format!("{first:<24}{}", cells.map(|cell| format!("{cell:>12}")).concat())
        };
        let reply = self.ask(Method::GET, "/v1/stats", String::new())?;
        let routes = reply["routes"].as_object().into_iter().flatten();
        let rows =
            routes.map(|(route, counts)| row(route, COLUMNS.map(|name| counts[name].to_string())));
        self.show(&reply, once(row("route", COLUMNS.map(String::from))).chain(rows))
    }

    pub fn hot(&self) -> anyhow::Result<()> {
        const COLUMNS: [&str; 4] = ["count", "route", "key", "url"];
        let row = |[count, route, key, url]: [String; 4]| {
            format!("{count:>10}  {route:<20}  {key:<64}  {url}")
        };
        let reply = self.ask(Method::GET, "/v1/hot", String::new())?;
        let keys = reply["keys"].as_array().into_iter().flatten();
        let rows = keys.map(|hot| row(COLUMNS.map(|name| text(&hot[name]))));
        self.show(&reply, once(row(COLUMNS.map(String::from))).chain(rows))
    }

    pub fn ready(&self) -> anyhow::Result<()> {
        self.exchange(Method::GET, "/readyz", String::new()).and_then(|_| say("ready"))
    }

    /// Prints `lines` for people, or the reply for scripts.
    fn show(&self, reply: &Value, mut lines: impl Iterator<Item = String>) -> anyhow::Result<()> {
        if self.json { say(reply) } else { lines.try_for_each(say) }
    }

    fn ask(&self, method: Method, path: &str, body: String) -> anyhow::Result<Value> {
        serde_json::from_slice(&self.exchange(method, path, body)?).context("this is no admin API")
    }

    fn exchange(&self, method: Method, path: &str, body: String) -> anyhow::Result<Bytes> {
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
        let result = runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await? });
        let (status, reply) = result.with_context(|| format!("no admin API answers at {base}"))?;
        if !status.is_success() {
            let problem: Value = serde_json::from_slice(&reply).unwrap_or_default();
            bail!("{}", problem["detail"].as_str().unwrap_or(status.as_str()));
        }
        Ok(reply)
    }
}

/// Unlike `println!`, does not panic on a closed pipe.
pub fn say(line: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

/// The same for standard error, where nobody is left to tell of a failure.
pub fn remark(line: impl Display) {
    _ = writeln!(std::io::stderr(), "{line}");
}

/// A value from a reply as one line, which must not steer the terminal.
fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.replace(char::is_control, "?"),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}
