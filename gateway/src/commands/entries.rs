//! `minibar entries`.

use std::collections::{BTreeSet, HashSet};

use anyhow::ensure;
use serde_json::json;

use super::purge::parse_pattern;
use super::{AdminClient, eprint_line, print_line, printable};
use crate::admin::api::{self, EntryList, EntryQuery, ListedEntry, MAX_PAGE_SIZE};

const MAX_TAGS_SHOWN: usize = 3;

#[derive(clap::Args)]
pub struct EntriesArgs {
    /// Only entries with this tag, such as hotel:6619.
    tag: Option<String>,
    /// Only entries of this route.
    #[arg(long)]
    route: Option<String>,
    /// Only entries whose URL matches. `*` stands for any text.
    #[arg(long, value_parser = parse_pattern)]
    pattern: Option<String>,
    /// Stop after this many entries.
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    #[command(flatten)]
    admin: AdminClient,
}

impl EntriesArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let Self { tag, route, pattern, limit, admin } = self;
        let is_url = tag.as_ref().is_some_and(|tag| tag.starts_with('/') || tag.contains("://"));
        ensure!(!is_url, "a bare argument is a tag; give a URL with --pattern");
        let mut query = EntryQuery { tag, route, pattern, ..EntryQuery::default() };
        let (limit, mut entries, mut notes) = (limit as usize, Vec::new(), BTreeSet::new());
        // A later page may give a key again. Within one page, those of one key are its variants.
        let mut seen = HashSet::new();
        loop {
            query.limit = Some(MAX_PAGE_SIZE.min(limit + 1));
            let EntryList { entries: page, next, notes: more } =
                admin.call(api::list_entries(), &query)?;
            let new: Vec<_> = page.into_iter().filter(|entry| !seen.contains(&entry.key)).collect();
            seen.extend(new.iter().map(|entry| entry.key.clone()));
            entries.extend(new);
            notes.extend(more);
            query.cursor = next;
            if query.cursor.is_none() || entries.len() > limit {
                break;
            }
        }
        if entries.len() > limit {
            entries.truncate(limit);
            notes.insert(format!("these are the first {limit}; --limit shows more"));
        }
        if admin.json {
            return print_line(json!({"entries": entries, "notes": notes}));
        }
        print_entries(&mut entries)?;
        notes.iter().for_each(|note| eprint_line(format_args!("note: {}", printable(note))));
        Ok(())
    }
}

fn print_entries(entries: &mut [ListedEntry]) -> anyhow::Result<()> {
    if entries.is_empty() {
        return print_line("No entry was found.");
    }
    entries.sort_by(|a, b| (&a.route, &a.url, &a.tags).cmp(&(&b.route, &b.url, &b.tags)));
    let row = |[ttl, size, tier, route, key, rest]: [&str; 6]| {
        print_line(printable(&format!(
            "{ttl:>7}{size:>10}  {tier:<4}  {route:<16}  {key:<64}  {rest}"
        )))
    };
    row(["ttl", "size", "tier", "route", "key", "url and tags"])?;
    entries.iter().try_for_each(|entry| {
        let ListedEntry { key, route, url, ttl, size, tags, tier, part } = entry;
        let (shown, more) = tags.split_at(tags.len().min(MAX_TAGS_SHOWN));
        let mut words = [std::slice::from_ref(url), shown].concat();
        words.extend((!more.is_empty()).then(|| format!("and {} more", more.len())));
        words.extend(part.then(|| "(part)".to_owned()));
        row([&format!("{ttl}s"), &size.to_string(), tier, route, key, &words.join(" ")])
    })
}
