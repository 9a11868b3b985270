//! `minibar purge`.

use anyhow::{bail, ensure};

use super::{AdminClient, eprint_line, printable};
use crate::admin::api::{self, DurationSpec, PurgeRequest, PurgeState};

#[derive(clap::Args)]
pub struct PurgeArgs {
    /// Tags, such as hotel:6619.
    #[arg(value_name = "TAG")]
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
    /// Mark entries stale instead of removing them.
    #[arg(long)]
    soft: bool,
    /// How long to wait for every node.
    #[arg(long, default_value = "2s")]
    wait: String,
    #[command(flatten)]
    admin: AdminClient,
}

impl PurgeArgs {
    pub fn run(self) -> anyhow::Result<()> {
        if self.bare_tags.iter().any(|tag| tag.starts_with('/') || tag.contains("://")) {
            bail!(
                "a bare argument is a tag; give a URL with --url or --pattern, or insist with --tag"
            );
        }
        if self.urls.iter().any(|url| url.contains('*')) {
            eprint_line("note: in --url a `*` stands for itself; in --pattern, for any text");
        }
        let request = PurgeRequest {
            keys: self.keys,
            urls: self.urls,
            patterns: self.patterns,
            tags: [self.tags, self.bare_tags].concat(),
            routes: self.routes,
            tenants: self.tenants,
            all: self.all,
            soft: self.soft,
            wait: Some(DurationSpec(self.wait.into())),
            ..PurgeRequest::default()
        };
        let state = self.admin.call_and_print(api::purge(), &request, lines)?;
        ensure!(state.published, "taken, but no other node hears of it until Redis is back");
        ensure!(state.complete, "taken, but not every node has applied it yet");
        Ok(())
    }
}

fn lines(state: &PurgeState) -> Vec<String> {
    let fields = [
        ("id", state.id.clone()),
        ("complete", state.complete.to_string()),
        ("acked", state.acked.join(", ")),
        ("pending", state.pending.join(", ")),
    ];
    fields.map(|(name, value)| format!("{name:<9}{}", printable(&value))).into()
}
