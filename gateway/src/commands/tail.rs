//! `minibar tail`.

use std::io::IsTerminal;

use super::{AdminClient, eprint_line, print_line, printable};
use crate::admin::api::{self, TailLine, TailQuery};

#[derive(clap::Args)]
pub struct TailArgs {
    /// Only requests on this route.
    #[arg(long = "route", value_name = "ROUTE")]
    routes: Vec<String>,
    /// Only requests that ended so: hit, l1, l2, stale_if_error, miss, collapsed, bypass, error,
    /// failed or refused.
    #[arg(long = "outcome", value_name = "OUTCOME")]
    outcomes: Vec<String>,
    /// Only replies with this status, such as 404 or 5xx.
    #[arg(long = "status", value_name = "STATUS")]
    statuses: Vec<String>,
    /// Stop after this many requests.
    #[arg(short = 'n', long, value_name = "COUNT")]
    limit: Option<usize>,
    #[command(flatten)]
    admin: AdminClient,
}

impl TailArgs {
    /// A terminal gets a table, and anything else gets JSON Lines.
    pub fn run(self) -> anyhow::Result<()> {
        let Self { routes, outcomes, statuses, limit, admin } = self;
        let [route, outcome, status] =
            [routes, outcomes, statuses].map(|all| (!all.is_empty()).then(|| all.join(",")));
        let is_table = !admin.json && std::io::stdout().is_terminal();
        let begun = || eprint_line("Watching this node's requests. Ctrl-C ends it.");
        admin.follow(api::tail(), &TailQuery { route, outcome, status, limit }, begun, |json| {
            let line: TailLine = admin.parse(json)?;
            print_line(printable(&if is_table {
                row(&line)
            } else {
                String::from_utf8_lossy(json).into()
            }))
        })
    }
}

fn row(line: &TailLine) -> String {
    let TailLine { status, outcome, latency_ms, route, method, path, .. } = line;
    let time = line.at.get("2000-01-01T".len()..).unwrap_or_default();
    let remarks = [
        line.error.clone(),
        line.reason.clone(),
        line.ids.map(|[held, asked]| format!("{held} of {asked} ids held")),
        line.dropped.map(|count| format!("{count} other requests were left out")),
    ];
    let remarks: String = remarks.iter().flatten().map(|remark| format!("  ({remark})")).collect();
    format!(
        "{time}  {status}  {outcome:<9} {latency_ms:>8.1} ms  {route:<16}  {method} {path}{remarks}"
    )
}
