//! `minibar explain`.

use http::Method;
use serde_json::Value;

use super::{Admin, say, text};

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// One request, or two to compare: a URL, or a JSON file of {method, url, headers, body}.
    #[arg(required = true, num_args = 1..=2)]
    requests: Vec<String>,
    #[command(flatten)]
    admin: Admin,
}

fn parts(reply: &Value) -> Vec<String> {
    let parts = reply["parts"].as_array().into_iter().flatten();
    parts.map(|part| format!("{}: {}", text(&part["name"]), text(&part["value"]))).collect()
}

impl ExplainArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let replies = self.requests.iter().map(|request| self.explain(request));
        match &replies.collect::<Result<Vec<_>, _>>()?[..] {
            [first, second] if !self.admin.json => compare(first, second),
            _ => Ok(()),
        }
    }

    fn explain(&self, request: &str) -> anyhow::Result<Value> {
        let described = match std::fs::read(request) {
            Ok(file) => minibar_config::decode_text(&file).map_err(anyhow::Error::msg)?,
            Err(_) => serde_json::json!({"url": request}).to_string(),
        };
        let reply = self.admin.ask(Method::POST, "/v1/explain", described)?;
        let fields = ["route", "cacheable", "reason", "key", "stored"].into_iter();
        let fields = fields.map(|field| format!("{field:<10}{}", text(&reply[field])));
        self.admin
            .show(&reply, fields.chain(parts(&reply).iter().map(|part| format!("  {part}"))))?;
        Ok(reply)
    }
}

fn compare(first: &Value, second: &Value) -> anyhow::Result<()> {
    if first["key"].is_null() || second["key"].is_null() {
        return say("They share no entry, since not both are cached.");
    }
    say(if first["key"] == second["key"] {
        "The keys are the same."
    } else {
        "The keys differ in:"
    })?;
    let (first, second) = (parts(first), parts(second));
    for (sign, own, other) in [('<', &first, &second), ('>', &second, &first)] {
        own.iter()
            .filter(|part| !other.contains(part))
            .try_for_each(|part| say(format!("{sign} {part}")))?;
    }
    Ok(())
}
