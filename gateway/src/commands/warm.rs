//! `minibar warm`: a file of requests, sent to a node in batches.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use cache_core::request::Request;
use http::Method;
use serde_json::json;
use serde_json::value::RawValue;

use super::{AdminClient, eprint_line, print_line, printable};
use crate::admin::api::{self, RequestSpec, WarmRequest, WarmResult};

/// A batch has this many times `concurrency` requests. The progress bar moves once for each batch.
const ROUNDS_PER_BATCH: usize = 8;
const BATCH_BYTES: usize = 4 << 20;
const PROGRESS_BAR_WIDTH: usize = 30;
const MAX_LINES_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct WarmArgs {
    /// A URL or a JSON {method, url, headers, body} on each line; `-` is standard input.
    file: PathBuf,
    /// Calls to the supplier at a time.
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=256))]
    concurrency: u16,
    /// The name that clients call the gateway by, for lines without one. May start with https://.
    #[arg(long)]
    host: Option<String>,
    #[command(flatten)]
    admin: AdminClient,
}

/// One request of the file.
struct Line {
    number: usize,
    /// Its length in the file, which is close to its length in a call.
    bytes: usize,
    request: RequestSpec,
}

fn parse_request(line: &str) -> anyhow::Result<RequestSpec> {
    if line.starts_with('{') {
        return serde_json::from_str(line.trim_end_matches(',')).map_err(|error| {
            anyhow!("{}", error.to_string().replace(" at line 1 column ", " at column "))
        });
    }
    // A spreadsheet puts quotes around a URL that has a comma in it.
    let url = line.strip_prefix('"').and_then(|url| url.strip_suffix('"')).unwrap_or(line);
    Request::new(Method::GET, url)?;
    Ok(RequestSpec::get(url))
}

/// The text of each request, with its line number. The file is one JSON list, or has a request on
/// each line.
fn split_requests(file: &str) -> anyhow::Result<Vec<(usize, &str)>> {
    if file.trim_start().starts_with('[') {
        let (mut line, mut counted) = (1, 0);
        let list = serde_json::from_str::<Vec<&RawValue>>(file)?.into_iter().map(|item| {
            // Each item is a slice of `file`, so its address gives its offset.
            let at = item.get().as_ptr().addr() - file.as_ptr().addr();
            line += file[std::mem::replace(&mut counted, at)..at].matches('\n').count();
            (line, item.get())
        });
        return Ok(list.collect());
    }
    let lines = file.lines().flat_map(|line| line.split('\r'));
    let lines = lines.map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
    let is_blank_or_comment =
        |line: &str| line.is_empty() || line.starts_with('#') || line.starts_with("// ");
    Ok((1..).zip(lines).filter(|(_, line)| !is_blank_or_comment(line)).collect())
}

/// Parses the whole file first, so that nothing is sent if any line has a mistake.
fn parse_file(file: &str) -> anyhow::Result<Vec<Line>> {
    let (mut requests, mut mistakes) = (Vec::new(), Vec::new());
    for (number, line) in split_requests(file)? {
        match parse_request(line) {
            Ok(request) => requests.push(Line { number, bytes: line.len(), request }),
            Err(cause) => mistakes.push(format!("line {number}: {cause}")),
        }
    }
    if mistakes.len() > MAX_LINES_SHOWN {
        let more = mistakes.drain(MAX_LINES_SHOWN..).count();
        mistakes.push(format!("and {more} more"));
    }
    ensure!(mistakes.is_empty(), "{}", mistakes.join("\n"));
    ensure!(!requests.is_empty(), "holds no request");
    Ok(requests)
}

impl WarmArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let requests = self.read().with_context(|| self.file.display().to_string())?;
        let lacks_host = |line: &Line| !line.request.names_host();
        if self.host.is_none() && !self.admin.json && requests.iter().any(lacks_host) {
            eprint_line(
                "note: without --host, paths are warmed for clients that call the gateway by address",
            );
        }
        let mut failures = BTreeMap::<String, Vec<usize>>::new();
        let mut remaining = &requests[..];
        while !remaining.is_empty() {
            show_progress(requests.len() - remaining.len(), requests.len());
            let mut bytes = 0;
            let fit = remaining
                .iter()
                .take(usize::from(self.concurrency) * ROUNDS_PER_BATCH)
                .take_while(|line| {
                    bytes += line.bytes;
                    bytes <= BATCH_BYTES
                });
            let batch;
            (batch, remaining) = remaining.split_at(fit.count().max(1));
            for (line, result) in batch.iter().zip(self.send(batch)?) {
                if !result.warm {
                    let error = printable(result.error.as_deref().unwrap_or("-"));
                    failures.entry(error).or_default().push(line.number);
                }
            }
        }
        show_progress(requests.len(), requests.len());
        self.summarise(requests.len(), &failures)
    }

    fn read(&self) -> anyhow::Result<Vec<Line>> {
        let mut bytes = Vec::new();
        match self.file.to_str() {
            Some("-") => _ = std::io::stdin().read_to_end(&mut bytes)?,
            _ => bytes = std::fs::read(&self.file)?,
        }
        parse_file(&minibar_config::decode_text(&bytes).map_err(anyhow::Error::msg)?)
    }

    fn send(&self, batch: &[Line]) -> anyhow::Result<Vec<WarmResult>> {
        let request = WarmRequest {
            requests: batch.iter().map(|line| line.request.clone()).collect(),
            concurrency: Some(self.concurrency.into()),
            host: self.host.clone(),
        };
        let results = self.admin.call(api::warm(), &request)?.results;
        ensure!(results.len() == batch.len(), "the reply does not have a result for each request");
        Ok(results)
    }

    fn summarise(
        &self,
        total: usize,
        failures: &BTreeMap<String, Vec<usize>>,
    ) -> anyhow::Result<()> {
        let failed: usize = failures.values().map(Vec::len).sum();
        if self.admin.json {
            let failures =
                failures.iter().map(|(error, lines)| json!({"error": error, "lines": lines}));
            let failures: Vec<_> = failures.collect();
            print_line(json!({"warm": total - failed, "failed": failed, "failures": failures}))?;
        } else {
            print_line(format_args!("{} of {total} warm", total - failed))?;
            for (error, lines) in failures {
                let first: Vec<_> =
                    lines.iter().take(MAX_LINES_SHOWN).map(usize::to_string).collect();
                let more = if lines.len() > MAX_LINES_SHOWN { ", …" } else { "" };
                print_line(format_args!(
                    "{:>6}  {error} (line {}{more})",
                    lines.len(),
                    first.join(", ")
                ))?;
            }
        }
        if failed > 0 {
            bail!("{failed} could not be warmed");
        }
        Ok(())
    }
}

fn show_progress(done: usize, total: usize) {
    if std::io::stderr().is_terminal() {
        let end = if done == total { "\n" } else { "" };
        eprint!(
            "\r[{:<PROGRESS_BAR_WIDTH$}] {done}/{total}{end}",
            "#".repeat(PROGRESS_BAR_WIDTH * done / total)
        );
    }
}
