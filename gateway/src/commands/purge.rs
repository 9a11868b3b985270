//! `minibar purge`.

use anyhow::{bail, ensure};
use cache_core::key::Key;
use cache_core::url::{UrlPattern, UrlPurge};
use clap::ArgGroup;

use super::{AdminClient, eprint_line, printable};
use crate::admin::api::{self, DurationSpec, PurgeRequest, PurgeState, TAGS_ARE_NO_PATTERNS};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
pub struct PurgeArgs {
    /// Tags, such as hotel:6619.
    #[arg(value_name = "TAG", group = "what")]
    bare_tags: Vec<String>,
    /// A tag, also if it looks like a URL or has a `*` in it.
    #[arg(long = "tag", value_name = "TAG", group = "what")]
    tags: Vec<String>,
    /// A cache key, as `entries` and `explain` show it.
    #[arg(long = "key", value_name = "KEY", group = "what", value_parser = parse_as::<Key>)]
    keys: Vec<String>,
    /// A path with its query, or an absolute URL.
    #[arg(long = "url", value_name = "URL", group = "what", value_parser = parse_as::<UrlPurge>)]
    urls: Vec<String>,
    /// A URL in which `*` stands for any text.
    #[arg(long = "pattern", value_name = "PATTERN", group = "what", value_parser = parse_pattern)]
    patterns: Vec<String>,
    /// Every entry of the route with this name.
    #[arg(long = "route", value_name = "ROUTE", group = "what")]
    routes: Vec<String>,
    /// Every entry of this tenant.
    #[arg(long = "tenant", value_name = "TENANT", group = "what")]
    tenants: Vec<String>,
    /// Every entry.
    #[arg(long, group = "what")]
    all: bool,
    /// Mark entries stale instead of removing them.
    #[arg(long)]
    soft: bool,
    /// How long to wait for every node.
    #[arg(long, default_value = "2s", value_name = "DURATION", value_parser = parse_wait)]
    wait: String,
    #[command(flatten)]
    admin: AdminClient,
}

/// Checks a value here, so that a mistake is reported with its flag.
fn parse_as<T: TryFrom<String, Error: ToString>>(text: &str) -> Result<String, String> {
    T::try_from(text.to_owned()).map(|_| text.to_owned()).map_err(|error| error.to_string())
}

pub(super) fn parse_pattern(text: &str) -> Result<String, String> {
    parse_as::<UrlPattern>(text)
}

fn parse_wait(text: &str) -> Result<String, &'static str> {
    minibar_config::parse_duration(text).map(|_| text.to_owned())
}

impl PurgeArgs {
    pub fn run(self) -> anyhow::Result<()> {
        if self.bare_tags.iter().any(|tag| tag.starts_with('/') || tag.contains("://")) {
            bail!(
                "a bare argument is a tag; give a URL with --url or --pattern, or insist with --tag"
            );
        }
        if let Some(tag) = self.bare_tags.iter().find(|tag| tag.contains('*')) {
            bail!("{tag}: {TAGS_ARE_NO_PATTERNS} with --route. Nothing was purged.");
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
        state.note.iter().for_each(|note| eprint_line(format_args!("note: {}", printable(note))));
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
