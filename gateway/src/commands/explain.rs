//! `minibar explain`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Context;
use minibar_config::decode_text;
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::{AdminClient, print_line, printable};
use crate::admin::api::{
    self, ExplainRequest, Explanation, IdExplanation, ResponseSpec, SamplePart, SplitExplanation,
};

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// One request, or two to compare: a URL, or a JSON file of {method, url, headers, body}.
    #[arg(required = true, num_args = 1..=2)]
    requests: Vec<String>,
    /// The body of a sample reply, to show how the route's `split` would cut it.
    #[arg(long, value_name = "FILE")]
    reply: Option<PathBuf>,
    /// The status of that reply, if it is not 200.
    #[arg(long, value_name = "STATUS", requires = "reply")]
    reply_status: Option<u16>,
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
        let mut request = match std::fs::read(argument) {
            Ok(file) => parse_request(&file).with_context(|| argument.to_owned())?,
            Err(_) => ExplainRequest::get(argument),
        };
        if let Some(file) = &self.reply {
            let body = read_body(file).with_context(|| file.display().to_string())?;
            let (status, headers) = (self.reply_status, <_>::default());
            request.response = Some(ResponseSpec { status, headers, body: Some(body) });
        }
        self.admin.call_and_print(api::explain(), &request, lines)
    }
}

fn parse_request(file: &[u8]) -> anyhow::Result<ExplainRequest> {
    Ok(serde_json::from_str(&decode_text(file).map_err(anyhow::Error::msg)?)?)
}

/// The file's text, as a JSON string.
fn read_body(file: &Path) -> anyhow::Result<Box<RawValue>> {
    Ok(to_raw_value(&decode_text(&std::fs::read(file)?).map_err(anyhow::Error::msg)?)?)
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
    let learned = explanation.learned.iter().map(|api::LearnedTtl { ttl, changes_per_hour, observations }| {
        format!("learned   {ttl}s, for {changes_per_hour:.2} changes an hour in {observations} comparisons")
    });
    let parts = parts(explanation).into_iter().map(|part| format!("  {part}"));
    let split = explanation.split.iter().flat_map(split_lines);
    fields.into_iter().chain(learned).chain(parts).chain(split).collect()
}

fn split_lines(SplitExplanation { ids, uncut }: &SplitExplanation) -> Vec<String> {
    let held = ids.iter().filter(|id| id.held).count();
    let title = (!ids.is_empty()).then(|| format!("{:<10}{held} of {} held", "ids", ids.len()));
    let uncut = uncut.iter().map(|why| format!("{:<10}goes whole: {why}", "reply"));
    let lines = title.into_iter().chain(ids.iter().map(id_line)).chain(uncut);
    lines.map(|line| printable(&line)).collect()
}

fn id_line(IdExplanation { id, key, held, ttl, sample }: &IdExplanation) -> String {
    let stored = match ttl {
        Some(ttl) if *held => format!("held for {ttl}s"),
        Some(_) => "stale".into(),
        None => "missing".into(),
    };
    let sample = match sample {
        Some(Some(SamplePart { items, size, ttl, unstored })) => {
            let life = match unstored {
                Some(why) => format!("not stored ({why})"),
                None => format!("ttl {}s", ttl.unwrap_or_default()),
            };
            format!("reply: items {items}, bytes {size}, {life}")
        }
        Some(None) => "reply: unknown, since it is incomplete".into(),
        None => String::new(),
    };
    format!("  {id:<12}  {key}  {stored:<16}  {sample}").trim_end().to_owned()
}

fn parts(explanation: &Explanation) -> Vec<String> {
    let parts = explanation.parts.iter().flatten();
    parts.map(|part| printable(&format!("{}: {}", part.name, part.value))).collect()
}

fn compare(first: &Explanation, second: &Explanation) -> anyhow::Result<()> {
    if first.key.is_none() || second.key.is_none() {
        return print_line("They share no entry, since not both are cached.");
    }
    let [own, other] = [first, second].map(|one| {
        let ids = one.split.iter().flat_map(|split| &split.ids);
        ids.map(|id| &id.key).collect::<HashSet<_>>()
    });
    if let shared @ 1.. = own.intersection(&other).count() {
        let all = own.union(&other).count();
        return print_line(format!("They share the parts of {shared} of their {all} ids."));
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
