//! `minibar explain`.

use http::Method;

use super::{Admin, text};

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
                let parts = reply["parts"].as_array().into_iter().flatten();
                let parts =
                    parts.map(|part| format!("{}: {}", text(&part["name"]), text(&part["value"])));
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
