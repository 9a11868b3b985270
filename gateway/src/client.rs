//! The commands that call a node's admin API.

use std::time::Duration;

use anyhow::{Context, bail};
use http::Method;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use serde::Serialize;
use serde_json::Value;

/// Longer than the longest `wait` of a purge.
const PATIENCE: Duration = Duration::from_secs(70);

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

#[derive(clap::Args, Serialize)]
pub struct PurgeArgs {
    /// Tags, such as hotel:6619.
    #[arg(value_name = "TAG")]
    #[serde(skip)]
    bare_tags: Vec<String>,
    #[arg(long = "tag")]
    tags: Vec<String>,
    #[arg(long = "key")]
    keys: Vec<String>,
    /// A path with its query, or an absolute URL.
    #[arg(long = "url")]
    urls: Vec<String>,
    /// A URL with `*` in it.
    #[arg(long = "pattern")]
    patterns: Vec<String>,
    #[arg(long = "route")]
    routes: Vec<String>,
    #[arg(long = "tenant")]
    tenants: Vec<String>,
    #[arg(long)]
    all: bool,
    /// Mark entries stale instead of ending them.
    #[arg(long)]
    soft: bool,
    /// How long to wait for every node.
    #[arg(long, default_value = "2s")]
    wait: String,
    #[command(flatten)]
    #[serde(skip)]
    admin: Admin,
}

impl PurgeArgs {
    pub fn run(mut self) -> anyhow::Result<()> {
        self.tags.append(&mut self.bare_tags);
        self.admin.call(Method::POST, "/v1/purge", serde_json::to_string(&self)?, |reply| {
            for field in ["id", "complete", "acked", "pending"] {
                println!("{field:<9}{}", reply[field].to_string().replace(['"', '[', ']'], ""));
            }
        })
    }
}

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// One request, or two to compare: a URL, or a JSON file of {method, url, headers, body}.
    #[arg(required = true, num_args = 1..=2)]
    requests: Vec<String>,
    #[command(flatten)]
    admin: Admin,
}

impl ExplainArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let mut keys: Vec<Vec<String>> = Vec::new();
        for request in &self.requests {
            let described = match std::fs::read(request) {
                Ok(file) => minibar_config::decode_text(&file).map_err(anyhow::Error::msg)?,
                Err(_) => serde_json::json!({"url": request}).to_string(),
            };
            self.admin.call(Method::POST, "/v1/explain", described, |reply| {
                for field in ["route", "cacheable", "reason", "key", "stored"] {
                    println!(
                        "{field:<10}{}",
                        reply[field].to_string().trim_matches('"').replace("null", "-")
                    );
                }
                let text =
                    |part: &Value, field: &str| part[field].as_str().unwrap_or_default().to_owned();
                let parts = reply["parts"].as_array().into_iter().flatten();
                let parts =
                    parts.map(|part| format!("{}: {}", text(part, "name"), text(part, "value")));
                keys.push(parts.inspect(|part| println!("  {part}")).collect());
            })?;
        }
        if let [first, second] = &keys[..] {
            println!(
                "{}",
                if first == second { "The keys are the same." } else { "The keys differ in:" }
            );
            for (sign, own, other) in [('<', first, second), ('>', second, first)] {
                own.iter()
                    .filter(|part| !other.contains(part))
                    .for_each(|part| println!("{sign} {part}"));
            }
        }
        Ok(())
    }
}

impl Admin {
    pub fn stats(&self) -> anyhow::Result<()> {
        const COLUMNS: [&str; 4] = ["hits", "misses", "coalesced", "bypasses"];
        self.call(Method::GET, "/v1/stats", String::new(), |reply| {
            println!("{:<24}{}", "route", COLUMNS.map(|name| format!("{name:>12}")).concat());
            for (route, counts) in reply["routes"].as_object().into_iter().flatten() {
                println!(
                    "{route:<24}{}",
                    COLUMNS.map(|name| format!("{:>12}", counts[name].to_string())).concat()
                );
            }
        })
    }

    fn call(
        &self,
        method: Method,
        path: &str,
        body: String,
        show: impl FnOnce(&Value),
    ) -> anyhow::Result<()> {
        let base = self.admin.trim_start_matches("http://").trim_end_matches('/');
        let mut request =
            http::Request::builder().method(method).uri(format!("http://{base}{path}"));
        if let Some(token) = &self.token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let exchange = async {
            let response = Client::builder(TokioExecutor::new())
                .build_http()
                .request(request.body(body)?)
                .await?;
            let succeeded = response.status().is_success();
            anyhow::Ok((
                succeeded,
                serde_json::from_slice::<Value>(&response.collect().await?.to_bytes())?,
            ))
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let result = runtime.block_on(async { tokio::time::timeout(PATIENCE, exchange).await? });
        match result.with_context(|| format!("no admin API answers at {base}"))? {
            (false, problem) => {
                bail!("{}", problem["detail"].as_str().unwrap_or("the call failed"))
            }
            (true, reply) if self.json => println!("{reply}"),
            (true, reply) => show(&reply),
        }
        Ok(())
    }
}
