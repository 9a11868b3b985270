//! `minibar purge`.

use anyhow::{bail, ensure};
use http::Method;
use serde::Serialize;

use super::{Admin, remark, text};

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
        if self.bare_tags.iter().any(|tag| tag.starts_with('/') || tag.contains("://")) {
            bail!(
                "a bare argument is a tag; give a URL with --url or --pattern, or insist with --tag"
            );
        }
        if self.urls.iter().any(|url| url.contains('*')) {
            remark("note: in --url a `*` stands for itself; in --pattern, for any text");
        }
        self.tags.append(&mut self.bare_tags);
        let reply = self.admin.ask(Method::POST, "/v1/purge", serde_json::to_string(&self)?)?;
        let fields = ["id", "complete", "acked", "pending"].into_iter();
        self.admin
            .show(&reply, fields.map(|field| format!("{field:<9}{}", text(&reply[field]))))?;
        ensure!(
            reply["published"] == true,
            "taken, but no other node hears of it until Redis is back"
        );
        ensure!(reply["complete"] == true, "taken, but not every node has applied it yet");
        Ok(())
    }
}
