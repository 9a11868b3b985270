//! `minibar explain`.

use anyhow::Context;
use serde_json::json;

use super::{AdminClient, print_line, printable};
use crate::admin::api::{self, Explanation, RequestSpec};

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// One request, or two to compare: a URL, or a JSON file of {method, url, headers, body}.
    #[arg(required = true, num_args = 1..=2)]
    requests: Vec<String>,
    #[command(flatten)]
    admin: AdminClient,
}

impl ExplainArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let replies = self.requests.iter().map(|request| self.explain(request));
        match &replies.collect::<Result<Vec<_>, _>>()?[..] {
            [first, second] if !self.admin.json => compare(first, second),
            _ => Ok(()),
        }
    }

    fn explain(&self, argument: &str) -> anyhow::Result<Explanation> {
        let request = match std::fs::read(argument) {
            Ok(file) => parse_request(&file).with_context(|| argument.to_owned())?,
            Err(_) => RequestSpec::get(argument),
        };
        self.admin.call_and_print(api::explain(), &request, lines)
    }
}

fn parse_request(file: &[u8]) -> anyhow::Result<RequestSpec> {
    Ok(serde_json::from_str(&minibar_config::decode_text(file).map_err(anyhow::Error::msg)?)?)
}

fn lines(explanation: &Explanation) -> Vec<String> {
    let stored = explanation.stored.as_ref().and_then(Option::as_ref);
    let fields = [
        ("route", explanation.route.clone()),
        ("cacheable", Some(explanation.cacheable.to_string())),
        ("reason", explanation.reason.clone()),
        ("key", explanation.key.clone()),
        ("stored", stored.map(|summary| json!(summary).to_string())),
    ];
    let fields = fields
        .map(|(name, value)| format!("{name:<10}{}", printable(value.as_deref().unwrap_or("-"))));
    fields.into_iter().chain(parts(explanation).iter().map(|part| format!("  {part}"))).collect()
}

fn parts(explanation: &Explanation) -> Vec<String> {
    let parts = explanation.parts.iter().flatten();
    parts.map(|part| printable(&format!("{}: {}", part.name, part.value))).collect()
}

fn compare(first: &Explanation, second: &Explanation) -> anyhow::Result<()> {
    if first.key.is_none() || second.key.is_none() {
        return print_line("They share no entry, since not both are cached.");
    }
    print_line(if first.key == second.key {
        "The keys are the same."
    } else {
        "The keys differ in:"
    })?;
    let (first, second) = (parts(first), parts(second));
    for (sign, own, other) in [('<', &first, &second), ('>', &second, &first)] {
        own.iter()
            .filter(|part| !other.contains(part))
            .try_for_each(|part| print_line(format!("{sign} {part}")))?;
    }
    Ok(())
}
