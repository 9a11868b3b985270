//! The commands that call a node's admin API.

mod explain;
mod purge;
mod warm;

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
        self.call(Method::GET, "/v1/stats", String::new(), |reply| {
            println!("{:<24}{}", "route", COLUMNS.map(|name| format!("{name:>12}")).concat());
            for (route, counts) in reply["routes"].as_object().into_iter().flatten() {
                let counts = COLUMNS.map(|name| format!("{:>12}", counts[name].to_string()));
                println!("{route:<24}{}", counts.concat());
            }
        })
    }

    pub fn hot(&self) -> anyhow::Result<()> {
        self.call(Method::GET, "/v1/hot", String::new(), |reply| {
            println!("{:>10}  {:<20}  {:<16}  url", "count", "route", "key");
            for hot in reply["keys"].as_array().into_iter().flatten() {
                let [route, key, url] = ["route", "key", "url"].map(|name| text(&hot[name]));
                println!("{:>10}  {route:<20}  {key:.16}  {url}", hot["count"].to_string());
            }
        })
    }

    pub fn ready(&self) -> anyhow::Result<()> {
        self.exchange(Method::GET, "/readyz", String::new()).map(|_| println!("ready"))
    }

    /// Prints the reply with `show`, or as JSON.
    fn call(
        &self,
        method: Method,
        path: &str,
        body: String,
        show: impl FnOnce(&Value),
    ) -> anyhow::Result<()> {
        let reply = self.ask(method, path, body)?;
        if self.json {
            println!("{reply}")
        } else {
            show(&reply)
        }
        Ok(())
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

/// A string from a reply, which must not steer the terminal.
fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().replace(char::is_control, "?")
}
